"""One fetch from upstream, shared by everyone who wants its bytes, and stored as it arrives."""

import asyncio
import logging
import sys
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from urllib.parse import urljoin

from hubcache._messages import Source
from hubcache.edge.fetch.grants import Grants
from hubcache.edge.fetch.inspection import Inspection
from hubcache.edge.fetch.outages import Outages
from hubcache.edge.fetch.slices import as_slice
from hubcache.edge.fetch.small_replies import MAX_BODY_BYTES, SmallReplies, is_preflight
from hubcache.edge.fetch.transfer import Busy, GoDirect, Transfer, UpstreamError, extent, length_of
from hubcache.edge.fetch.upstream import (
    FILL_HEADER,
    VIDEO_HEADER,
    CacheRequest,
    Hop,
    Upstream,
    UpstreamReply,
)
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.origins import resource_at
from hubcache.edge.http.protocol import FROM_START, SAFE_METHODS, ByteRange, HttpError, Span
from hubcache.edge.storage.recent_bodies import Passed, RecentBodies
from hubcache.edge.storage.spool import WINDOW_BYTES, Cursor, Spool
from hubcache.edge.storage.store import Store, Stored
from hubcache.edge.video.catalogue import Catalogue
from hubcache.edge.video.inventory import Inventory
from hubcache.edge.video.manifests import named_like_manifest
from hubcache.edge.video.slicing import is_slice_unit
from hubcache.telemetry._edge_metrics import EdgeMetrics

FILL_PATIENCE_S = 1.0
"""The longest that a fill's segment waits for viewers' fetches to leave the link."""

_FILL_POLL_S = 0.1
_FINISH_UNREAD_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


class FetchState(Enum):
    """What a fetch has come to, once upstream has answered or failed to."""

    BODY = auto()
    """A run of the object's bytes."""
    OTHER = auto()
    """Any other reply. It is passed on as it is."""
    UNCHANGED = auto()
    """The stale copy is still good."""
    GO_DIRECT = auto()
    AGAIN = auto()
    FAILED = auto()


@dataclass(frozen=True)
class EdgeContext:
    """What a fetch works with."""

    upstream: Upstream
    store: Store
    inventory: Inventory
    catalogue: Catalogue
    recent_bodies: RecentBodies
    metrics: EdgeMetrics
    fetches: dict[str, list["SharedFetch"]]
    outages: Outages = field(default_factory=Outages)
    grants: Grants = field(default_factory=Grants)
    small_replies: "SmallReplies[SharedFetch]" = field(default_factory=SmallReplies)

    def invalidate(self, key: str) -> None:
        """Forget an object that has been written to."""
        for fetch in self.fetches.get(key, ()):
            fetch.purged = True
        self.recent_bodies.take(lambda passed: passed.key == key)
        self.small_replies.forget(key)
        for stored in self.store.variants(key)[:]:
            self.store.drop(stored, "replaced")

    def serving_viewers(self, first: Hop | None = None) -> bool:
        """Whether a viewer is waiting on upstream, or on fetches that start at one hop."""
        return any(
            not fetch.background and first in (None, fetch.first)
            for sharing in self.fetches.values()
            for fetch in sharing
        )


def ask_selects(ask: CacheRequest, metadata: Metadata) -> bool:
    return metadata.selected_by(ask.headers) and not (metadata.tokenless and ask.resource.secrets)


