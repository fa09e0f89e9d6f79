"""Finds an answer: in the store, in a fetch already under way, or in a new one.

Edges cannot deadlock. A fetch that dials a service address may wait on any edge, so another edge's
request never joins one. It joins only fetches to the hub, which wait on fetches to the origin.
"""

import asyncio
import time
from contextlib import closing, suppress
from contextvars import Context
from dataclasses import dataclass, replace

from hubcache.edge.fetch.grants import Grant
from hubcache.edge.fetch.shared_fetch import EdgeContext, FetchState, SharedFetch, ask_selects
from hubcache.edge.fetch.upstream import CONDITIONS, CacheRequest, Hop
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import FROM_START, ByteRange, HttpError, Span, parse_directives
from hubcache.edge.storage.spool import Cursor
from hubcache.edge.storage.store import Piece, Stored
from hubcache.edge.video.manifests import named_like_manifest
from hubcache.topologies._settings import Origin

RELAY_WAIT_S = 2.0
STALE_AFTER_S = 3.0
"""How long a request that has a stale copy to fall back on waits for upstream."""
MAX_URLS_IN_FLIGHT = 4_096

_MAX_ROUNDS = 8
_SHARED_ROUNDS = 2
_SHORT_SEGMENT_S = 30
_PERSONAL = frozenset({"authorization", "cookie"})
_REPLIED = (FetchState.BODY, FetchState.OTHER)
_WANTS_FRESH = frozenset({"no-cache", "max-age", "min-fresh", "only-if-cached"})
_SERVED_STALE = "fwd=stale; detail=origin-down"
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
class StoredResponse:
    """An answer from the store. It has no pieces where the request needs no body."""

    stored: Stored
    metadata: Metadata
    pieces: list[Piece]
    cache_status: str = "hit"
    personal: bytes = b""
    """Header lines for this request alone."""

    def close(self) -> None:
        pass


@dataclass(slots=True)
class StreamingResponse:
    """An answer from upstream. It must be closed."""

    fetch: SharedFetch
    cursor: Cursor
    cache_status: str
    personal: bytes = b""
    """Header lines for this request alone."""
    grant: Grant | None = None
    """Where the fetch was made for another page, the CORS headers for this one."""
    arrived: int | None = None
    """How much had come of a body of unstated length, once that held this request's range."""

    @property
    def metadata(self) -> Metadata:
        metadata = self.grant.applied_to(self.fetch.metadata) if self.grant else self.fetch.metadata
        if self.arrived and metadata.size is None:
            return replace(metadata, size=self.arrived, growing=True, open_ended=True)
        return metadata

    def close(self) -> None:
        self.fetch.leave(self.cursor)


Answer = StoredResponse | StreamingResponse


def selected_span(ask: CacheRequest, metadata: Metadata) -> Span | None:
    """The bytes of an object of known size that `ask` gets, or None if its range misses them."""
    size = metadata.size or 0
    if ask.byte_range and metadata.range_applies(ask.headers):
        return ask.byte_range.within(size)
    return 0, size


