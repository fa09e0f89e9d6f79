"""What the edge holds: objects in pieces on disk, a hot set in memory, and the room for both."""

import asyncio
import bisect
import errno
import logging
import math
import os
import time
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import Span
from hubcache.edge.storage import disk
from hubcache.telemetry._edge_metrics import EdgeMetrics

MAX_PIECES = 1_000_000
MAX_VARIANTS = 16
MAX_COPIES = 1_024
"""Of one URL, counting each range that no strong validator joins to another."""
HOT_PIECE_BYTES = 128 * 1024
"""Larger pieces go out faster by sendfile, from the kernel's own cache."""

_FIRST_RESERVATION_BYTES = 16 * 2**20
_REMEMBER_ERROR_S = 8.0
_HOT_OVERHEAD_BYTES = 200
_HOT_REUSE_S = 1.0
_INLINE_CHECK_BYTES = 2 * 2**20
_OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Stored:
    """One version of one object. It may be held whole, or as some of its byte ranges."""

    key: str
    metadata: Metadata
    pieces: list["Piece"]
    """In order. None contains another."""
    reported: bool = False
    """The hub has been told that it is a whole unit by itself."""
    unit_key: str = ""
    unit_generation: int = -1
    """The state of the catalogue in which `unit_key` was looked up."""

    @property
    def size(self) -> int:
        return self.metadata.size or 0

    def outdated_by(self, new: Metadata, span: Span) -> bool:
        """Whether bytes under another validator replace these. Ranges that may well be of one
        file are kept side by side: each server may have its own ETag, and a live file's changes
        as it grows. They are never joined."""
        if self.metadata.same_version(new):
            return False
        start, stop = span
        if any(piece.start < stop and start < piece.stop for piece in self.pieces):
            return True
        if new.growing:
            return not new.open_ended and (new.size or 0) < self.size
        return new.size != self.size or not self.size

    def cover(self, start: int, stop: int) -> list["Piece"] | None:
        """The pieces that hold those bytes, or None if some are missing."""
        pieces = self.pieces
        if len(pieces) == 1:
            return pieces[:] if pieces[0].start <= start and stop <= pieces[0].stop else None
        first = max(0, bisect.bisect_right(pieces, start, key=_start) - 1)
        for index in range(first, len(pieces)):
            if pieces[index].start > start:
                break
            start = max(start, pieces[index].stop)
            if start >= stop:
                return pieces[first : index + 1]
        return None


@dataclass(slots=True, eq=False)
class Piece:
    """A run of an object's bytes, in a file of its own."""

    owner: Stored
    name: str
    start: int
    stop: int
    crc: int
    stamp: int | None = None
    """The file's stamp when its checksum last held."""
    pins: int = 0
    unused_fill: bool = False
    read_at: float = 0.0
    held: bool = True

    @property
    def length(self) -> int:
        return self.stop - self.start


@dataclass(slots=True)
class Draft:
    """A piece being written, with the room that is set aside for it. Its maker closes `fd`."""

    name: str
    fd: int
    reserved: int
    length: int = 0
    crc: int = 0


