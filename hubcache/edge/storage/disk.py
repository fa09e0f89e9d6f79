"""The cache directory and its file formats.

A piece's file is its body, a JSON trailer and a fixed footer. It is written under a temporary name
and renamed when whole. Nothing is synced: the checksums catch what a power cut leaves.
"""

import dataclasses
import fcntl
import hashlib
import json
import logging
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hubcache._errors import HubcacheError, InputError
from hubcache.edge.http.metadata import Metadata

FORMAT_VERSION = 1

_FOOTER = struct.Struct(">II4s")  # the trailer's length, its CRC-32, and the mark
_MARK = b"hcs1"
_PIECE_NAME = re.compile(r"[0-9a-f]{16}\.(seg|part)")
_METADATA_FIELDS = tuple(field.name for field in dataclasses.fields(Metadata))
_BLOCK_BYTES = 2**20

log = logging.getLogger(__name__)


class Record(NamedTuple):
    """What a piece's trailer says."""

    key: str
    metadata: Metadata
    start: int
    length: int
    crc: int


class Directory:
    """One edge's cache directory, locked for as long as this is open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._pieces = str(path / "segments")
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (path / "hubcache.json").open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot keep a cache here: {error.strerror}") from None
        try:
            self._claim()
        except BaseException:
            self.close()
            raise

    def _claim(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HubcacheError(f"{self.path}: another edge is using this directory") from None
        self._lock.seek(0)
        try:
            version = json.loads(self._lock.read())["version"]
        except (ValueError, LookupError, TypeError):
            version = FORMAT_VERSION
            with suppress(OSError):  # a full disk leaves an edge that still relays
                self._lock.truncate(0)
                self._lock.write(json.dumps({"version": version}).encode())
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.path}: the cache has format version {version}, and this release reads "
                f"version {FORMAT_VERSION}; empty the directory or choose another"
            )

    def close(self) -> None:
        self._lock.close()

    def piece_path(self, name: str, suffix: str = "seg") -> str:
        return f"{self._pieces}/{name[:2]}/{name}.{suffix}"

    def create_piece(self) -> tuple[str, int]:
        """The name and descriptor of a new, temporary file. No URL has a part in the name."""
        name = os.urandom(8).hex()
        path = Path(self.piece_path(name, "part"))
        path.parent.mkdir(parents=True, exist_ok=True)
        return name, os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)

    def finish_piece(self, name: str, fd: int, record: Record) -> None:
        metadata = {name: getattr(record.metadata, name) for name in _METADATA_FIELDS}
        metadata["block"] = record.metadata.block.decode("latin-1")
        metadata["born"] = metadata.pop("generated_at")  # its name in the format
        trailer = json.dumps({**record._asdict(), "metadata": metadata}).encode()
        write_all(fd, trailer + _FOOTER.pack(len(trailer), zlib.crc32(trailer), _MARK))
        Path(self.piece_path(name, "part")).rename(self.piece_path(name))

    def delete_piece(self, name: str, suffix: str = "seg") -> None:
        with suppress(OSError):
            Path(self.piece_path(name, suffix)).unlink()

    def scan_pieces(self) -> list[tuple[str, Record]]:
        """Every sound piece, oldest first. Unfinished and damaged ones are deleted."""
        found = []
        for folder, _, files in os.walk(self._pieces):
            for file in files:
                name, _, suffix = file.partition(".")
                if not _PIECE_NAME.fullmatch(file) or not folder.endswith(name[:2]):
                    continue
                if suffix == "seg" and (read := _read_record(self.piece_path(name))):
                    found.append((read[0], name, read[1]))
                else:
                    self.delete_piece(name, suffix)
        found.sort(key=lambda item: item[0])
        return [(name, record) for _, name, record in found]

    def save_note(self, folder: str, key: str, data: bytes) -> None:
        """Keep a small JSON document. Losing one costs a fill or a report, never a wrong byte."""
        path = self._note_path(folder, key)
        try:
            path.parent.mkdir(exist_ok=True)
            path.with_suffix(".part").write_bytes(data)
            path.with_suffix(".part").replace(path)
        except OSError as error:
            log.warning("could not write %s: %s", path, error.strerror)

    def delete_note(self, folder: str, key: str) -> None:
        with suppress(OSError):
            self._note_path(folder, key).unlink()

    def notes(self, folder: str) -> Iterator[bytes]:
        for path in sorted((self.path / folder).glob("[0-9a-f]" * 32 + ".json")):
            with suppress(OSError):
                yield path.read_bytes()

    def _note_path(self, folder: str, key: str) -> Path:
        digest = hashlib.blake2b(key.encode(errors="replace"), digest_size=16).hexdigest()
        return self.path / folder / f"{digest}.json"


def write_all(fd: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(fd, view) :]


def checked_stamp(path: str, length: int, crc: int) -> int | None:
    """The file's stamp if its body has that length and checksum, and otherwise None."""
    try:
        with Path(path).open("rb", buffering=0) as file:
            before, running = stamp(file.fileno()), 0
            while length and (block := file.read(min(length, _BLOCK_BYTES))):
                running = zlib.crc32(block, running)
                length -= len(block)
    except (FileNotFoundError, IsADirectoryError):
        return None
    return before if not length and running == crc else None


def stamp(fd: int) -> int:
    """Changes whenever the file is written to or replaced."""
    status = os.fstat(fd)
    return status.st_ctime_ns + status.st_size


def _read_record(path: str) -> tuple[int, Record] | None:
    try:
        fd = os.open(path, os.O_RDONLY)
    except OSError:
        return None
    try:
        status = os.fstat(fd)
        footer_at = status.st_size - _FOOTER.size
        length, crc, mark = _FOOTER.unpack(os.pread(fd, _FOOTER.size, footer_at))
        if mark != _MARK or length > min(footer_at, _BLOCK_BYTES):
            return None
        trailer = os.pread(fd, length, footer_at - length)
        if zlib.crc32(trailer) != crc:
            return None
        record = _decode(json.loads(trailer))
        return (status.st_mtime_ns, record) if record.length == footer_at - length else None
    except (OSError, ValueError, LookupError, TypeError, struct.error):
        return None
    finally:
        os.close(fd)


def _decode(data: dict[str, Any]) -> Record:
    fields = data.pop("metadata")
    fields["generated_at"] = fields.pop("born")
    fields["block"] = fields["block"].encode("latin-1")
    fields["vary"] = tuple(map(tuple, fields["vary"]))
    fields["kind"] = sys.intern(fields["kind"])
    # Earlier releases did not search manifests for tokens, so a viewer with one asks again.
    fields.setdefault("tokenless", fields["kind"] == "manifest")
    return Record(metadata=Metadata(**fields), **data)