class Cache:
    """Decides whether a request is served from the store, joins a fetch or starts one."""

    def __init__(self, context: EdgeContext, role: Role) -> None:
        self.merge_misses = True
        self._context = context
        self._role = role
        self._variants: dict[str, dict[str, str]] = {}
        self._refreshing: dict[Stored, asyncio.Task[None]] = {}

    async def obtain(self, ask: CacheRequest) -> Answer:
        """Raises HttpError where there is no answer to be had, and Declined to another edge."""
        answer = await self._find(ask)
        try:
            if not answer.metadata.suits_page(ask.headers):
                await self._fit_to_page(ask, answer)
            if isinstance(answer, StreamingResponse) and ask.byte_range:
                await _await_range(ask, ask.byte_range, answer)
        except BaseException:
            answer.close()
            raise
        self._note_variant(ask, answer.metadata)
        return answer

    async def _fit_to_page(self, ask: CacheRequest, answer: Answer) -> None:
        """Give a copy that was fetched for another page, or for none, this one's CORS headers."""
        context, role = self._context, self._role
        hop = Hop.ORIGIN if role.lone or role.hub or role.gateway else Hop.HUB
        grant = await context.grants.obtain(ask, hop, context.upstream, context.metrics)
        if isinstance(answer, StreamingResponse):
            answer.grant = grant
            return
        current = answer.stored.metadata is answer.metadata
        answer.metadata = grant.applied_to(answer.metadata)
        if current and grant.known:
            answer.stored.metadata = answer.metadata  # so that the page's next hit is a plain one

    def _excuse_for_stale(self, ask: CacheRequest, metadata: Metadata) -> str | None:
        """Why an expired copy may answer at once, as `Cache-Status` puts it."""
        asked, now = parse_directives(ask.headers.get("cache-control", "")), time.time()
        insists = not _WANTS_FRESH.isdisjoint(asked) or "no-cache" in ask.headers.get("pragma", "")
        if insists or now < metadata.expires:
            return None
        if metadata.usable_while_revalidating(now):
            return "hit; detail=revalidating"
        if self._context.outages.is_silent(ask.resource.origin) and metadata.usable_on_error(now):
            self._context.metrics.stale_replies += 1
            return _SERVED_STALE
        return None

    def _refresh_behind(self, ask: CacheRequest, stored: Stored) -> None:
        async def refresh() -> None:
            headers = {name: v for name, v in ask.headers.items() if name not in CONDITIONS}
            with (
                suppress(HttpError, Declined),
                closing(await self._find(replace(ask, headers=headers), behind=True)) as answer,
            ):
                if isinstance(answer, StreamingResponse):
                    answer.cursor.offset = None
                    if answer.fetch.spool.draft:
                        await answer.fetch.spool.wait_finished()

        if stored not in self._refreshing and ask.method == "GET":
            # In a context of its own, so that nothing of it reaches the client.
            self._refreshing[stored] = task = asyncio.create_task(refresh(), context=Context())
            task.add_done_callback(lambda _: self._refreshing.pop(stored))

    async def _find(self, ask: CacheRequest, behind: bool = False) -> Answer:
        """With `behind`, nobody waits for the answer, so an expired copy is no use."""
        first, shared_rounds = self._first_hop(ask), _SHARED_ROUNDS if self.merge_misses else 0
        for _ in range(_MAX_ROUNDS):
            held = await self._held(ask)
            if held and held.metadata.current_for(ask.headers, time.time()):
                return held
            if held and not behind and (excuse := self._excuse_for_stale(ask, held.metadata)):
                self._refresh_behind(ask, held.stored)
                return replace(held, cache_status=excuse)
            if not held and (kept := self._context.small_replies.find(ask, time.time())):
                return StreamingResponse(kept, kept.join(ask), "hit")
            if "only-if-cached" in parse_directives(ask.headers.get("cache-control", "")):
                raise HttpError(504, "there is no fresh copy in the cache")
            joined = self._joinable(ask, first) if shared_rounds and ask.method == "GET" else None
            fetch = joined or self._launch(ask, first, held)
            arriving = StreamingResponse(
                fetch, fetch.join(ask), _forward_status(ask, held, bool(joined))
            )
            answer = None
            try:
                answer = await self._await_answer(ask, arriving, held, own=not joined)
            finally:
                if answer is not arriving:
                    arriving.close()
            if answer:
                self._context.metrics.stale_replies += (
                    answer.cache_status == _SERVED_STALE and not behind
                )
                answer.personal = b"" if joined else fetch.personal
                return answer
            if fetch.state is FetchState.GO_DIRECT:
                first = Hop.ORIGIN
            elif fetch.state in _REPLIED and not fetch.metadata.storable:
                shared_rounds = 0
            elif joined:
                shared_rounds -= 1
        raise HttpError(502, "upstream gave no usable reply")

    def usual_variant(self, origin: Origin) -> dict[str, str]:
        """The headers by which players last selected among an origin's variants, and their page.
        A fill sends them too, so that its copy is the one that they will want."""
        return self._variants.get(origin.url, {})

    def keep_pinned(self) -> None:
        """Store what is passing, or has just passed, and has become wanted since."""
        pins = self._context.inventory.pins
        self._context.recent_bodies.store(lambda passed: pins(passed.key, passed.unit_key))
        for fetch in self._fetches():
            fetch.keep_if_wanted()

    def purge(self, prefix: str) -> int:
        """Delete every object whose key starts with `prefix`, and return how many there were."""
        for fetch in self._fetches():
            fetch.purged |= fetch.ask.resource.key.startswith(prefix)
        self._context.recent_bodies.take(lambda passed: passed.key.startswith(prefix))
        self._context.small_replies.purge(prefix)
        self._context.grants.clear()
        doomed = [stored for stored in self._context.store if stored.key.startswith(prefix)]
        for stored in doomed:
            self._context.store.drop(stored, "purged")
        return len(doomed)

    def close(self) -> None:
        for fetch in self._fetches():
            fetch.cancel()
        for task in self._refreshing.values():
            task.cancel()
        self._context.grants.close()

    def _note_variant(self, ask: CacheRequest, metadata: Metadata) -> None:
        if not metadata.storable or ask.fill or ask.method != "GET":
            return
        usual = self._variants.setdefault(ask.resource.origin.url, {})
        for name, value in metadata.vary:
            if value is not None and name not in _PERSONAL | CONDITIONS:
                usual[name] = ask.headers.get(name, value)
            elif name != "origin":
                usual.pop(name, None)
        if "origin" in ask.headers and "access-control-allow-origin" in metadata.headers():
            usual["origin"] = ask.headers["origin"]

    def _fetches(self) -> list[SharedFetch]:
        return [fetch for sharing in self._context.fetches.values() for fetch in sharing]

    def _first_hop(self, ask: CacheRequest) -> Hop:
        role, key = self._role, ask.resource.key
        if role.lone or (ask.peer and role.gateway):
            return Hop.ORIGIN
        manifest = not ask.listed and (key in self._context.catalogue or named_like_manifest(key))
        if (ask.peer and not self._relays(ask)) or manifest or ask.method != "GET":
            return Hop.ORIGIN if role.hub else Hop.HUB
        return Hop.SERVICE

    def _relays(self, ask: CacheRequest) -> bool:
        """Whether another edge asks for a unit that this one is getting, to share its fetch."""
        inventory = self._context.inventory
        return ask.peer and not self._role.gateway and inventory.is_arriving(ask.unit_key)

    async def _held(self, ask: CacheRequest) -> StoredResponse | None:
        """The stored answer, fresh or not, with its files checked."""
        if ask.method not in ("GET", "HEAD"):
            return None
        for stored in self._context.store.variants(ask.resource.key):
            metadata = stored.metadata
            if not ask_selects(ask, metadata):
                continue
            wanted = ask.byte_range if metadata.range_applies(ask.headers) else None
            if not metadata.size_settles(wanted):
                continue
            span = selected_span(ask, metadata)
            if not span or ask.method == "HEAD" or metadata.precondition_status(ask.headers):
                return StoredResponse(stored, metadata, [])
            if pieces := stored.cover(*span):
                return await self._checked(stored, metadata, pieces)
        return None

    async def _checked(
        self, stored: Stored, metadata: Metadata, pieces: list[Piece] | None
    ) -> StoredResponse | None:
        for piece in pieces or ():
            if not await self._context.store.check(piece):
                return None
        if pieces is None or not all(piece.held for piece in pieces):
            return None
        return StoredResponse(stored, metadata, pieces)

    def _joinable(self, ask: CacheRequest, first: Hop) -> SharedFetch | None:
        """A fetch that starts no further from the origin than this request would."""
        fetches = self._context.fetches.get(ask.resource.key, ())
        for fetch in sorted(fetches, key=lambda fetch: -fetch.first.value):
            if fetch.first.value >= first.value and fetch.may_serve(ask):
                return fetch
        return None

    def _launch(self, ask: CacheRequest, first: Hop, held: StoredResponse | None) -> SharedFetch:
        if ask.peer and not (self._role.gateway or held or self._relays(ask)):
            raise Declined("absent")
        if ask.peer and ask.patient and self._context.serving_viewers(Hop.ORIGIN):
            raise Declined("busy")
        if len(self._context.fetches) >= MAX_URLS_IN_FLIGHT:
            raise HttpError(503, "too many fetches are under way", b"Retry-After: 1\r\n")
        stale = held.stored if held and ask.method == "GET" else None
        return SharedFetch(self._context, ask, first, self._range_to_fetch(ask), stale)

    def _range_to_fetch(self, ask: CacheRequest) -> ByteRange | None:
        """A request for part of a segment fetches all of the segment."""
        wanted = ask.byte_range
        if wanted is None or wanted == FROM_START:
            return None
        if named_like_manifest(ask.resource.key):
            return None
        if not (location := self._context.catalogue.locate(ask.resource.key, wanted)):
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
        self, ask: CacheRequest, arriving: StreamingResponse, held: StoredResponse | None, own: bool
    ) -> Answer | None:
        """What the fetch means for this request, or None to look again."""
        fetch = arriving.fetch
        spare = held is not None and held.metadata.usable_on_error(time.time())
        # While rules change, two edges may each be sent to the other's fetch.
        circular = ask.peer and not own and fetch.first is Hop.SERVICE
        with suppress(TimeoutError):
            async with asyncio.timeout(
                STALE_AFTER_S if spare else RELAY_WAIT_S if circular else None
            ):
                await fetch.ready.wait()
        if circular and not (spare or fetch.ready.is_set()):
            raise Declined("absent")
        failed = fetch.state is FetchState.FAILED or not fetch.ready.is_set()
        if held and spare and (failed or fetch.status in _ORIGIN_DOWN):
            if not fetch.ready.is_set() or 504 in (fetch.status, fetch.failure.status):
                self._context.outages.note_silence(ask.resource.origin)
            return await self._again(held, held.metadata, _SERVED_STALE)
        if failed:
            raise HttpError(504 if held else fetch.failure.status, str(fetch.failure))
        if fetch.state is FetchState.UNCHANGED and held and held.stored is fetch.stale:
            shared = fetch.metadata.storable and fetch.metadata.serves_waiters()
            if own or shared:
                return await self._again(held, fetch.metadata, "fwd=stale; fwd-status=304")
        return arriving if fetch.state in _REPLIED and (own or fetch.shares_with(ask)) else None

    async def _again(
        self, held: StoredResponse, metadata: Metadata, cache_status: str
    ) -> StoredResponse | None:
        """`held` once more, unless it was evicted or purged during the wait."""
        if not held.stored.pieces:
            return None
        if again := await self._checked(held.stored, metadata, held.pieces):
            again.cache_status = cache_status
        return again


async def _await_range(ask: CacheRequest, wanted: ByteRange, answer: StreamingResponse) -> None:
    """A body of unstated length can answer a range once that has arrived, or once it has ended."""
    fetch = answer.fetch
    if fetch.state is not FetchState.BODY or fetch.metadata.size is not None:
        return
    # Those who want all the rest are better served by a 200 as it comes, if they can use one.
    if wanted == FROM_START or (ask.peer and wanted.last is None):
        return
    stop = None if wanted.first is None or wanted.last is None else wanted.last + 1
    if fetch.metadata.range_applies(ask.headers):
        await fetch.spool.wait_for(stop)
        answer.arrived = stop if stop and stop <= fetch.spool.end else None


def _forward_status(ask: CacheRequest, held: StoredResponse | None, collapsed: bool) -> str:
    reason = "stale" if held else "miss" if ask.method in ("GET", "HEAD") else "method"
    return f"fwd={reason}; collapsed" if collapsed else f"fwd={reason}"