class Store:
    """Body bytes, written or reserved, never exceed `capacity`."""

    def __init__(
        self, directory: disk.Directory, capacity: float, memory: float, metrics: EdgeMetrics
    ) -> None:
        self.capacity = capacity
        self.used_bytes = 0
        self.pinned_bytes = 0
        self.hot_bytes = 0
        self.on_change: Callable[[Stored, Span, bool], None] = lambda stored, span, added: None
        self._directory = directory
        self._memory = memory
        self._metrics = metrics
        self._reserved_bytes = 0
        self._objects: dict[str, list[Stored]] = {}
        self._spare: OrderedDict[Piece, None] = OrderedDict()
        self._hot: OrderedDict[Piece, bytes] = OrderedDict()
        self._checks: dict[Piece, asyncio.Future[int | None]] = {}
        self._disk_failing = False
        self._last_error: tuple[str | None, float] = None, -math.inf
        for name, record in directory.scan_pieces():
            self._insert(name, record)

    def __iter__(self) -> Iterator[Stored]:
        return (stored for variants in list(self._objects.values()) for stored in variants[:])

    def __len__(self) -> int:
        return len(self._objects)

    def variants(self, key: str) -> list[Stored]:
        """The copies of a URL, newest first."""
        return self._objects.get(key, [])

    def find(self, key: str, headers: Mapping[str, str]) -> Stored | None:
        for stored in self._objects.get(key, ()):
            if stored.metadata.selected_by(headers):
                return stored
        return None

    def read(self, piece: Piece, now: float) -> bytes | int | None:
        """The piece's body, or an open descriptor of its file, or None if it needs a `check`."""
        if not piece.held:
            return None
        if not piece.pins:
            self._spare.move_to_end(piece)
        piece.unused_fill = False
        if (body := self._hot.get(piece)) is not None:
            self._hot.move_to_end(piece)
            return body
        if (fd := self._open(piece)) is None:
            return None
        # A full hot set admits only what is read often, so that a scan cannot flush it.
        length, reused = piece.stop - piece.start, now - piece.read_at < _HOT_REUSE_S
        piece.read_at = now
        room = self._memory if reused else self._memory - self.hot_bytes
        if length > HOT_PIECE_BYTES or length + _HOT_OVERHEAD_BYTES > room:
            return fd
        try:
            return self._warm(piece, os.pread(fd, length, 0))
        except OSError:
            piece.stamp = None
            return None
        finally:
            os.close(fd)

    async def check(self, piece: Piece) -> bool:
        """Whether the piece is sound. A file that is new to this process, or has been touched,
        is read through, and dropped if it is damaged."""
        if piece in self._hot or not piece.held:
            return piece.held
        if (fd := self._open(piece)) is not None:
            os.close(fd)
            return True
        if (checking := self._checks.get(piece)) is None:
            expected = (self._directory.piece_path(piece.name), piece.length, piece.crc)
            checking = asyncio.ensure_future(asyncio.to_thread(disk.checked_stamp, *expected))
            checking.add_done_callback(lambda _: self._checks.pop(piece))
            self._checks[piece] = checking
        try:
            piece.stamp = await asyncio.shield(checking)
        except OSError as error:
            if error.errno in _OUT_OF_DESCRIPTORS:
                raise
            piece.stamp = None
        if piece.stamp is None and piece.held:
            log.warning("dropped a damaged copy of %s", piece.owner.key)
            self._remove(piece, "damaged")
        return piece.held

    def begin(self, length: int) -> Draft | None:
        """Set room aside for a piece of at least `length` bytes, if there is any to be had."""
        if not self.capacity or self.pinned_bytes + self._reserved_bytes + length > self.capacity:
            return None
        # A player that only peeks at a film must not evict a film's worth of segments.
        length = min(length, _FIRST_RESERVATION_BYTES)
        self.make_room(length)
        try:
            name, fd = self._directory.create_piece()
        except OSError as error:
            self._disk_failed(error, length)
            return None
        self._reserved_bytes += length
        return Draft(name, fd, length)

    def write(self, draft: Draft, data: bytes) -> bool:
        """Append to a draft. On False, it has been abandoned."""
        if (extra := draft.length + len(data) - draft.reserved) > 0:
            if not self.make_room(extra):
                self.abandon(draft)
                return False
            draft.reserved += extra
            self._reserved_bytes += extra
        try:
            disk.write_all(draft.fd, data)
        except OSError as error:
            self._disk_failed(error, draft.reserved)
            self.abandon(draft)
            return False
        draft.length += len(data)
        draft.crc = zlib.crc32(data, draft.crc)
        return True

    def commit(self, draft: Draft, key: str, metadata: Metadata, start: int, fill: bool) -> None:
        record = disk.Record(key, metadata, start, draft.length, draft.crc)
        try:
            self._directory.finish_piece(draft.name, draft.fd, record)
        except OSError as error:
            self._disk_failed(error, draft.reserved)
            self.abandon(draft)
            return
        self._disk_failing = False
        self._reserved_bytes -= draft.reserved
        if piece := self._insert(draft.name, record):
            piece.stamp = disk.stamp(draft.fd)
            piece.unused_fill = fill
            self.on_change(piece.owner, (piece.start, piece.stop), True)

    def abandon(self, draft: Draft) -> None:
        self._reserved_bytes -= draft.reserved
        self._directory.delete_piece(draft.name, "part")

    def make_room(self, length: int) -> bool:
        """Evict spare pieces until `length` more bytes fit. Evicts nothing if they never would."""
        if self.pinned_bytes + self._reserved_bytes + length > self.capacity:
            return False
        while self._spare and (
            self.used_bytes + self._reserved_bytes + length > self.capacity
            or len(self._spare) >= MAX_PIECES
        ):
            self._remove(next(iter(self._spare)), "room")
        return True

    def pin(self, piece: Piece) -> None:
        piece.pins += 1
        if piece.pins == 1 and piece.held:
            del self._spare[piece]
            self.pinned_bytes += piece.length

    def unpin(self, piece: Piece) -> None:
        piece.pins -= 1
        if not piece.pins and piece.held:
            self._spare[piece] = None
            self.pinned_bytes -= piece.length

    def drop(self, stored: Stored, reason: str) -> None:
        for piece in reversed(stored.pieces[:]):
            self._remove(piece, reason)

    def drop_spare(self) -> None:
        while self._spare:
            self._remove(next(iter(self._spare)), "released")

    def _insert(self, name: str, record: disk.Record) -> Piece | None:
        key, metadata, start, length, crc = record
        stored = None
        for other in self.variants(key)[:]:
            if other.metadata.vary != metadata.vary:
                if _names(other.metadata) != _names(metadata):
                    self.drop(other, "replaced")
            elif other.outdated_by(metadata, (start, start + length)):
                self.drop(other, "replaced")
            elif other.metadata.same_version(metadata):
                stored = other
        if stored is None:
            copies = self.variants(key)
            kinds = {metadata.vary, *(other.metadata.vary for other in copies)}
            if len(kinds) > MAX_VARIANTS or len(copies) >= MAX_COPIES:
                self.drop(copies[-1], "room")
            stored = Stored(key, metadata, [])
            self._objects.setdefault(key, []).insert(0, stored)
        stored.metadata = metadata
        piece = Piece(stored, name, start, start + length, crc)
        if len(stored.cover(piece.start, piece.stop) or ()) == 1:
            self._directory.delete_piece(name)
            return None
        first = last = bisect.bisect_left(stored.pieces, start, key=_start)
        while last < len(stored.pieces) and stored.pieces[last].stop <= piece.stop:
            self._forget(stored.pieces[last])
            last += 1
        stored.pieces[first:last] = [piece]
        self._spare[piece] = None
        self.used_bytes += length
        return piece

    def _remove(self, piece: Piece, reason: str) -> None:
        if not piece.held:
            return
        self._forget(piece)
        stored = piece.owner
        del stored.pieces[bisect.bisect_left(stored.pieces, piece.start, key=_start)]
        if not stored.pieces:
            self._objects[stored.key].remove(stored)
            if not self._objects[stored.key]:
                del self._objects[stored.key]
        self._metrics.evictions[reason] += 1
        if piece.unused_fill:
            self._metrics.wasted_prefetch_bytes += piece.length
        self.on_change(stored, (piece.start, piece.stop), False)

    def _forget(self, piece: Piece) -> None:
        piece.held = False
        self.used_bytes -= piece.length
        if piece.pins:
            self.pinned_bytes -= piece.length
        else:
            del self._spare[piece]
        if self._hot.pop(piece, None) is not None:
            self.hot_bytes -= piece.length + _HOT_OVERHEAD_BYTES
        self._directory.delete_piece(piece.name)

    def _open(self, piece: Piece) -> int | None:
        try:
            fd = os.open(self._directory.piece_path(piece.name), os.O_RDONLY)
        except OSError:
            return None
        stamp = disk.stamp(fd)
        if stamp != piece.stamp and piece.length <= _INLINE_CHECK_BYTES:
            with suppress(OSError):
                if zlib.crc32(os.pread(fd, piece.length, 0)) == piece.crc:
                    piece.stamp = stamp
        if stamp == piece.stamp:
            return fd
        os.close(fd)
        return None

    def _warm(self, piece: Piece, body: bytes) -> bytes | None:
        if len(body) != piece.length or zlib.crc32(body) != piece.crc:
            piece.stamp = None
            return None
        self._hot[piece] = body
        self.hot_bytes += len(body) + _HOT_OVERHEAD_BYTES
        while self.hot_bytes > self._memory:
            self.hot_bytes -= len(self._hot.popitem(last=False)[1]) + _HOT_OVERHEAD_BYTES
        return body

    def problems(self) -> list[str]:
        cause, at = self._last_error
        recent = time.monotonic() - at < _REMEMBER_ERROR_S
        return [f"failed to store a reply: {str(cause).lower()}"] if recent else []

    def _disk_failed(self, error: OSError, wanted: int) -> None:
        self._metrics.disk_errors += 1
        if not self._disk_failing:
            log.warning("cannot write to %s: %s", self._directory.path, error.strerror)
        self._disk_failing = True
        self._last_error = error.strerror, time.monotonic()
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            # The disk is smaller than the capacity. Free some of it, so the cache keeps turning.
            goal = self.used_bytes - min(2 * wanted + 1, self.used_bytes // 4 + 1)
            while self._spare and self.used_bytes > goal:
                self._remove(next(iter(self._spare)), "room")


def _start(piece: Piece) -> int:
    return piece.start


def _names(metadata: Metadata) -> list[str]:
    return [name for name, _ in metadata.vary]
