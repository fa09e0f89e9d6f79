"""An HTTP/1.1 server on bare sockets.

A hit is answered inside the read callback, with no task and no copy, and files go out by sendfile,
which asyncio's transports cannot offer under uvloop. Nothing is buffered for a slow client.
"""

import asyncio
import logging
import os
import socket
import struct
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any

import httptools

from hubcache._errors import HubcacheError, cannot_listen
from hubcache.edge.http.protocol import HttpError, Request
from hubcache.topologies._settings import join_endpoint

MAX_TARGET_BYTES = 8_000
MAX_HEAD_BYTES = 32 * 1024
MAX_BODY_BYTES = 2**20
MAX_CONNECTIONS = 10_000
IDLE_TIMEOUT_S = 60.0
"""For a request to arrive whole, and for a client to take any more of a reply."""

_READ_BYTES = 16 * 1024
_SENDFILE_BYTES = 2 * 2**20
_MORE = getattr(socket, "MSG_MORE", 0)

Rest = Coroutine[Any, Any, None]
Handler = Callable[[Request, "Connection"], Rest | None]
"""Answers a request. It returns what is left to do, if it could not finish at once."""

log = logging.getLogger(__name__)


class Server:
    """Accepts connections on one address."""

    def __init__(self, host: str, port: int, handler: Handler) -> None:
        self.handler = handler
        self.connections: set[Connection] = set()
        self._loop = asyncio.get_running_loop()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family, backlog=1024)
        except OSError as error:
            raise HubcacheError(cannot_listen(f"{host}:{port}", error)) from None
        self._socket.setblocking(False)
        self.endpoint = join_endpoint(*self._socket.getsockname()[:2])
        self._sweep()

    def close(self) -> None:
        self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for connection in list(self.connections):
            connection.close()

    def _accept(self) -> None:
        for _ in range(64):
            try:
                client, address = self._socket.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                self._loop.remove_reader(self._socket.fileno())  # until the next sweep
                return
            if len(self.connections) < MAX_CONNECTIONS:
                self.connections.add(Connection(self, client, address[0]))
            else:
                client.close()

    def _sweep(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._accept)
        overdue = monotonic() - IDLE_TIMEOUT_S
        for connection in [c for c in self.connections if (c.waiting_since or overdue) < overdue]:
            connection.close()
        self._timer = self._loop.call_later(2, self._sweep)


