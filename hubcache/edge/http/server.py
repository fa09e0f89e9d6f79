"""An HTTP/1.1 server on bare sockets.

A hit is answered inside the read callback, with no task. One port takes both plain HTTP and TLS,
which a connection's first byte tells apart.
"""

import asyncio
import logging
import re
import socket
import struct
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cached_property
from time import monotonic

import httptools

from hubcache._errors import HubcacheError, cannot_listen
from hubcache.edge.http.dialling import clamp, sending
from hubcache.edge.http.protocol import HttpError, Request, encode_fields
from hubcache.edge.http.streams import Endpoint, Stream
from hubcache.edge.http.streams import Rest as Rest
from hubcache.topologies._cluster import ETHERNET_MTU
from hubcache.topologies._settings import join_endpoint

MAX_TARGET_BYTES = 8_000
MAX_HEAD_BYTES = 32 * 1024
MAX_BODY_BYTES = 2**20
MAX_CONNECTIONS = 10_000
IDLE_TIMEOUT_S = 60.0
"""For a request to arrive whole, and for a client to take any more of a reply."""

_UNSENT_BYTES = 256 * 1024
"""Left alone, the kernel queues megabytes for each client, and sends them as it handles the
client's acknowledgements, which is slower than sending on the edge's own time."""
_STUCK_RETRIES = 2
_TLS_HANDSHAKE = b"\x16"
_PLAIN_GET = re.compile(rb"GET (/[!-~]{0,%d}) HTTP/1\.1\r\n" % (MAX_TARGET_BYTES - 1))
_BODY_HEADERS = frozenset({"content-length", "transfer-encoding"})

Handler = Callable[[Request, "Connection"], Rest | None]
"""Answers a request. It returns what is left to do, if it could not finish at once."""
Handshake = Callable[[Stream], Awaitable[Stream | None]]
"""Gives the stream to serve, if any. That is the same one where there is no TLS to offer."""

log = logging.getLogger(__name__)


class Server:
    """Accepts connections on one address."""

    def __init__(
        self, host: str, port: int, handler: Handler, handshake: Handshake | None = None
    ) -> None:
        self.handler = handler
        self.handshake = handshake
        self.connections: set[Connection] = set()
        self._loop = asyncio.get_running_loop()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family, backlog=1024)
        except OSError as error:
            raise HubcacheError(cannot_listen(f"{host}:{port}", error)) from None
        self._socket.setblocking(False)
        self.endpoint = join_endpoint(*self._socket.getsockname()[:2])
        self._mtu = ETHERNET_MTU
        self._sweep()

    def set_mtu(self, mtu: int) -> None:
        self._mtu = mtu
        clamp(self._socket, mtu)
        self._timer.cancel()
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
        for connection in list(self.connections):
            if (connection.stream.waiting_since or overdue) < overdue:
                connection.close()
            elif self._mtu < ETHERNET_MTU:
                connection.fit(self._mtu)
        self._timer = self._loop.call_later(2, self._sweep)


