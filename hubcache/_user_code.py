"""Strategies in a user's own file, named `file.py:Class`."""

import ast
import hashlib
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from hubcache._documents import suggestion
from hubcache._errors import InputError

_loaded: dict[Path, tuple[bytes, ModuleType]] = {}
_added: set[str] = set()
"""What was put on `sys.path` for the latest file."""


def load_class(path: Path, name: str, base: type) -> object:
    """An error lists the file's subclasses of `base`."""
    module = _load(path.absolute())
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base)
        if value.__module__ == module.__name__
    ]
    if not hasattr(module, name):
        cause = f"it has no class {name!r}" if name else "name its class, as in file.py:Class"
        hint = suggestion(name, own) or f"; its strategies are {', '.join(own) or 'none'}"
        raise InputError(f"{path}: {cause}{hint}")
    return getattr(module, name)


def with_its_imports(path: Path) -> list[Path]:
    """The file, and the modules and packages beside it that it imports, at any remove."""
    found = [path]
    for file in found:
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(file.read_bytes())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    names = [node.module]
                for top in {name.partition(".")[0] for name in names} - {"hubcache"}:
                    beside = [*path.parent.glob(f"{top}.py"), *path.parent.glob(f"{top}/**/*.py")]
                    found += sorted(set(beside) - set(found))
    return found


def _load(path: Path) -> ModuleType:
    """It is run again when it or its imports have changed, as they do under a notebook."""
    try:
        files = with_its_imports(path)
        digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    if path in _loaded and _loaded[path][0] == digest:
        return _loaded[path][1]
    # Another strategy's folder, or an earlier version of this one, may have had the same names.
    earlier = {str(known.parent) for known in _loaded}
    for file in files[1:]:
        name = ".".join(file.relative_to(path.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )
        if str(getattr(sys.modules.get(name), "__file__", "")).startswith(tuple(earlier)):
            del sys.modules[name]
    sys.path[:] = [*(p for p in sys.path if p not in _added), str(path.parent)]
    _added.clear()
    _added.update({str(path.parent)} - set(sys.path[:-1]))
    module = ModuleType(f"_hubcache_strategy_{digest.hex()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"line {lines[-1]}: " if lines else ""
        raise InputError(f"{path}: {where}{type(error).__name__}: {error}") from error
    _loaded[path] = digest, module
    return module
