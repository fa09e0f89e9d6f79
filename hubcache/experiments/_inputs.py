"""What a result depends on besides its settings: the files that it reads, and the code."""

import hashlib
import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import hubcache
from hubcache._errors import InputError
from hubcache._user_code import with_its_imports

_LIBRARIES = ("numpy", "scipy", "networkx", "highspy")


@dataclass(frozen=True)
class Input:
    """A file, a folder, or a strategy with the modules beside it."""

    path: Path
    members: tuple[Path, ...]
    """Every file, from the folder that `path` is in."""
    sha256: str
    """For a lone file, that of its bytes."""
    size_bytes: int

    @classmethod
    def of(cls, path: Path) -> "Input":
        try:
            files = with_its_imports(path) if path.suffix == ".py" else [path]
            if path.is_dir():
                files = sorted(file for file in path.rglob("*") if file.is_file())
            members = tuple(file.relative_to(path.parent) for file in files)
            digests = [_digest(file) for file in files]
            size_bytes = sum(file.stat().st_size for file in files)
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        if files != [path]:
            digests = [hashlib.sha256(repr([*map(str, members), *digests]).encode()).hexdigest()]
        return cls(path, members, digests[0], size_bytes)

    @property
    def name(self) -> Path:
        """The same on every machine."""
        return Path(self.sha256, self.path.name)


@cache
def software() -> dict[str, Any]:
    """`source` changes with any edit of hubcache, which its version does not."""
    package = Path(hubcache.__file__).parent
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(package.rglob("*.py")))))
    return {
        "hubcache": hubcache.__version__,
        "source": source.hexdigest()[:16],
        "python": platform.python_version(),
        **{name: version(name) for name in _LIBRARIES},
    }


def _digest(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
