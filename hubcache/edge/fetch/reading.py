"""Reads part of an answer into memory, for the edge's own use."""

import os
from time import monotonic

from hubcache.edge.fetch.cache import Answer, StreamingResponse
from hubcache.edge.http.protocol import Span
from hubcache.edge.storage.store import Store


async def read_span(store: Store, answer: Answer, span: Span) -> bytes | None:
    """None if some of those bytes cannot be had."""
    start, stop = span
    data = b""
    if isinstance(answer, StreamingResponse):
        spool = answer.fetch.spool
        while start + len(data) < stop and (
            more := await spool.read(answer.cursor, start + len(data), stop)
        ):
            data += more
    else:
        for piece in answer.pieces:
            at, length = start + len(data) - piece.start, stop - start - len(data)
            length = min(length, piece.length - at)
            if (body := store.read(piece, monotonic())) is None:
                break
            if isinstance(body, bytes):
                data += body[at : at + length]
                continue
            try:
                data += os.pread(body, length, at)
            finally:
                os.close(body)
    return data if len(data) == stop - start else None
