"""Serves a large file slice by slice, at the pace of the client that reads it.

A reply is a series of runs. Each lies within one slice, and is either a stored piece or a gap that
is fetched under its unit's key. Every run must be of the version that the reply's head described.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from hubcache.edge.control.demand import DemandReporter
from hubcache.edge.fetch.cache import (
    Answer,
    Cache,
    Declined,
    Role,
    StoredResponse,
    StreamingResponse,
    selected_span,
)
from hubcache.edge.fetch.shared_fetch import EdgeContext
from hubcache.edge.fetch.slices import allows_slices, opening_request, piece_at, run_request
from hubcache.edge.fetch.upstream import CONDITIONS, CacheRequest
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import ByteRange, HttpError, Span
from hubcache.edge.http.server import Connection
from hubcache.edge.pacing import PROBE_BYTES, Pacer
from hubcache.edge.replies import CutShort, Replier
from hubcache.edge.video.slicing import is_slice_unit

_MAX_KNOWN = 4_096
_FRUITLESS_RUNS = 3
_VERSION_TRIES = 6
"""To get back to the server whose validator a reply began with."""
_FRESHNESS_HEADERS = frozenset({"cache-control", "pragma"})

Obtain = Callable[[CacheRequest], Awaitable[Answer]]


class SlicingReplier(Replier):
    """Replies as `Replier` does, but for a request that `begin` has put in a unit of slices."""

    def __init__(
        self, context: EdgeContext, cache: Cache, role: Role, demand: DemandReporter
    ) -> None:
        super().__init__(cache, context.store, role)
        self._slicing = slicing = context.catalogue.slicing
        if role.lone:  # it steers nothing, so slices are only for storing
            slicing.worthwhile = lambda: context.store.capacity >= slicing.unit_bytes
        self._inventory = context.inventory
        self._players = context.metrics.players
        self._demand = demand
        self._known: LruDict[str, Metadata] = LruDict(_MAX_KNOWN)
        """The version last seen of each large file, since none of it need be stored here."""

    async def begin(self, ask: CacheRequest, obtain: Obtain) -> tuple[CacheRequest, Answer]:
        """The request and the answer to give to `send`. Raises as `obtain` does."""
        own_unit = is_slice_unit(ask.unit_key)
        if ask.method != "GET" or ((ask.listed or ask.fill) and not own_unit):
            return ask, await obtain(ask)
        run = await self._first_run(ask, obtain)
        answer = run or await self._opening(ask, obtain) or await obtain(ask)
        key, metadata = ask.resource.key, answer.metadata
        if not self._slicing.applies(key, metadata) or not (span := selected_span(ask, metadata)):
            return ask, answer
        if isinstance(answer, StreamingResponse) and not answer.fetch.sliced:
            # The origin ignores Range. Another edge must learn that, or each slice costs the file.
            return replace(ask, byte_range=None) if own_unit else ask, answer
        self._known[key] = metadata
        if ask.peer and not own_unit and CONDITIONS.isdisjoint(ask.headers):
            # The other edge will ask for the rest wherever each unit is steered.
            stop = self._slicing.slice_stop(span[0])
            if isinstance(answer, StreamingResponse):
                stop = max(stop, answer.fetch.stop or 0)
            ask = replace(ask, byte_range=ByteRange(span[0], min(span[1], stop) - 1))
        return replace(ask, unit_key=self._slicing.unit_key(key, span[0])), answer

    async def _first_run(self, ask: CacheRequest, obtain: Obtain) -> Answer | None:
        """The start of a file that is known to be large, or None to ask in the ordinary way."""
        key = ask.resource.key
        stored = self._store.find(key, ask.headers)
        known = self._known.get(key) or (stored.metadata if stored else None)
        if (
            known is None
            or not self._slicing.applies(key, known)
            or (ask.peer and not self._role.gateway)  # it has all that is asked, or declines
            or not allows_slices(ask)
            or (stored and stored.metadata.precondition_status(ask.headers))
            or not (span := selected_span(ask, known))
        ):
            return None
        answer = await self._obtain_run(ask, known, span, obtain)
        metadata = answer.metadata
        same = metadata.same_version(known) and self._slicing.applies(key, metadata)
        if same or _ignores_range(answer):
            return answer
        answer.close()
        self._known.pop(key, None)
        return None

    async def _opening(self, ask: CacheRequest, obtain: Obtain) -> Answer | None:
        """The start of a file that may well be large, or None to ask in the ordinary way."""
        key = ask.resource.key
        if self._store.variants(key) or not (opening := opening_request(self._slicing, ask)):
            return None
        answer = await obtain(opening)
        metadata, span = answer.metadata, selected_span(ask, answer.metadata)
        if _ignores_range(answer):
            return answer
        if span and metadata.range_applies(ask.headers) and not metadata.growing:
            whole = span == selected_span(opening, metadata)
            if whole or (metadata.validator and metadata.storable):
                return answer
        answer.close()
        return None

    async def _obtain_run(
        self, ask: CacheRequest, version: Metadata, span: Span, obtain: Obtain
    ) -> Answer:
        key = ask.resource.key
        kept = self._inventory.keeps(key, self._slicing.unit_key(key, span[0]))
        if kept and self._store.capacity and not ask.peer:  # the player's next request is a hit
            span = span[0], version.size or span[1]
        stored, from_origin = self._store.find(key, ask.headers), set[str]()
        for tries_left in reversed(range(_VERSION_TRIES)):
            answer = await obtain(run_request(self._slicing, ask, stored, span))
            found = answer.metadata
            if not found.validator or not found.storable:
                break
            if isinstance(answer, StreamingResponse) and answer.fetch.source == "origin":
                from_origin.add(found.validator)
            same = found.same_version(version)
            twin = found.size == version.size and found.modified == (version.modified or "")
            if len(from_origin) > 1 or (twin and not same):
                self._slicing.unsteady[key] = None
            settled = tries_left < _VERSION_TRIES - 1 and key not in self._slicing.unsteady
            if same or settled or not tries_left:
                break
            # Either version may be the old one, still fresh at some edge. The origin settles it.
            answer.close()
            ask = replace(ask, headers=ask.headers | {"cache-control": "no-cache"})
        return answer

    async def _send_span(
        self, connection: Connection, head: bytes, ask: CacheRequest, answer: Answer, span: Span
    ) -> None:
        version = answer.metadata
        if not is_slice_unit(ask.unit_key) or not self._slicing.applies(ask.resource.key, version):
            return await super()._send_span(connection, head, ask, answer, span)
        # The client's demands on freshness were met by the first run, and so by its version.
        headers = {n: v for n, v in ask.headers.items() if n not in _FRESHNESS_HEADERS}
        ask = replace(ask, headers=headers, patient=False)
        (offset, stop), fruitless = span, 0
        counted_as = self._players[self.source_of(ask, answer)[0]]
        ahead: asyncio.Task[Answer] | None = None
        pacer = Pacer(connection)

        async def send_to(until: int) -> bool:
            nonlocal offset, head
            before, offset = offset, await self._send_part(connection, head, answer, offset, until)
            head = b""
            if not ask.peer:
                self._players[self.source_of(ask, answer)[0]].sent_bytes += offset - before
            return offset == until

        try:
            while True:
                before = offset
                answer, until = self._narrowed(answer, offset, stop)
                gap_next = offset < until < stop and not self._stored_run(ask, version, until)
                while pacer.is_behind() and gap_next and offset + PROBE_BYTES < until:
                    await pacer.pause()
                    if not await send_to(offset + PROBE_BYTES):
                        break
                self._report(connection, ask, answer, offset)
                # Half of a run taken shows a client that is reading, and hides a round trip.
                if gap_next and await send_to((offset + until) // 2):
                    ahead = asyncio.create_task(self._fetch_run(ask, version, (until, stop)))
                await send_to(until)
                answer.close()
                if offset == stop:
                    break
                fruitless = 0 if offset > before else fruitless + 1
                if fruitless == _FRUITLESS_RUNS:
                    raise CutShort
                if ahead and offset == until:
                    answer, ahead = await ahead, None
                    continue
                _abandon(ahead)
                ahead = None
                # A piece that could not be read needs the check that fetching begins with.
                held = None if fruitless else self._stored_run(ask, version, offset)
                answer = held or await self._fetch_run(ask, version, (offset, stop))
        finally:
            answer.close()
            _abandon(ahead)
            pacer.close()
        if not ask.peer:  # each run has been counted, and the caller now counts the whole reply
            counted_as.sent_bytes -= stop - span[0]

    def _narrowed(self, answer: Answer, offset: int, stop: int) -> tuple[Answer, int]:
        """The answer as one run from `offset`, and where that run ends."""
        if isinstance(answer, StreamingResponse):
            return answer, max(offset, min(stop, answer.fetch.stop or stop))
        if piece := piece_at(answer.pieces, offset):
            until = min(stop, piece.stop, self._slicing.slice_stop(offset))
            return replace(answer, pieces=[piece]), until
        return replace(answer, pieces=[]), offset

    def _report(
        self, connection: Connection, ask: CacheRequest, answer: Answer, offset: int
    ) -> None:
        if ask.peer or not self._demand.connected:
            return
        if isinstance(answer, StoredResponse) and not self._slicing.divides(answer.stored):
            self._demand.unlisted(connection.address, ask.resource, answer.metadata)
        elif isinstance(answer, StoredResponse) or answer.fetch.status == 206:
            self._demand.sliced(connection.address, ask.resource, answer.metadata.size or 0, offset)

    def _stored_run(self, ask: CacheRequest, version: Metadata, offset: int) -> Answer | None:
        stored = self._store.find(ask.resource.key, ask.headers)
        if stored and stored.metadata.same_version(version):
            piece = piece_at(stored.pieces, offset)
            return StoredResponse(stored, version, [piece]) if piece else None
        return None

    async def _fetch_run(self, ask: CacheRequest, version: Metadata, span: Span) -> Answer:
        try:
            answer = await self._obtain_run(ask, version, span, self._cache.obtain)
        except (HttpError, Declined):
            raise CutShort from None
        if not answer.metadata.same_version(version):
            answer.close()
            if self._slicing.applies(ask.resource.key, answer.metadata):
                self._known[ask.resource.key] = answer.metadata
            raise CutShort
        if isinstance(answer, StreamingResponse):
            answer.cursor.offset = span[0]
        return answer


def _ignores_range(answer: Answer) -> bool:
    """Whether upstream would have said the same to a request for any other range."""
    return isinstance(answer, StreamingResponse) and answer.fetch.status not in (206, 416)


def _abandon(fetching: asyncio.Task[Answer] | None) -> None:
    def close(task: asyncio.Task[Answer]) -> None:
        if not task.cancelled() and not task.exception():
            task.result().close()

    if fetching:
        fetching.cancel()
        fetching.add_done_callback(close)
