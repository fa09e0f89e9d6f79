"""Fills and prefetches: fetching whole units in the background, as the controller orders."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field

from hubcache._messages import FillFailed, Report, Segment, Unit
from hubcache.edge.fetch.cache import Cache, StreamingResponse
from hubcache.edge.fetch.shared_fetch import EdgeContext, FetchState
from hubcache.edge.fetch.upstream import CacheRequest
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.protocol import ByteRange, HttpError

CONCURRENT_SEGMENTS = 2
MAX_JOBS = 4_096

_TRIES = 3
_RETRY_PAUSE_S = 0.3

log = logging.getLogger(__name__)


class _Failed(Exception):
    """A segment cannot be had, or cannot be kept."""


@dataclass(slots=True, eq=False)
class _Job:
    unit: Unit
    ordered: set[Segment]
    waiting: list[Segment]
    for_pin: bool = False
    running: set[asyncio.Task[None]] = field(default_factory=set)


class Fills:
    """Units that a local viewer is in or near go first, and the others in the order given."""

    def __init__(
        self, context: EdgeContext, cache: Cache, origins: Origins, report: Callable[[Report], None]
    ) -> None:
        self._context = context
        self._cache = cache
        self._origins = origins
        self._report = report
        self._jobs: dict[str, _Job] = {}
        self._urgent: dict[str, _Job] = {}
        self._fetched: LruDict[str, set[Segment]] = LruDict(MAX_JOBS)
        self._running = 0

    def __len__(self) -> int:
        return len(self._jobs)

    def pin(self, unit: Unit, fill: bool) -> None:
        self._context.inventory.pin(unit)
        self._cache.keep_pinned()
        if not self._context.store.capacity:
            self._fail(unit.key, "no room: this edge has no cache")
        elif fill:
            self._add(unit, unit.segments)
            if job := self._jobs.get(unit.key):
                job.for_pin = True

    def prefetch(self, unit: Unit, span: tuple[int, int] | None = None) -> None:
        segments = unit.segments[slice(*span)] if span else unit.segments
        if span and not segments:
            if (job := self._jobs.get(unit.key)) and not job.for_pin:
                self._remove(unit.key, "cancelled")
            self._count_waste(unit.key)
        elif self._context.inventory.keep_passing and self._context.store.capacity:
            self._context.inventory.start_prefetch(unit)
            self._add(unit, segments)
            self.hurry(unit.key)

    def hurry(self, unit_key: str) -> None:
        if job := self._jobs.get(unit_key):
            self._urgent[unit_key] = job

    def release(self, unit_key: str) -> None:
        self._remove(unit_key, "cancelled")
        self._count_waste(unit_key)
        self._context.inventory.release(unit_key)

    def close(self) -> None:
        jobs, self._jobs, self._urgent = self._jobs, {}, {}
        for job in jobs.values():
            for task in job.running:
                task.cancel()

    def _count_waste(self, unit_key: str) -> None:
        """What was fetched for nothing counts now, since a large cache may never evict it."""
        for segment in self._fetched.pop(unit_key, ()):
            if not (resource := self._origins.for_url(segment.url)):
                continue
            first, last = segment.byte_range or (0, math.inf)
            for stored in self._context.store.variants(resource.key):
                for piece in stored.pieces:
                    if piece.unused_fill and first <= piece.start <= last:
                        piece.unused_fill = False
                        self._context.metrics.wasted_prefetch_bytes += piece.length

    def _add(self, unit: Unit, segments: Sequence[Segment]) -> None:
        if job := self._jobs.get(unit.key):
            job.waiting += [segment for segment in segments if segment not in job.ordered]
            job.ordered.update(segments)
            job.unit = unit
        elif not unit.segments:
            self._fail(unit.key, "the unit has no segments")
        elif len(self._jobs) >= MAX_JOBS:
            self._fail(unit.key, "too many fills are waiting")
        elif missing := [segment for segment in segments if not self._holds(segment)]:
            self._jobs[unit.key] = _Job(unit, set(segments), missing)
        else:
            self._context.inventory.end_prefetch(unit.key)
        self._dispatch()

    def _holds(self, segment: Segment) -> bool:
        resource = self._origins.for_url(segment.url)
        return bool(resource and self._context.inventory.holds(resource, segment.byte_range))

    def _dispatch(self) -> None:
        while self._running < CONCURRENT_SEGMENTS:
            queues = (self._urgent.values(), self._jobs.values())
            if not (job := next((j for queue in queues for j in queue if j.waiting), None)):
                return
            self._start(job, job.waiting.pop(0))

    def _start(self, job: _Job, segment: Segment) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._running -= 1
            job.running.remove(task)
            error = None if task.cancelled() else task.exception()
            if self._jobs.get(job.unit.key) is job:
                if error:
                    self._fail(job.unit.key, str(error) or repr(error))
                elif not job.waiting and not job.running:
                    self._remove(job.unit.key, "done")
            self._dispatch()

        self._running += 1
        self._fetched[job.unit.key] = {*self._fetched.get(job.unit.key, ()), segment}
        task = asyncio.create_task(self._fill(job.unit, segment))
        task.add_done_callback(finished)
        job.running.add(task)

    def _fail(self, unit_key: str, reason: str) -> None:
        log.info("gave up filling %s: %s", unit_key, reason)
        self._context.metrics.fills["failed"] += 1
        self._remove(unit_key, None)
        if self._context.inventory.is_pinned(unit_key):
            self._report(FillFailed(unit_key, reason[:500]))

    def _remove(self, unit_key: str, result: str | None) -> None:
        self._urgent.pop(unit_key, None)
        if job := self._jobs.pop(unit_key, None):
            if result:
                self._context.metrics.fills[result] += 1
            for task in job.running:
                task.cancel()
        self._context.inventory.end_prefetch(unit_key)

    async def _fill(self, unit: Unit, segment: Segment) -> None:
        if not (resource := self._origins.for_url(segment.url)):
            raise _Failed(f"{segment.url} is not at a configured origin")
        byte_range = ByteRange(*segment.byte_range) if segment.byte_range else None
        location = self._context.catalogue.locate(resource.key, byte_range)
        live = bool(location and location.track.live)
        resource, own = self._origins.own_request(resource)
        headers = own | self._cache.usual_variant(resource.origin)
        ask = CacheRequest(
            resource, headers, unit.key, byte_range, live=live, fill=True, patient=True
        )
        reason = ""
        for attempt in range(_TRIES):
            await asyncio.sleep(_RETRY_PAUSE_S * attempt)
            if self._holds(segment):
                return
            try:
                reason = await self._fetch(ask)
            except HttpError as error:
                reason = str(error)
            if self._holds(segment):
                return
        raise _Failed(reason)

    async def _fetch(self, ask: CacheRequest) -> str:
        """Returns why the segment may not be held afterwards. Raises if retrying cannot help."""
        store = self._context.store
        with closing(await self._cache.obtain(ask)) as answer:
            if not isinstance(answer, StreamingResponse):
                return "the segment's byte range is outside its file"
            fetch = answer.fetch
            if fetch.state is not FetchState.BODY:
                if fetch.status >= 500:
                    return f"upstream answered {fetch.status}"
                raise _Failed(f"upstream answered {fetch.status}")
            if not answer.metadata.storable:
                raise _Failed("the origin does not allow it to be cached")
            answer.cursor.offset = None
            spool = fetch.spool
            if spool.draft or not spool.all_in_memory:
                await spool.wait_finished()
                return "no room" if spool.complete else "the transfer broke off"
            if store.pinned_bytes + (fetch.stop or spool.end) - spool.start > store.capacity:
                raise _Failed("no room")
            return "no room"  # for now: other transfers have it reserved
