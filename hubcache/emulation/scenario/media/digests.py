"""Files' SHA-256 digests, worked out again only for a file that has been touched."""

import hashlib
import json
import os
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hubcache._errors import InputError
from hubcache.emulation.scenario.packaged import Part

_FORMAT_VERSION = 2
_CHUNK_BYTES = 2**20
# File times move in ticks, so a file this young could change again and keep its time.
_SETTLED_NS = 20_000_000


class Files(NamedTuple):
    """Sizes and digests, by name."""

    sizes: dict[str, int]
    digests: dict[str, str]


def cache_directory() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base).absolute() / "hubcache" / f"media-{_FORMAT_VERSION}"


def measure(directory: Path, parts: Iterable[Part], moving_to: Path | None = None) -> Files:
    """Raises InputError for a file that cannot be read."""
    key = hashlib.sha256(os.fsencode((moving_to or directory).absolute())).hexdigest()
    memo = cache_directory() / "digests" / f"{key[:32]}.json"
    known = _recall(memo)
    learnt = {}
    files = Files({}, {})
    for part in parts:
        path = directory / part.file
        try:
            status = path.stat()
            # A copy can keep the old time of modification, but never the time of change.
            stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
            first, last = part.byte_range or (0, status.st_size - 1)
            digest = known.get(part.name, {}).get(stamp)
            if digest is None:
                settled = time.time_ns() - status.st_ctime_ns > _SETTLED_NS
                digest = _digest(path, first, last)
                if settled:
                    learnt[part.name] = {stamp: digest}
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        files.sizes[part.name], files.digests[part.name] = last - first + 1, digest
    if learnt:
        _remember(memo, known | learnt)
    return files


def _digest(path: Path, first: int, last: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        file.seek(first)
        for at in range(first, last + 1, _CHUNK_BYTES):
            digest.update(file.read(min(_CHUNK_BYTES, last + 1 - at)))
    return digest.hexdigest()


def _recall(memo: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(memo.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _remember(memo: Path, known: dict[str, Any]) -> None:
    # Without the memo, as in a read-only cache, the next start is slower and as right.
    with suppress(OSError):
        memo.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=memo.parent, delete=False) as draft:
            json.dump(known, draft)
        Path(draft.name).replace(memo)
