"""Turns an answer into the bytes of an HTTP reply."""

import asyncio
import gzip
import time
from dataclasses import replace
from time import monotonic
from urllib.parse import quote

from hubcache._messages import Source
from hubcache.edge.fetch.cache import (
    Answer,
    Cache,
    Declined,
    Role,
    StoredResponse,
    StreamingResponse,
    selected_span,
)
from hubcache.edge.fetch.grants import UNCACHED_HEADER
from hubcache.edge.fetch.reading import read_span
from hubcache.edge.fetch.shared_fetch import FetchState
from hubcache.edge.fetch.upstream import CONDITIONS, HIT_HEADER, UNIT_HEADER, CacheRequest
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import (
    ByteRange,
    HttpError,
    Request,
    Span,
    decode_fields,
    encode_fields,
    status_line,
)
from hubcache.edge.http.server import Connection, Rest
from hubcache.edge.storage.store import Piece, Store
from hubcache.edge.video.manifests import MAX_BYTES
from hubcache.telemetry._edge_metrics import HITS, Hit

CLOSE = b"Connection: close\r\n"

_OK = status_line(200)
_PARTIAL = status_line(206)
_LEAST_COMPRESSED_BYTES = 1_000
_INLINE_COMPRESS_BYTES = 64 * 1024
_BODY_FIELDS = (
    "content-type",
    "content-encoding",
    "content-language",
    "content-range",
    "accept-ranges",
)


class CutShort(OSError):
    """A body cannot be finished. Closing the connection tells the client so."""


def object_head(metadata: Metadata, span: Span, ranged: bool, now: float, notes: bytes) -> bytes:
    """The head of a 200 or a 206 for an object of known size."""
    start, stop = span
    age = max(0.0, now - metadata.generated_at)
    if not ranged:
        layout = b"%b%bAge: %d\r\nContent-Length: %d\r\n%b\r\n"
        return layout % (_OK, metadata.block, age, stop, notes)
    layout = b"%b%bAge: %d\r\nContent-Length: %d\r\nContent-Range: bytes %d-%d/%b\r\n%b\r\n"
    size = b"*" if metadata.open_ended else b"%d" % (metadata.size or 0)
    sizes = (stop - start, start, stop - 1, size)
    block = metadata.block
    if metadata.stray_range:
        block = encode_fields(f for f in decode_fields(block) if f[0].lower() != "content-range")
    return layout % (_PARTIAL, block, age, *sizes, notes)


def send_piece(
    connection: Connection, head: bytes, piece: Piece, body: bytes | int, span: Span
) -> Rest | None:
    """Send `span` of the object from what `Store.read` gave for the piece."""
    start, stop = span[0] - piece.start, span[1] - piece.start
    if isinstance(body, int):
        return connection.send_file(head, body, start, stop)
    return connection.send(
        head, body if stop - start == len(body) else memoryview(body)[start:stop]
    )


def source_notes(
    source: Source, site: str, cache_status: str | None, hit: Hit | None = None
) -> bytes:
    notes = f"Hubcache-Source: {source}; site={quote(site)}\r\n"
    if hit:  # on a line of its own, as edges read all that follows `site=` as the name
        notes += f"Hubcache-Hit: {hit}\r\n"
    return (
        notes + f"Cache-Status: hubcache; {cache_status}\r\n" if cache_status else notes
    ).encode()


def hit_of(answer: Answer) -> Hit | None:
    """None for a miss. The edge that holds the bytes decides, and the others pass its word on."""
    if isinstance(answer, StoredResponse):
        pinned = all(piece.pins for piece in answer.pieces or answer.stored.pieces)
        return "planned" if pinned else "opportunistic"
    if answer.cache_status == "hit":
        return "opportunistic"
    if answer.fetch.source == "origin":
        return None
    return next((hit for hit in HITS if hit == answer.fetch.headers.get(HIT_HEADER)), None)


