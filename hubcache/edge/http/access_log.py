"""An access log in nginx's combined format, which `hubcache replay` reads."""

import asyncio
import logging
import os
import re
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import format_datetime
from pathlib import Path
from time import monotonic
from typing import Any, cast

from hubcache._errors import InputError
from hubcache.edge.http.protocol import Request
from hubcache.edge.http.server import Connection, Handler, Rest

_FLUSH_AFTER_S = 1.0
_ABANDONED = 499
"""nginx's status for a client that left before the reply began."""
_SOURCE = re.compile(rb"\r\nHubcache-Source: (\w+)")
_UNPRINTABLE = re.compile(r'[^ -~]|["\\]')

log = logging.getLogger(__name__)


class AccessLog:
    """Wraps a handler, so an edge with no log pays nothing. The file is opened for each batch of
    lines, so it can be rotated by renaming it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: list[str] = []
        self._failing = False
        try:
            self._append("")
        except OSError as error:
            raise InputError(f"edge.access_log: {path}: {error.strerror}") from None

    def around(self, handler: Handler, name: Callable[[Request, Connection], str]) -> Handler:
        """`handler`, with a line for each request. `name` gives the URL to write."""

        async def finish(rest: Rest, request: Request, url: str, reply: _Tally) -> None:
            try:
                await rest
            finally:
                self._note(request, url, reply)

        def logged(request: Request, connection: Connection) -> Rest | None:
            url, reply = name(request, connection), _Tally(connection)
            if rest := handler(request, cast(Connection, reply)):
                return finish(rest, request, url, reply)
            self._note(request, url, reply)
            return None

        return logged

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        try:
            self._append("".join(lines))
        except OSError as error:
            if not self._failing:
                log.warning("lines are being lost from %s: %s", self._path, error.strerror)
            self._failing = True
        else:
            self._failing = False

    def _note(self, request: Request, url: str, reply: "_Tally") -> None:
        if not self._lines:
            asyncio.get_running_loop().call_later(_FLUSH_AFTER_S, self.flush)
        _, day, month, year, clock, _ = format_datetime(datetime.now(UTC)).split()
        source = _SOURCE.search(reply.head)
        status = int(reply.head[9:12]) if reply.head[9:12].isdigit() else _ABANDONED
        # The referrer is left out, since a page's URL may hold a token.
        self._lines.append(
            f"{reply.address} - - [{day}/{month}/{year}:{clock} +0000] "
            f'"{request.method} {_escaped(url)} HTTP/1.{request.chunked_ok:d}" '
            f'{status} {reply.body_bytes} "-" "{_escaped(request.headers.get("user-agent", "-"))}" '
            f"{source[1].decode() if source else '-'} {monotonic() - request.started:.3f}\n"
        )

    def _append(self, text: str) -> None:
        with open(self._path, "a", opener=lambda name, flags: os.open(name, flags, 0o640)) as file:
            file.write(text)


class _Tally:
    """Stands in for a connection during one reply, and notes what is handed to it."""

    def __init__(self, connection: Connection) -> None:
        self.head = b""
        self.body_bytes = 0
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def send(self, head: bytes, body: bytes | memoryview = b"") -> Rest | None:
        self._count(head, len(body))
        return self._connection.send(head, body)

    async def write(self, head: bytes, body: bytes | memoryview = b"") -> None:
        self._count(head, len(body))
        await self._connection.write(head, body)

    def send_file(self, head: bytes, fd: int, start: int, stop: int) -> Rest | None:
        self._count(head, stop - start)
        return self._connection.send_file(head, fd, start, stop)

    def _count(self, first: bytes, more_bytes: int) -> None:
        if not self.head:
            self.head, _, first = first.partition(b"\r\n\r\n")
        self.body_bytes += len(first) + more_bytes


def _escaped(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: f"\\x{ord(found[0]):02X}", text)
