"""One body's journey from upstream: falling back between sources, and resuming when cut."""

import asyncio
import logging
import time
import zlib
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, suppress
from dataclasses import replace

from hubcache.edge.fetch.upstream import (
    CONNECT_ERRORS,
    DECLINED_HEADER,
    HEAD_TIMEOUT_S,
    NETWORK_ERRORS,
    CacheRequest,
    Hop,
    Upstream,
    UpstreamReply,
)
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import SAFE_METHODS, ByteRange, by_name, parse_content_range
from hubcache.edge.http.storing import directives_of
from hubcache.edge.video.manifests import MAX_BYTES
from hubcache.telemetry._edge_metrics import EdgeMetrics

CRAWL_S = 3.0
CRAWL_BYTES_PER_S = 16_000

_FRUITLESS_RESUMES = 3
_MAX_RESUMES = 100
_OF_THE_ENCODING = ("content-encoding", "content-length", "content-md5", "content-digest")
_RETRY_PAUSE_S = 0.1

log = logging.getLogger(__name__)


class GoDirect(Exception):
    """No other edge will serve this, so it is for the origin."""


class Busy(Exception):
    """A patient fill should ask again later."""


class UpstreamError(Exception):
    """The origin cannot be reached, or the rest of a body cannot be had."""

    def __init__(self, reason: str, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.timed_out = timed_out


def length_of(reply: UpstreamReply) -> int | None:
    length = reply.headers.get("content-length", "")
    return int(length) if length.strip().isdecimal() else None


def extent(reply: UpstreamReply) -> tuple[int, int | None, int | None] | None:
    """Where a reply's body starts and stops in the object, and the object's size.
    None if it is not a plain run of the object's bytes."""
    length = length_of(reply)
    if reply.status == 200:
        return 0, length, length
    if reply.status == 206 and (
        sent := parse_content_range(reply.headers.get("content-range", ""))
    ):
        (start, stop), size = sent
        # With neither a size nor a length, the range's end is only a bound (RFC 8673).
        exact = length == stop - start or (length is None and size is not None)
        return (start, stop, size) if exact else None
    return None


class Transfer:
    """Tries the sources of one body in turn, and gives its bytes as a single stream."""

    def __init__(
        self, upstream: Upstream, ask: CacheRequest, first: Hop, metrics: EdgeMetrics
    ) -> None:
        self._upstream = upstream
        self._ask = ask
        self._first = first
        self._metrics = metrics
        self._reply: UpstreamReply | None = None
        self._inflated: bytes | None = None

    def close(self) -> None:
        if self._reply:
            self._reply.response.close()
            self._reply = None

    async def open(self, headers: dict[str, str]) -> UpstreamReply:
        """The first usable reply. Only a transfer that starts at the origin goes there now,
        so that all of an edge's requests to the origin can be shared. Where `headers` accept
        gzip, the reply is still given in the identity encoding."""
        reply = await self._open(headers)
        packed = reply.headers.get("content-encoding", "").lower() in ("gzip", "x-gzip")
        if "accept-encoding" not in headers or not packed or reply.status == 304:
            return reply
        if reply.status == 200 and "no-transform" not in directives_of(reply.headers):
            self._inflated = await self._inflate()
        elif reply.hop is not Hop.ORIGIN:
            return reply  # an edge compresses neither, so this is all that the origin offers
        if self._inflated is None:
            return await self._open(headers | {"accept-encoding": "identity"})
        fields = [
            (name, _weak(value) if name.lower() == "etag" and reply.hop is Hop.ORIGIN else value)
            for name, value in reply.fields
            if name.lower() not in _OF_THE_ENCODING
        ]
        reply.fields = [*fields, ("Content-Length", str(len(self._inflated)))]
        reply.headers = by_name(reply.fields)
        return reply

    async def _inflate(self) -> bytes | None:
        """None where the body is cut, damaged or over the limit."""
        inflater, text = zlib.decompressobj(zlib.MAX_WBITS | 16), bytearray()
        with suppress(UpstreamError, zlib.error):
            async with aclosing(self.body(None, 0, None)) as chunks:
                async for chunk in chunks:
                    text += inflater.decompress(chunk, MAX_BYTES + 1 - len(text))
                    if len(text) > MAX_BYTES or inflater.unused_data:
                        return None
            return bytes(text) if inflater.eof else None
        return None

    async def _open(self, headers: dict[str, str]) -> UpstreamReply:
        if self._first is Hop.ORIGIN:
            return await self._from_origin(headers)
        for hop in self._edge_hops():
            if reply := await self._from_edge(hop, headers):
                return reply
        raise GoDirect

    async def body(
        self, metadata: Metadata | None, start: int, stop: int | None
    ) -> AsyncGenerator[bytes, None]:
        """The open reply's body. With `metadata`, a cut is resumed. Raises UpstreamError."""
        if self._inflated is not None:
            yield self._inflated
            return
        offset = at = start
        crc = replayed_crc = fruitless = 0
        for _ in range(_MAX_RESUMES):
            assert self._reply
            reply, before, began = self._reply, offset, time.monotonic()
            _allow_for_origin(reply, metadata)
            try:
                async for chunk in reply.response.content.iter_any():
                    if reply.hop is Hop.ORIGIN:
                        self._metrics.origin_bytes += len(chunk)
                    _retire_if_crawling(reply, offset - before, time.monotonic() - began)
                    known, at = max(0, offset - at), at + len(chunk)
                    if known and metadata and not metadata.validator:
                        replayed_crc = zlib.crc32(chunk[:known], replayed_crc)
                        if at >= offset and replayed_crc != crc:
                            raise UpstreamError("the object changed while it was being fetched")
                    if chunk := chunk[known : None if stop is None else known + stop - offset]:
                        offset += len(chunk)
                        if metadata and not metadata.validator:
                            crc = zlib.crc32(chunk, crc)
                        yield chunk
                    if offset == stop:
                        return
                if (stop is None and at >= offset and _runs_to_end(reply)) or offset == stop:
                    return
            except NETWORK_ERRORS as error:
                log.debug("%s was cut at byte %d: %r", self._ask.resource.key, offset, error)
            self._count_failure(reply.hop, "truncated")
            fruitless = 0 if offset > before else fruitless + 1
            if metadata is None or fruitless >= _FRUITLESS_RESUMES:
                break
            await asyncio.sleep(_RETRY_PAUSE_S * fruitless)
            # With no validator, the only proof of the same version is the same bytes again.
            wanted = offset if metadata.validator else start
            at, replayed_crc = await self._resume(metadata, wanted, stop, fruitless > 0), 0
            self._metrics.resumes += 1
        raise UpstreamError("the reply was cut short")

    async def _resume(self, metadata: Metadata, start: int, stop: int | None, wary: bool) -> int:
        """Open a reply of the same version that holds `start`, and return its first offset."""
        headers = {}
        if start or stop != metadata.size or metadata.open_ended:
            headers["range"] = ByteRange(start, None if stop is None else stop - 1).header()
            if metadata.validator:
                headers["if-range"] = metadata.validator

        def first_offset(reply: UpstreamReply | None) -> int | None:
            if reply is None or not (found := extent(reply)):
                return None
            at, _, size = found
            same = reply.headers.get("etag") == metadata.etag
            same &= metadata.open_ended or metadata.size in (None, size)
            same &= bool(metadata.etag) or reply.headers.get("last-modified") == metadata.modified
            return at if same and (at <= start if metadata.validator else at == start) else None

        for hop in self._edge_hops(steer=not wary):
            if (at := first_offset(await self._from_edge(hop, headers))) is not None:
                return at
        if (at := first_offset(await self._from_origin(headers))) is None:
            raise UpstreamError("the object changed while it was being fetched")
        return at

    def _edge_hops(self, steer: bool = True) -> Iterator[Hop]:
        """The edges to try. `_from_edge` may cut the list short by changing `_first`."""
        if self._first is Hop.SERVICE and steer:
            yield Hop.SERVICE
        if self._first is not Hop.ORIGIN and not self._upstream.is_hub:
            yield Hop.HUB

    async def _from_edge(self, hop: Hop, headers: dict[str, str]) -> UpstreamReply | None:
        self.close()
        for last_try in (False, True):
            try:
                self._reply = reply = await self._upstream.request(hop, self._ask, headers)
                break
            except NETWORK_ERRORS as error:
                log.debug("%s: no reply from the %s: %r", self._ask.resource.key, hop.name, error)
                self._count_failure(hop, "unreachable")
                if self._ask.method not in SAFE_METHODS and not isinstance(error, CONNECT_ERRORS):
                    raise UpstreamError("the hub did not answer") from None
                # A reset is what a moved rule looks like, and the next connection will work.
                # The hub gets a second try after silence too, since links heal meanwhile.
                silent = isinstance(error, TimeoutError)
                if last_try or (hop is Hop.SERVICE and silent):
                    return None
        declined = reply.headers.get(DECLINED_HEADER)
        if declined == "busy":
            raise Busy
        if declined == "mirror":
            self._first = Hop.ORIGIN
        # A gateway whose own backhaul is down is no reason to give up on the hub's.
        elsewhere = hop is Hop.SERVICE and reply.site != self._upstream.hub_site
        return None if declined or (elsewhere and reply.status in (502, 504)) else reply

    async def _from_origin(self, headers: dict[str, str]) -> UpstreamReply:
        self.close()
        try:
            self._reply = await self._upstream.request(Hop.ORIGIN, self._ask, headers)
        except NETWORK_ERRORS as error:
            self._count_failure(Hop.ORIGIN, "unreachable")
            self._upstream.warn_unreachable(self._ask.resource.origin, error)
            raise UpstreamError(
                "the origin did not answer", isinstance(error, TimeoutError)
            ) from None
        if self._reply.status == 204:  # it needs no length to show where it ends
            self._reply.receipt = replace(self._reply.receipt, complete=True)
        if self._reply.status >= 500:
            self._count_failure(Hop.ORIGIN, "status")
        return self._reply

    def _count_failure(self, hop: Hop, reason: str) -> None:
        if hop is Hop.ORIGIN:
            self._metrics.origin_errors[reason] += 1
        else:
            self._metrics.peer_errors += 1


def _allow_for_origin(reply: UpstreamReply, metadata: Metadata | None) -> None:
    """An edge that is relaying from the origin is silent whenever that is, so it gets as long.
    A steered path is still given up early where the hub can go on with the same fetch."""
    connection = reply.response.connection
    if reply.hop is Hop.ORIGIN or reply.source != "origin" or not connection:
        return
    rejoins = metadata and metadata.storable and metadata.expires > time.time() + HEAD_TIMEOUT_S
    if connection.protocol is not None and (reply.hop is Hop.HUB or not rejoins):
        connection.protocol.read_timeout = HEAD_TIMEOUT_S + 5
        connection.protocol.start_timeout()


def _retire_if_crawling(reply: UpstreamReply, received: int, seconds: float) -> None:
    """A connection keeps the pace that it learned in a fade long after the link has healed, so
    the next segment is better off on a new one."""
    crawling = seconds > CRAWL_S and received < seconds * CRAWL_BYTES_PER_S
    if crawling and (connection := reply.response.connection) and connection.protocol is not None:
        connection.protocol.force_close()


def _weak(etag: str) -> str:
    return etag if etag.startswith("W/") else f"W/{etag}"


def _runs_to_end(reply: UpstreamReply) -> bool:
    found = extent(reply)
    return found is None or found[1] == found[2]
