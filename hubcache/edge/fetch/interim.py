"""Passes 1xx replies, such as early hints, on to the client whose request drew them.

aiohttp reads past them without a word. A fetch runs in a copy of its starter's context, which is
how one finds its client.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import aiohttp
from aiohttp.connector import Connection

from hubcache.edge.http.protocol import Request, by_name, encode_fields, end_to_end, status_line

_MAX_INTERIMS = 32
_PROCESSING = 102

_listener: ContextVar[Callable[[bytes], None] | None] = ContextVar("interim", default=None)


@contextmanager
def interims_to(request: Request, send: Callable[[bytes], None]) -> Iterator[None]:
    """Send them until the block ends. A fetch may outlive it, but the final reply has begun."""
    left = _MAX_INTERIMS if request.chunked_ok else 0  # HTTP/1.0 has none

    def forward(reply: bytes) -> None:
        nonlocal left
        if left:
            left -= 1
            send(reply)

    token = _listener.set(forward)
    try:
        yield
    finally:
        left = 0
        _listener.reset(token)


class InterimAwareResponse(aiohttp.ClientResponse):
    """A response that shows the listener each head before the final one."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        protocol: Any = connection.protocol
        if (forward := _listener.get()) is None:
            return await super().start(connection)
        read, from_edge = protocol.read, "Hubcache-From" in self.request_info.headers

        async def read_and_forward() -> Any:
            message, body = await read()
            # An edge's own 102 says only that it is alive.
            if _PROCESSING + from_edge <= message.code < 200:
                lines = [(n.decode("latin-1"), v.decode("latin-1")) for n, v in message.raw_headers]
                lines = end_to_end(lines, by_name(lines).get("connection", ""), frozenset())
                forward(status_line(message.code) + encode_fields(lines) + b"\r\n")
            return message, body

        protocol.read = read_and_forward
        try:
            return await super().start(connection)
        finally:
            del protocol.read
