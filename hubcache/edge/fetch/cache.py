"""Finds an answer: in the store, in a fetch already under way, or in a new one.

Edges cannot deadlock. A flight that dials a service address may wait on any edge, so another edge's
request never joins one. It joins only flights to the hub, which wait on flights to the origin.
"""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from hubcache.edge.fetch.shared_fetch import Flight, Outcome, Parts
from hubcache.edge.fetch.upstream import CONDITIONS, Ask, Hop
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import FROM_START, ByteRange, Refusal, Span, parse_directives
from hubcache.edge.storage.spool import Cursor
from hubcache.edge.storage.store import Piece, Stored
from hubcache.edge.video.manifests import named_like_manifest
from hubcache.topologies._settings import Origin

STALE_AFTER_S = 3.0
"""How long a request that has a stale copy to fall back on waits for upstream."""
MAX_URLS_IN_FLIGHT = 4_096

_MAX_ROUNDS = 8
_SHARED_ROUNDS = 2
_SHORT_SEGMENT_S = 30
_PERSONAL = frozenset({"authorization", "cookie"})
_ORIGIN_DOWN = frozenset({500, 502, 503, 504})


class Declined(Exception):
    """This edge will not serve another edge's request. The message says why, in one word."""


@dataclass(frozen=True, slots=True)
class Role:
    """An edge's place in its cluster."""

    site: str
    lone: bool
    hub: bool
    gateway: bool


@dataclass(slots=True)
class Held:
    """An answer from the store. It has no pieces where the request needs no body."""

    stored: Stored
    metadata: Metadata
    pieces: list[Piece]
    cache_status: str = "hit"

    def close(self) -> None:
        pass


@dataclass(slots=True)
class Arriving:
    """An answer from upstream. It must be closed."""

    flight: Flight
    cursor: Cursor
    cache_status: str

    @property
    def metadata(self) -> Metadata:
        return self.flight.metadata

    def close(self) -> None:
        self.flight.leave(self.cursor)


Answer = Held | Arriving


def selected_span(ask: Ask, metadata: Metadata) -> Span | None:
    """The bytes of an object of known size that `ask` gets, or None if its range misses them."""
    size = metadata.size or 0
    if ask.byte_range and metadata.range_applies(ask.headers):
        return ask.byte_range.within(size)
    return 0, size