class SharedFetch:
    """Collapsed forwarding: later requests for the same bytes read from this one's spool."""

    metadata: Metadata
    """Known once `ready` is set, for the outcomes that have a reply."""

    def __init__(
        self,
        context: EdgeContext,
        ask: CacheRequest,
        first: Hop,
        wanted: ByteRange | None,
        stale: Stored | None,
    ) -> None:
        self.ask = ask
        self.first = first
        self.stale = stale
        self.background = ask.fill
        self.purged = False
        self.sliced = False
        """The body is part of a large file, whose other parts can be asked for."""
        self.ready = asyncio.Event()
        self.state = FetchState.AGAIN
        self.failure = HttpError(502, "the fetch was given up")
        self.status = 0
        self.headers: dict[str, str] = {}
        self.personal = b""
        """The header lines that only the one who asked may be sent."""
        self.source: Source = "origin"
        self.site = ""
        self.stop: int | None = None
        self.spool = Spool(context.store)
        self._context = context
        self._wanted = wanted
        self._promoted = asyncio.Event()
        self._ended = False
        self._transfer = Transfer(context.upstream, ask, first, context.metrics)
        context.fetches.setdefault(ask.resource.key, []).append(self)
        self._task = asyncio.create_task(self._run())
        self._task.add_done_callback(lambda _: self._end(complete=False))

    def may_serve(self, ask: CacheRequest) -> bool:
        """Whether `ask` should wait for this rather than fetch by itself."""
        if self.purged or self.ask.method != "GET":
            return False
        if self.ready.is_set():
            fresh = self.state is FetchState.BODY and self.metadata.current_for(
                ask.headers, time.time()
            )
            return fresh and self.shares_with(ask)
        own, other = self._wanted or FROM_START, ask.byte_range or FROM_START
        if own == other:
            return True
        if own.first is None or other.first is None:
            return False
        inside = own.last is None or (other.last is not None and other.last <= own.last)
        return inside and 0 <= other.first - own.first <= WINDOW_BYTES

    def shares_with(self, ask: CacheRequest) -> bool:
        """Whether the body, which was fetched for another, answers `ask` too."""
        metadata = self.metadata
        if not metadata.storable or not ask_selects(ask, metadata):
            return False
        if not metadata.serves_waiters():
            return False
        if self.state is FetchState.OTHER:
            return SmallReplies.alike(self.ask, ask) and self.spool.has(0)
        if not metadata.size_settles(ask.byte_range):
            return False
        start, stop = 0, metadata.size
        if ask.byte_range and metadata.size is not None:
            start, stop = ask.byte_range.within(metadata.size) or (start, stop)
        reaches = self.stop is None or (stop is not None and stop <= self.stop)
        if self.sliced and not ask.fill:  # its reader asks for the rest
            reaches = start < (self.stop or 0)
        return reaches and self.spool.has(start) and start <= self.spool.end + WINDOW_BYTES

    def join(self, ask: CacheRequest) -> Cursor:
        if not ask.fill:
            self.background = False
            self._promoted.set()
        cursor = Cursor()
        self.spool.cursors.add(cursor)
        return cursor

    def leave(self, cursor: Cursor) -> None:
        self.spool.leave(cursor)
        if self._unwanted():
            self.cancel()

    def cancel(self) -> None:
        self._task.cancel()
        self._end(complete=False)

    def keep_if_wanted(self) -> None:
        if self.state is not FetchState.BODY or self._ended or self.purged:
            return
        keeps = self._context.inventory.keeps(self.ask.resource.key, self.ask.unit_key)
        if keeps and self.metadata.storable:
            self.spool.store_from_start((self.stop or self.spool.end) - self.spool.start)

    def _unwanted(self) -> bool:
        if self.spool.cursors or self._ended:
            return False
        if self.background or not self.ready.is_set():
            return self.background
        # The end of a segment is worth having for the next viewer. The rest of a film is not.
        left = (self.stop or 2 * self.spool.end) - self.spool.end
        return not self.spool.draft or left > _FINISH_UNREAD_BYTES

    async def _run(self) -> None:
        try:
            reply = await self._open()
            self.status, self.headers = reply.status, reply.headers
            self.source, self.site = reply.source, reply.site
            if reply.status < 500 and (reply.source == "origin" or reply.status == 304):
                self._context.outages.note_reply(self.ask.resource.origin)
            seen = Inspection(self.ask, reply, self._context.catalogue, self._context.metrics)
            self.personal = seen.personal
            if reply.status == 304 and self.stale and self.ask.method == "GET":
                self._refresh(self.stale, reply, seen)
            elif self.ask.method == "GET" and (found := extent(reply)) and self._as_asked(*found):
                await self._receive_object(reply, seen, *found)
            else:
                await self._receive_other(reply, seen)
        except GoDirect:
            self.state = FetchState.GO_DIRECT
        except UpstreamError as error:
            log.debug("%s: %s", self.ask.resource.key, error)
            if not self.ready.is_set():
                self.state = FetchState.FAILED
                self.failure = HttpError(504 if error.timed_out else 502, str(error))
        except Exception:
            log.exception("fetching %s failed", self.ask.resource.key)
            if not self.ready.is_set():
                self.state = FetchState.FAILED
        finally:
            self._end(complete=False)

    async def _open(self) -> UpstreamReply:
        headers = self.stale.metadata.conditions() if self.stale else {}
        if self._wanted:
            headers["range"] = self._wanted.header()
        elif self.ask.method == "GET" and self._expects_manifest():
            headers["accept-encoding"] = "gzip"
        deadline = time.monotonic() + (FILL_PATIENCE_S if self.ask.patient else 0)
        while self.background and time.monotonic() < deadline:
            if not self._context.serving_viewers():
                with suppress(Busy):
                    return await self._transfer.open(headers | self._fill_header("patient"))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._promoted.wait(), _FILL_POLL_S)
        return await self._transfer.open(headers | self._fill_header("due"))

    def _expects_manifest(self) -> bool:
        key = self.ask.resource.key
        return not self.ask.listed and (named_like_manifest(key) or key in self._context.catalogue)

    def _fill_header(self, value: str) -> dict[str, str]:
        return {FILL_HEADER: value} if self.background and self.first is not Hop.ORIGIN else {}

    def _as_asked(self, start: int, stop: int | None, size: int | None) -> bool:
        """A 206 that lacks the first byte wanted can only be passed on for the client to judge."""
        if self.status != 206 or stop is None:
            return True
        span = (self._wanted or FROM_START).within(size or stop)
        return span is not None and start <= span[0] < stop

    def _refresh(self, stale: Stored, reply: UpstreamReply, seen: Inspection) -> None:
        old = stale.metadata
        if reply.headers.get("etag", old.etag or "").lstrip("W/") != (old.etag or "").lstrip("W/"):
            self._context.store.drop(stale, "replaced")
            return
        self.metadata = seen.revalidate(old)
        if self.metadata.storable:
            stale.metadata = self.metadata
        self.state = FetchState.UNCHANGED

    async def _receive_other(self, reply: UpstreamReply, seen: Inspection) -> None:
        ask, status = self.ask, reply.status
        if ask.method not in SAFE_METHODS and status < 400:
            self._invalidate(reply)
        bodiless = ask.method == "HEAD" or status in (204, 304) or status < 200
        self.stop = 0 if bodiless else length_of(reply)
        self.metadata = seen.describe(None, "object", status)
        reusable = ask.method == "GET" or (is_preflight(ask) and status < 300)
        if not reusable or (self.stop or 0) > MAX_BODY_BYTES:
            self.metadata = self.metadata.refused("status")
        moved = status < 400 and self.metadata.storable
        if self.stale and ask.method == "GET" and (moved or status in (404, 410)):
            self._context.store.drop(self.stale, "replaced")
        self.state = FetchState.OTHER
        async with aclosing(self._transfer.body(None, 0, self.stop)) as chunks:
            await self._relay([], chunks)

    def _invalidate(self, reply: UpstreamReply) -> None:
        """A write outdates its URL, and those that the reply names at the same origin."""
        resource, origin = self.ask.resource, self.ask.resource.origin
        self._context.invalidate(resource.key)
        for name in reply.headers.keys() & {"location", "content-location"}:
            with suppress(ValueError):
                url = urljoin(resource.url, reply.headers[name]).partition("#")[0]
                for base in filter(None, (origin.url, origin.upstream)):
                    if url.startswith(base + "/"):
                        self._context.invalidate(resource_at(origin, url[len(base) :]).key)

    async def _receive_object(
        self, reply: UpstreamReply, seen: Inspection, start: int, stop: int | None, size: int | None
    ) -> None:
        ask, context = self.ask, self._context
        listed = (ask.listed and not is_slice_unit(ask.unit_key)) or VIDEO_HEADER in reply.headers
        metadata = seen.describe(size, "segment" if listed else "object")
        if reply.status == 206 and (size is None or ask.live):
            metadata = replace(metadata, size=size or stop, growing=True, open_ended=size is None)
        async with aclosing(self._transfer.body(metadata, start, stop)) as chunks:
            if not listed:
                whole = start == 0 and stop == size
                metadata = await seen.read_text(metadata, chunks, whole)
                stop = metadata.size if whole else stop
            slicing = context.catalogue.slicing
            if part := as_slice(slicing, ask, self._wanted, reply, metadata, (start, stop)):
                (metadata, stop), self.sliced = part, True
            context.grants.learn(ask, metadata)
            context.small_replies.replaced(ask)
            self.metadata, self.stop, self.state = metadata, stop, FetchState.BODY
            self._drop_older_versions((start, sys.maxsize if stop is None else stop))
            self.spool.prepare(start, stop, bool(metadata.validator) and stop is not None)
            self.keep_if_wanted()
            await self._relay(seen.early, chunks)

    def _drop_older_versions(self, span: Span) -> None:
        store, new = self._context.store, self.metadata
        for held in store.variants(self.ask.resource.key)[:] if new.storable else ():
            # Slices are joined in every reply, so two versions of them cannot both stay.
            clashes = self.sliced and not held.metadata.same_version(new)
            if held.metadata.selected_by(self.ask.headers) and (
                clashes or held.outdated_by(new, span)
            ):
                store.drop(held, "replaced")

    async def _relay(self, early: list[bytes], chunks: AsyncGenerator[bytes, None]) -> None:
        self.ready.set()
        if self.ask.method == "GET" and self.metadata.refusal:
            self._context.metrics.uncached[self.metadata.refusal] += 1
        spool = self.spool
        early.reverse()
        # Storing comes before any reader wakes to the last byte, so its next request is a hit.
        while spool.end != self.stop:
            await spool.make_way()
            if self._unwanted() or (self.background and not spool.draft and self._only_watched()):
                return
            if not (chunk := early.pop() if early else await anext(chunks, b"")):
                break
            spool.append(chunk if self.stop is None else chunk[: self.stop - spool.end])
        self._keep()
        self._end(complete=True)

    def _only_watched(self) -> bool:
        return all(cursor.offset is None for cursor in self.spool.cursors)

    def _keep(self) -> None:
        ask, spool, context = self.ask, self.spool, self._context
        if self.state is not FetchState.BODY:
            if self.metadata.storable and not self.purged and spool.end <= MAX_BODY_BYTES:
                context.small_replies.add(ask, self)
            return
        key = ask.resource.key
        if self.metadata.size is None:
            self.metadata = replace(self.metadata, size=spool.end)
        if ask.listed and (location := context.catalogue.locate(key, self._wanted)):
            context.catalogue.saw(location, key, self.metadata.size or 0)
        if ask.fill and not ask.peer:
            context.metrics.fill_bytes += spool.end - spool.start
        if self.purged or not self.metadata.storable:
            return
        if spool.draft:
            draft, spool.draft = spool.draft, None
            unused = self.background and not ask.peer
            context.store.commit(draft, key, self.metadata, spool.start, fill=unused)
            return
        if context.store.capacity and context.inventory.keeps(key, ask.unit_key):
            context.metrics.uncached["no_room"] += 1
        if spool.all_in_memory and self.metadata.kind != "manifest":
            context.recent_bodies.add(
                Passed(key, ask.unit_key, self.metadata, spool.start, spool.body())
            )

    def _end(self, complete: bool) -> None:
        if self._ended:
            return
        self._ended = True
        fetches, key = self._context.fetches, self.ask.resource.key
        fetches[key].remove(self)
        if not fetches[key]:
            del fetches[key]
        self._transfer.close()
        self.spool.finish(complete)
        self.ready.set()