class Replier:
    """Sends one answer to one client, honouring its range and its conditions."""

    def __init__(self, cache: Cache, store: Store, role: Role) -> None:
        self._cache = cache
        self._store = store
        self._role = role

    def source_of(self, ask: CacheRequest, answer: Answer) -> tuple[Source, str]:
        if isinstance(answer, StreamingResponse) and answer.cache_status != "hit":
            return answer.fetch.source, answer.fetch.site
        if not ask.peer:
            return "local", self._role.site
        return "hub" if self._role.hub else "peer", self._role.site

    async def send(
        self, request: Request, connection: Connection, ask: CacheRequest, answer: Answer
    ) -> int:
        """Send the whole reply, and return the length of its body. Raises OSError and HttpError."""
        metadata, now = answer.metadata, time.time()
        notes = source_notes(
            *self.source_of(ask, answer), None if ask.peer else answer.cache_status, hit_of(answer)
        )
        notes += answer.personal
        if ask.peer and metadata.refusal:
            notes += f"{UNCACHED_HEADER.title()}: {metadata.refusal}\r\n".encode()
        if ask.peer and metadata.storable:
            age_s, lifetime_s = (
                now - metadata.generated_at,
                metadata.expires - metadata.generated_at,
            )
            notes += b"Hubcache-Freshness: %.3f %.3f\r\n" % (age_s, lifetime_s)
        if ask.peer and ask.video and "#" not in ask.headers.get(UNIT_HEADER, ""):
            # The other edge has met a viewer in mid-video, and has not seen the manifest.
            notes += f"Hubcache-Video: {ask.video}\r\n".encode()
        if not request.keep_alive:
            notes += CLOSE
        if isinstance(answer, StreamingResponse) and answer.fetch.state is FetchState.OTHER:
            kept = ("content-range", "age", "content-length")
            lines = [(n.title(), v) for n, v in answer.fetch.headers.items() if n in kept]
            if metadata.storable:
                lines = [line for line in lines if line[0] != "Age"]
                lines.append(("Age", str(int(max(0, now - metadata.generated_at)))))
            head = status_line(answer.fetch.status) + metadata.block + encode_fields(lines)
            return await self._relay(request, connection, head + notes, answer, answer.fetch.stop)
        if status := metadata.precondition_status(ask.headers):
            await connection.write(_bodiless_head(status, metadata, now, notes))
            return 0
        if metadata.size is None:
            assert isinstance(answer, StreamingResponse)
            head = b"%b%bAge: %d\r\n%b" % (
                _OK,
                metadata.block,
                max(0, now - metadata.generated_at),
                notes,
            )
            return await self._relay(request, connection, head, answer, None)
        if (span := selected_span(ask, metadata)) is None:
            notes += b"Content-Range: bytes */%d\r\n" % metadata.size
            await connection.write(_bodiless_head(416, metadata, now, notes))
            return 0
        ranged = bool(ask.byte_range) and metadata.range_applies(ask.headers)
        if not ranged and _travels_compressed(ask, metadata):
            if (text := await read_span(self._store, answer, span)) is None:
                raise CutShort
            body = await _compressed(text)
            notes += b"Content-Encoding: gzip\r\n"
            await connection.write(object_head(metadata, (0, len(body)), False, now, notes), body)
            return len(body)
        head = object_head(metadata, span, ranged, now, notes)
        if request.method == "HEAD":
            await connection.write(head)
            return 0
        await self._send_span(connection, head, ask, answer, span)
        return span[1] - span[0]

    async def _send_span(
        self, connection: Connection, head: bytes, ask: CacheRequest, answer: Answer, span: Span
    ) -> None:
        """Where the answer lacks some of the span, the rest is found again, in the same version."""
        offset, stop = span
        version, first = answer.metadata, True
        try:
            while True:
                before = offset
                offset = await self._send_part(connection, head, answer, offset, stop)
                answer.close()
                if offset >= stop:
                    return
                if not version.validator or (offset == before and not first):
                    raise CutShort
                head, first = b"", False
                headers = {n: v for n, v in ask.headers.items() if n not in CONDITIONS}
                rest = replace(ask, headers=headers, byte_range=ByteRange(offset, stop - 1))
                try:
                    answer = await self._cache.obtain(rest)
                except (HttpError, Declined):
                    raise CutShort from None
                if not answer.metadata.same_version(version):
                    raise CutShort
        finally:
            answer.close()

    async def _send_part(
        self, connection: Connection, head: bytes, answer: Answer, offset: int, stop: int
    ) -> int:
        """Send `head` and as much as the answer has from `offset` on. Returns the next offset."""
        if isinstance(answer, StoredResponse):
            for piece in answer.pieces:
                if (body := self._store.read(piece, monotonic())) is None:
                    break
                until = min(stop, piece.stop)
                if rest := send_piece(connection, head, piece, body, (offset, until)):
                    await rest
                head, offset = b"", until
            if head:
                await connection.write(head)
            return offset
        spool = answer.fetch.spool
        answer.cursor.offset = offset
        if head:
            await connection.write(head)
        while spool.start <= offset < stop and (
            data := await spool.read(answer.cursor, offset, stop)
        ):
            await connection.write(b"", data)
            offset += len(data)
        if spool.end <= offset < stop and spool.finished and not spool.complete:
            raise CutShort
        return offset

    async def _relay(
        self,
        request: Request,
        connection: Connection,
        head: bytes,
        answer: StreamingResponse,
        stop: int | None,
    ) -> int:
        """Send a body from its start, in chunks if its length is not known."""
        chunked = stop is None and request.chunked_ok
        unframed = stop is None and not chunked
        if unframed:
            connection.reset_on_close(True)
        await connection.write(
            head + (b"Transfer-Encoding: chunked\r\n\r\n" if chunked else b"\r\n")
        )
        spool, offset = answer.fetch.spool, 0
        while offset != stop and (data := await spool.read(answer.cursor, offset, stop)):
            await connection.write(b"%x\r\n%b\r\n" % (len(data), data) if chunked else data)
            offset += len(data)
        if offset != stop and not (spool.complete and offset == spool.end):
            raise CutShort
        if chunked:
            await connection.write(b"0\r\n\r\n")
        if unframed:
            connection.reset_on_close(False)
        return offset


def _travels_compressed(ask: CacheRequest, metadata: Metadata) -> bool:
    """Whether this is a manifest on its way over a radio link, and worth compressing."""
    return (
        ask.peer
        and ask.method == "GET"
        and metadata.kind == "manifest"
        and _LEAST_COMPRESSED_BYTES <= (metadata.size or 0) <= MAX_BYTES
        and ask.headers.get("accept-encoding") == "gzip"
        and "content-encoding" not in metadata.headers()
        and "no-transform" not in metadata.directives()
    )


async def _compressed(text: bytes) -> bytes:
    if len(text) <= _INLINE_COMPRESS_BYTES:
        return gzip.compress(text, 6)
    return await asyncio.to_thread(gzip.compress, text, 6)


def _bodiless_head(status: int, metadata: Metadata, now: float, notes: bytes) -> bytes:
    # A 412 or a 416 keeps the CORS headers, but must not be cached as if it were the object.
    dropped = _BODY_FIELDS if status == 304 else (*_BODY_FIELDS, "cache-control", "expires")
    lines = [line for line in decode_fields(metadata.block) if line[0].lower() not in dropped]
    lines.append(
        ("Age", str(int(max(0, now - metadata.generated_at))))
        if status == 304
        else ("Content-Length", "0")
    )
    return status_line(status) + encode_fields(lines) + notes + b"\r\n"