class Cache:
    def __init__(self, parts: Parts, role: Role) -> None:
        self._parts = parts
        self._role = role
        self._variants: dict[str, dict[str, str]] = {}

    async def obtain(self, ask: Ask) -> Answer:
        """Raises Refusal where there is no answer to be had, and Declined to another edge."""
        first, shared_rounds = self._first_hop(ask), _SHARED_ROUNDS
        for _ in range(_MAX_ROUNDS):
            held = await self._held(ask)
            if held and held.metadata.fresh_for(ask.headers, time.time()):
                return held
            if "only-if-cached" in parse_directives(ask.headers.get("cache-control", "")):
                raise Refusal(504, "there is no fresh copy in the cache")
            joined = self._joinable(ask, first) if shared_rounds and ask.method == "GET" else None
            flight = joined or self._launch(ask, first, held)
            arriving = Arriving(flight, flight.join(ask), _forward_status(ask, held, bool(joined)))
            answer = None
            try:
                answer = await self._await_answer(ask, arriving, held, own=not joined)
            finally:
                if answer is not arriving:
                    arriving.close()
            if answer:
                self._note_variant(ask, answer.metadata)
                return answer
            if flight.outcome is Outcome.GO_DIRECT:
                first = Hop.ORIGIN
            elif flight.outcome is Outcome.BODY and not flight.metadata.storable:
                shared_rounds = 0
            elif joined:
                shared_rounds -= 1
        raise Refusal(502, "upstream gave no usable reply")

    def usual_variant(self, origin: Origin) -> dict[str, str]:
        """The headers by which players last selected among an origin's variants. A fill sends
        them too, or it would store a copy that no browser could use."""
        return self._variants.get(origin.url, {})

    def keep_pinned(self) -> None:
        """Store what is passing, or has just passed, and has become wanted since."""
        pins = self._parts.holdings.pins
        self._parts.grace.store(lambda passed: pins(passed.key, passed.unit_key))
        for flight in self._flights():
            flight.keep_if_wanted()

    def purge(self, prefix: str) -> int:
        """Delete every object whose key starts with `prefix`, and return how many there were."""
        for flight in self._flights():
            flight.purged |= flight.ask.resource.key.startswith(prefix)
        self._parts.grace.take(lambda passed: passed.key.startswith(prefix))
        doomed = [stored for stored in self._parts.store if stored.key.startswith(prefix)]
        for stored in doomed:
            self._parts.store.drop(stored, "purged")
        return len(doomed)

    def close(self) -> None:
        for flight in self._flights():
            flight.cancel()

    def _note_variant(self, ask: Ask, metadata: Metadata) -> None:
        if metadata.vary and metadata.storable and not ask.fill:
            self._variants[ask.resource.origin.url] = {
                name: value
                for name, value in metadata.vary
                if value is not None and name not in _PERSONAL | CONDITIONS
            }

    def _flights(self) -> list[Flight]:
        return [flight for sharing in self._parts.flights.values() for flight in sharing]

    def _first_hop(self, ask: Ask) -> Hop:
        role, key = self._role, ask.resource.key
        if role.lone or (ask.peer and role.gateway):
            return Hop.ORIGIN
        manifest = not ask.listed and (key in self._parts.catalogue or named_like_manifest(key))
        if ask.peer or manifest or ask.method != "GET":
            return Hop.ORIGIN if role.hub else Hop.HUB
        return Hop.SERVICE

    async def _held(self, ask: Ask) -> Held | None:
        """The stored answer, fresh or not, with its files checked."""
        store = self._parts.store
        stored = store.find(ask.resource.key, ask.headers)
        if stored is None or ask.method not in ("GET", "HEAD"):
            return None
        metadata = stored.metadata
        span = selected_span(ask, metadata)
        if not span or ask.method == "HEAD" or metadata.precondition_status(ask.headers):
            return Held(stored, metadata, [])
        return await self._checked(stored, metadata, stored.cover(*span))

    async def _checked(
        self, stored: Stored, metadata: Metadata, pieces: list[Piece] | None
    ) -> Held | None:
        for piece in pieces or ():
            if not await self._parts.store.check(piece):
                return None
        if pieces is None or not all(piece.held for piece in pieces):
            return None
        return Held(stored, metadata, pieces)

    def _joinable(self, ask: Ask, first: Hop) -> Flight | None:
        """A flight that starts no further from the origin than this request would."""
        flights = self._parts.flights.get(ask.resource.key, ())
        for flight in sorted(flights, key=lambda flight: -flight.first.value):
            if flight.first.value >= first.value and flight.may_serve(ask):
                return flight
        return None

    def _launch(self, ask: Ask, first: Hop, held: Held | None) -> Flight:
        if ask.peer and not self._role.gateway and not held:
            raise Declined("absent")
        if ask.peer and ask.patient and self._parts.serving_viewers(Hop.ORIGIN):
            raise Declined("busy")
        if len(self._parts.flights) >= MAX_URLS_IN_FLIGHT:
            raise Refusal(503, "too many fetches are under way", b"Retry-After: 1\r\n")
        stale = held.stored if held and ask.method == "GET" else None
        return Flight(self._parts, ask, first, self._range_to_fetch(ask), stale)

    def _range_to_fetch(self, ask: Ask) -> ByteRange | None:
        """A request for part of a segment fetches all of the segment."""
        wanted = ask.byte_range
        if wanted is None or wanted == FROM_START:
            return None
        if named_like_manifest(ask.resource.key):
            return None
        if not (location := self._parts.catalogue.locate(ask.resource.key, wanted)):
            return wanted
        track, position, segment = location
        if segment.byte_range:
            inside = wanted.last is not None and wanted.last <= segment.byte_range[1]
            return ByteRange(*segment.byte_range) if inside and position is not None else wanted
        segments = track.rendition.segments
        long = segments and not 0 < segments.duration_s(position or 0) <= _SHORT_SEGMENT_S
        # Another edge asks for part of a segment to resume it, and has no time for the start.
        return wanted if long or ask.peer else None

    async def _await_answer(
        self, ask: Ask, arriving: Arriving, held: Held | None, own: bool
    ) -> Answer | None:
        """What the flight means for this request, or None to look again."""
        flight = arriving.flight
        spare = held is not None and held.metadata.usable_on_error(time.time())
        with suppress(TimeoutError):
            async with asyncio.timeout(STALE_AFTER_S if spare else None):
                await flight.ready.wait()
        failed = flight.outcome is Outcome.FAILED or not flight.ready.is_set()
        if held and spare and (failed or flight.status in _ORIGIN_DOWN):
            self._parts.metrics.stale_replies += 1
            return await self._again(held, held.metadata, "fwd=stale; detail=origin-down")
        if failed:
            raise Refusal(504 if held else flight.failure.status, str(flight.failure))
        if flight.outcome is Outcome.UNCHANGED and held and held.stored is flight.stale:
            shared = flight.metadata.storable and "no-cache" not in flight.metadata.directives()
            if own or shared:
                return await self._again(held, flight.metadata, "fwd=stale; fwd-status=304")
        if flight.outcome is Outcome.BODY:
            return arriving if own or flight.shares_with(ask) else None
        return arriving if own and flight.outcome is Outcome.OTHER else None

    async def _again(self, held: Held, metadata: Metadata, cache_status: str) -> Held | None:
        """`held` once more, unless it was evicted or purged during the wait."""
        if not held.stored.pieces:
            return None
        if again := await self._checked(held.stored, metadata, held.pieces):
            again.cache_status = cache_status
        return again


def _forward_status(ask: Ask, held: Held | None, collapsed: bool) -> str:
    reason = "stale" if held else "miss" if ask.method in ("GET", "HEAD") else "method"
    return f"fwd={reason}; collapsed" if collapsed else f"fwd={reason}"
