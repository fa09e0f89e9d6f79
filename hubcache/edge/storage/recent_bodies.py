"""Bodies that have just passed unstored, kept briefly in case a pin for them is on its way."""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from hubcache.edge.http.metadata import Metadata
from hubcache.edge.storage.store import Store

GRACE_S = 5.0
GRACE_BYTES = 16 * 2**20
_MAX_BODIES = 256


class Passed(NamedTuple):
    key: str
    unit_key: str
    metadata: Metadata
    start: int
    body: bytes


class RecentBodies:
    """A small, short-lived set of bodies in memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._bodies: deque[tuple[float, Passed]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def add(self, passed: Passed) -> None:
        if self._store.capacity:
            self._bodies.append((asyncio.get_running_loop().time() + GRACE_S, passed))
            self._trim()

    def take(self, wanted: Callable[[Passed], bool]) -> list[Passed]:
        taken = [passed for _, passed in self._bodies if wanted(passed)]
        if taken:
            self._bodies = deque(entry for entry in self._bodies if not wanted(entry[1]))
        return taken

    def store(self, wanted: Callable[[Passed], bool]) -> None:
        for key, _, metadata, start, body in self.take(wanted):
            if draft := self._store.begin(len(body)):
                if self._store.write(draft, body):
                    self._store.commit(draft, key, metadata, start, fill=False)
                os.close(draft.fd)

    def _trim(self) -> None:
        loop = asyncio.get_running_loop()
        held = sum(len(passed.body) for _, passed in self._bodies)
        while self._bodies and (
            held > GRACE_BYTES
            or len(self._bodies) > _MAX_BODIES
            or self._bodies[0][0] < loop.time()
        ):
            held -= len(self._bodies.popleft()[1].body)
        if self._timer:
            self._timer.cancel()
        self._timer = loop.call_later(1, self._trim) if self._bodies else None
