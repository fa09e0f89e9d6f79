"""A body that is still arriving, read by any number of clients at their own pace."""

import asyncio
import os
from dataclasses import dataclass

from hubcache.edge.storage.store import Draft, Store

WINDOW_BYTES = 4 * 2**20
"""A body that is not being stored stays whole in memory up to this size."""

_LONG_WINDOW_BYTES = 2**20
_READ_BYTES = 128 * 1024


@dataclass(slots=True, eq=False)
class Cursor:
    """One reader's place. Without an offset, it only waits for the end."""

    offset: int | None = 0


class Spool:
    """Bytes from `start` to `disk_end` are in a file, and those from `memory_start` to `end` in
    memory. A disk that fills up midway therefore costs readers nothing."""

    def __init__(self, store: Store) -> None:
        self.start = self.disk_end = self.memory_start = self.end = 0
        self.draft: Draft | None = None
        self.cursors: set[Cursor] = set()
        self.finished = False
        self.complete = False
        self._store = store
        self._memory = bytearray()
        self._window = WINDOW_BYTES
        self._pace = min
        self._fd: int | None = None
        self._changed = asyncio.Event()

    @property
    def all_in_memory(self) -> bool:
        return self.memory_start == self.start

    def prepare(self, start: int, stop: int | None, resumable: bool) -> None:
        """Where a reader who falls behind can resume by itself, it holds nobody else up."""
        self.start = self.disk_end = self.memory_start = self.end = start
        if stop is not None and stop - start > WINDOW_BYTES:
            self._window = _LONG_WINDOW_BYTES
        self._pace = max if resumable else min

    def has(self, offset: int) -> bool:
        """Whether everything from `offset` on can still be read."""
        return (
            offset >= self.memory_start or self.start <= offset < self.disk_end == self.memory_start
        )

    def store_from_start(self, length: int) -> None:
        """Move the body so far to disk and keep writing there, if there is room for `length`."""
        if self._fd is not None or not self.all_in_memory:
            return
        if draft := self._store.begin(max(length, len(self._memory))):
            self.draft, self._fd = draft, draft.fd
            held, self._memory, self.end = self._memory, bytearray(), self.start
            self.append(bytes(held))

    def append(self, data: bytes) -> None:
        self.end += len(data)
        if self.draft and self._store.write(self.draft, data):
            self.disk_end = self.memory_start = self.end
        else:
            self.draft = None
            self._memory += data
        self._notify()

    async def make_way(self) -> None:
        """Wait until the readers have taken enough for more to fit in memory."""
        while len(self._memory) > self._window:
            offsets = [cursor.offset for cursor in self.cursors if cursor.offset is not None]
            read = min(self._pace(offsets, default=self.end), self.end - self._window // 2)
            if read > self.memory_start:
                del self._memory[: read - self.memory_start]
                self.memory_start = read
            else:
                await self._changed.wait()

    def body(self) -> bytes:
        return bytes(self._memory)

    def finish(self, complete: bool) -> None:
        self.finished, self.complete = True, complete
        if self.draft:
            self._store.abandon(self.draft)
            self.draft = None
        self._notify()
        self._close_if_unused()

    async def wait_finished(self) -> None:
        while not self.finished:
            await self._changed.wait()

    async def wait_for(self, stop: int | None) -> None:
        """Wait for the bytes up to `stop`, or for the end, unless memory fills up first."""
        while not self.finished and len(self._memory) <= self._window:
            if stop is not None and stop <= self.end:
                return
            await self._changed.wait()

    async def read(self, cursor: Cursor, offset: int, stop: int | None) -> bytes | None:
        """The next bytes at `offset`: none at the end, and None if they have been let go."""
        cursor.offset = offset
        if len(self._memory) > self._window:
            self._notify()
        while offset >= self.end and not self.finished:
            await self._changed.wait()
        most = _READ_BYTES if stop is None else min(_READ_BYTES, stop - offset)
        if offset >= self.memory_start:
            at = offset - self.memory_start
            return bytes(self._memory[at : at + most])
        if self._fd is not None and offset < self.disk_end:
            return (
                os.pread(self._fd, min(most, self.disk_end - offset), offset - self.start) or None
            )
        return None

    def leave(self, cursor: Cursor) -> None:
        self.cursors.discard(cursor)
        self._notify()
        self._close_if_unused()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _close_if_unused(self) -> None:
        if self.finished and not self.cursors and self._fd is not None:
            os.close(self._fd)
            self._fd = None