class Connection:
    """One client. The `on_` methods are the parser's callbacks."""

    def __init__(self, server: Server, client: socket.socket, address: str) -> None:
        self.address = address
        self.waiting_since: float | None = monotonic()
        """When the edge began to wait for the client, if it is waiting."""
        self._server = server
        self._socket = client
        self._fd = client.fileno()
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpRequestParser(self)
        self._queue: deque[Request | HttpError] = deque()
        self._task: asyncio.Task[None] | None = None
        self._reading = True
        self._ending = False
        self._closed = False
        self._target = b""
        self._headers: dict[str, str] = {}
        self._body = bytearray()
        self._unfinished_bytes = 0
        client.setblocking(False)
        with suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._fd, self._read)

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        name, value = raw_name.decode("latin-1").lower(), raw_value.decode("latin-1").rstrip(" \t")
        if name in self._headers:
            value = self._headers[name] + ("; " if name == "cookie" else ", ") + value
        elif name == "expect" and value.lower() == "100-continue" and not self._task:
            self.send_interim(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._headers[name] = value

    def on_body(self, part: bytes) -> None:
        self._body += part
        self._unfinished_bytes -= len(part)

    def on_message_complete(self) -> None:
        parser = self._parser
        modern = parser.get_http_version() == "1.1"
        request = Request(
            parser.get_method().decode(),
            self._target.decode("latin-1"),
            self._headers,
            bytes(self._body) if self._body else b"",
            modern and parser.should_keep_alive() and not parser.should_upgrade(),
            modern,
            monotonic(),
        )
        self._queue.append(self._over_limit() or request)
        self._target, self._headers, self._unfinished_bytes = b"", {}, 0
        self._body.clear()

    def send(self, head: bytes, body: bytes | memoryview = b"") -> Rest | None:
        """Send what the socket takes now, and return the sending of the rest."""
        try:
            sent = os.writev(self._fd, (head, body))
        except BlockingIOError:
            sent = 0
        if sent == len(head) + len(body):
            return None
        return self._send_rest(head[sent:], memoryview(body)[max(0, sent - len(head)) :])

    async def write(self, head: bytes, body: bytes | memoryview = b"") -> None:
        if rest := self.send(head, body):
            await rest

    def send_file(self, head: bytes, fd: int, start: int, stop: int) -> Rest | None:
        """As `send`, with part of a file for the body. Closes `fd`."""
        try:
            with suppress(BlockingIOError):
                if head:
                    head = head[self._socket.send(head, _MORE if start < stop else 0) :]
                if not head and start < stop:
                    start += os.sendfile(self._fd, fd, start, min(stop - start, _SENDFILE_BYTES))
        except OSError:
            os.close(fd)
            raise
        if head or start < stop:
            return self._send_file_rest(head, fd, start, stop)
        os.close(fd)
        return None

    def send_interim(self, reply: bytes) -> None:
        with suppress(OSError):
            if self._socket.send(reply) < len(reply):
                self._socket.shutdown(socket.SHUT_RDWR)

    def reset_on_close(self, reset: bool) -> None:
        """A reset is the only way to tell a client that a body of unstated length is cut short."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    def close(self) -> None:
        self._ending = True
        self._queue.clear()
        if self._closed:
            return
        self._set_reading(False)
        if self._task:
            # Deferred, so that a task which has not started yet gets to release what it holds.
            self._loop.call_soon(self._task.cancel)
            return
        self._closed = True
        self._server.connections.discard(self)
        self._socket.close()
        del self._parser  # it refers back to this object

    def _over_limit(self) -> HttpError | None:
        if len(self._target) > MAX_TARGET_BYTES:
            return HttpError(414, f"the URL is over {MAX_TARGET_BYTES} bytes")
        if len(self._body) > MAX_BODY_BYTES:
            return HttpError(413, f"the request's body is over {MAX_BODY_BYTES} bytes")
        if self._unfinished_bytes > MAX_HEAD_BYTES + (MAX_BODY_BYTES if self._body else 0):
            return HttpError(431, f"the request's headers are over {MAX_HEAD_BYTES} bytes")
        return None

    def _read(self) -> None:
        try:
            data = os.read(self._fd, _READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            self.close()
            return
        if self._ending and data:
            return  # read and dropped, because closing on unread bytes would reset the reply
        if self._task and data and self._queue:
            self._set_reading(False)  # a pipelining client waits until the queue has drained
        self._unfinished_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserError:
            self._queue.append(HttpError(400, "the request is not valid HTTP"))
        if not data:
            self._ending = True
            self._set_reading(False)
        elif self._unfinished_bytes and (error := self._over_limit()):
            self._queue.append(error)
        if self._queue and isinstance(self._queue[-1], HttpError):
            self._ending = True
        if not self._task:
            self._advance()

    def _advance(self) -> None:
        while self._queue:
            request = self._queue.popleft()
            try:
                if isinstance(request, HttpError):
                    self._end_after_reply()
                    request.extra = b"Connection: close\r\n"
                    rest: Rest | None = self._refuse(request)
                else:
                    if not request.keep_alive:
                        self._end_after_reply()
                    self.waiting_since = request.started
                    rest = self._server.handler(request, self)
            except Exception as error:
                self._failed(error)
                return
            if rest:
                self.waiting_since = None
                self._task = self._loop.create_task(rest)
                self._task.add_done_callback(self._finished)
                return
        if self._ending:
            self.close()
        elif not self._reading:
            self._set_reading(True)

    def _end_after_reply(self) -> None:
        self._ending = True
        self._queue.clear()

    async def _refuse(self, error: HttpError) -> None:
        await self.write(error.encode())
        self._socket.shutdown(socket.SHUT_WR)
        await asyncio.sleep(0.5)  # for the client to finish sending, and read the reply

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._task = None
        self.waiting_since = monotonic()
        if task.cancelled():
            self.close()
        elif error := task.exception():
            self._failed(error)
        else:
            self._advance()

    def _failed(self, error: BaseException) -> None:
        if not isinstance(error, OSError):
            log.error("a request from %s failed", self.address, exc_info=error)
        self.close()

    def _set_reading(self, reading: bool) -> None:
        if reading:
            self._loop.add_reader(self._fd, self._read)
        elif self._reading:
            self._loop.remove_reader(self._fd)
        self._reading = reading

    async def _writable(self) -> None:
        ready = asyncio.Event()
        self._loop.add_writer(self._fd, ready.set)
        self.waiting_since = monotonic()
        try:
            await ready.wait()
        finally:
            self.waiting_since = None
            self._loop.remove_writer(self._fd)

    async def _send_rest(self, *parts: bytes | memoryview) -> None:
        for whole in parts:
            part = memoryview(whole)
            while part:
                await self._writable()
                with suppress(BlockingIOError):
                    part = part[self._socket.send(part) :]

    async def _send_file_rest(self, head: bytes, fd: int, start: int, stop: int) -> None:
        try:
            await self._send_rest(head)
            while start < stop:
                await self._writable()
                with suppress(BlockingIOError):
                    sent = os.sendfile(self._fd, fd, start, min(stop - start, _SENDFILE_BYTES))
                    if not sent:
                        raise OSError("the file was cut short while it was being sent")
                    start += sent
        finally:
            os.close(fd)