class Connection:
    """One client. The `on_` methods are the parser's callbacks."""

    def __init__(self, server: Server, client: socket.socket, address: str) -> None:
        self.address = address
        self.secure = False
        """Whether it is under TLS."""
        self._use(Stream(client))
        self._server = server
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
        self._between_requests = True
        self._usual_lines: bytes | None = None
        self._usual_headers: dict[str, str] = {}
        client.setblocking(False)
        with suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.limit_unsent(0)
        self._loop.add_reader(self._fd, self._greet if server.handshake else self._read)

    @cached_property
    def dialled(self) -> Endpoint | None:
        """Where the client was going, if it was intercepted on its way to another host."""
        return self.stream.dialled()

    def on_message_begin(self) -> None:
        self._between_requests = False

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
        if parser.should_upgrade() and "upgrade" in self._headers:
            return  # the parser has skipped its body, so `_parse` reads it again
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
        self._between_requests = request.keep_alive

    async def write(self, head: bytes, body: bytes | memoryview = b"") -> None:
        if rest := self.send(head, body):
            await rest

    def limit_unsent(self, most_bytes: int) -> None:
        """Bound what the kernel takes before the client has room for it. 0 is the usual bound."""
        limit = most_bytes or _UNSENT_BYTES
        with suppress(OSError, AttributeError):
            self.stream.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, limit)

    def window_bytes(self) -> int:
        """The room that the client last offered (`tcpi_snd_wnd`), or 0 where that is not told."""
        with suppress(OSError, AttributeError, struct.error):
            info = self.stream.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 232)
            return int(struct.unpack_from("I", info, 228)[0])
        return 0

    def fit(self, mtu: int) -> None:
        """End a connection whose packets are larger, once it is idle or stuck. One that is moving
        crosses no link that minds."""
        state = sending(self.stream.socket)
        if state.packet_bytes <= mtu:
            return
        if state.retries >= _STUCK_RETRIES:
            self.reset_on_close(True)
            self.close()
        elif self._between_requests and not (self._task or state.unacknowledged):
            self.close()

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
        self.stream.close()
        del self._parser  # it refers back to this object

    def _use(self, stream: Stream) -> None:
        self.stream = stream
        self.send, self.send_file = stream.send, stream.send_file
        self.send_interim, self.reset_on_close = stream.send_interim, stream.reset_on_close

    def _over_limit(self) -> HttpError | None:
        if len(self._target) > MAX_TARGET_BYTES:
            return HttpError(414, f"the URL is over {MAX_TARGET_BYTES} bytes")
        if len(self._body) > MAX_BODY_BYTES:
            return HttpError(413, f"the request's body is over {MAX_BODY_BYTES} bytes")
        if self._unfinished_bytes > MAX_HEAD_BYTES + (MAX_BODY_BYTES if self._body else 0):
            return HttpError(431, f"the request's headers are over {MAX_HEAD_BYTES} bytes")
        return None

    def _greet(self) -> None:
        try:
            first = self.stream.socket.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return
        except OSError:
            first = b""
        self._set_reading(first != _TLS_HANDSHAKE)
        if self._reading:
            self._read()
        else:
            self._start(self._shake_hands())

    async def _shake_hands(self) -> None:
        assert self._server.handshake
        if stream := await self._server.handshake(self.stream):
            self.secure = stream is not self.stream
            self._use(stream)
            self._read()
        else:
            self._ending = True

    def _read(self) -> None:
        try:
            data = self.stream.receive()
        except BlockingIOError:
            return
        except OSError:
            self.close()
            return
        # A player sends the same header lines with each request, so they are parsed only once.
        idle = self._between_requests and not (self._task or self._ending)
        line = _PLAIN_GET.match(data) if idle else None
        if line and data[line.end() :] == self._usual_lines:
            headers = self._usual_headers.copy()
            self._queue.append(
                Request("GET", line[1].decode(), headers, b"", True, True, monotonic())
            )
            self._advance()
            return
        if self._ending and data:
            return  # read and dropped, because closing on unread bytes would reset the reply
        if self._task and data and self._queue:
            self._set_reading(False)  # a pipelining client waits until the queue has drained
        self._unfinished_bytes += len(data)
        try:
            self._parse(data)
        except httptools.HttpParserError:
            self._queue.append(HttpError(400, "the request is not valid HTTP"))
        if not data:
            self._ending = True
            self._set_reading(False)
        elif self._unfinished_bytes and (error := self._over_limit()):
            self._queue.append(error)
        if self._queue and isinstance(self._queue[-1], HttpError):
            self._ending = True
        elif line and len(self._queue) == 1:
            self._note_usual(data[line.end() :], self._queue[0])
        if not self._task:
            self._advance()

    def _note_usual(self, lines: bytes, request: Request | HttpError) -> None:
        if (
            isinstance(request, Request)
            and self._between_requests
            and _BODY_HEADERS.isdisjoint(request.headers)
        ):
            self._usual_lines, self._usual_headers = lines, request.headers.copy()

    def _parse(self, data: bytes) -> None:
        """An offer to change protocols is ignored, as RFC 9110 allows."""
        while True:
            try:
                return self._parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                if self._headers.pop("upgrade", None) is None:
                    return None
                self._headers.pop("expect", None)  # it has been answered
                method, version = self._parser.get_method(), self._parser.get_http_version()
                line = b"%b %b HTTP/%b\r\n" % (method, self._target, version.encode())
                head = line + encode_fields(self._headers.items()) + b"\r\n"
                data = head + data[upgrade.args[0] :]
                self._target, self._headers = b"", {}
                self._parser = httptools.HttpRequestParser(self)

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
                    self.stream.waiting_since = request.started
                    rest = self._server.handler(request, self)
            except HttpError as error:
                self._queue.appendleft(error)
                continue
            except Exception as error:
                self._failed(error)
                return
            if rest:
                self.stream.waiting_since = None
                self._start(rest)
                return
        if self._ending:
            self.close()
        elif not self._reading:
            self._set_reading(True)

    def _start(self, rest: Rest) -> None:
        self._task = self._loop.create_task(rest)
        self._task.add_done_callback(self._finished)

    def _end_after_reply(self) -> None:
        self._ending = True
        self._queue.clear()

    async def _refuse(self, error: HttpError) -> None:
        await self.write(error.encode())
        self.stream.finish()
        await asyncio.sleep(0.5)  # for the client to finish sending, and read the reply

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._task = None
        self.stream.waiting_since = monotonic()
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
