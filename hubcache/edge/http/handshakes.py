"""What becomes of a connection that opens with TLS.

A player that names an origin gets its certificate. One that was on its way to another name at the
same address is joined to that address, unread. Another edge must show a certificate of its own.
"""

import asyncio
import logging
import math
import socket
import ssl
from contextlib import suppress
from time import monotonic

from hubcache._certificates import new_context, reason
from hubcache.edge.http.dialling import Dialler, keep_alive
from hubcache.edge.http.keyring import Keyring
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.streams import READ_BYTES, Endpoint, Stream, TlsStream

_MAX_HELLO_BYTES = 64 * 1024
_CONNECT_TIMEOUT_S = 10.0
_WARN_EVERY_S = 60.0
_RELAY_BYTES = 64 * 1024
_KEEPALIVE = (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 6))

log = logging.getLogger(__name__)


class Handshakes:
    """Opens TLS for the players' and the peers' listeners. `keyring` may be replaced at any time,
    and connections that are open keep what they began with."""

    def __init__(self, keyring: Keyring, origins: Origins, dialler: Dialler) -> None:
        self.keyring = keyring
        self._origins = origins
        self._dialler = dialler
        self._warned_at = -math.inf
        self._front: ssl.SSLContext | None = None
        # The library asks for a certificate in mid-call, and these are that call's.
        self._dialled: Endpoint | None = None
        self._chosen: ssl.SSLContext | None = None

    async def player(self, plain: Stream) -> Stream | None:
        """The stream to serve, or None if the connection has been dealt with. Raises OSError."""
        if not self._origins.intercepts(dialled := plain.dialled()):
            dialled = None  # the operator's own NAT led here
        if not dialled and not self.keyring.for_player(None, None):
            return plain
        if self._front is None:
            self._front = new_context(server=True)
            self._front.sni_callback = self._choose
        stream = TlsStream(plain.socket, self._front)
        hello = bytearray()
        while True:
            hello += (received := await _receive(stream))
            if len(hello) > _MAX_HELLO_BYTES:
                raise OSError("the client's hello is too long")
            self._dialled, self._chosen = dialled, None
            try:
                stream.shake_hands(received)
            except ssl.SSLError:
                break
            if self._chosen:
                return await self._complete(stream)
        if not self._chosen and dialled:
            del stream
            await _pass_through(plain, bytes(hello), dialled, self._dialler)
        else:
            await stream.flush()
        return None

    async def peer(self, plain: Stream) -> Stream | None:
        if not (credentials := self.keyring.edges):
            return plain
        return await self._complete(TlsStream(plain.socket, credentials.server))

    def _choose(self, session: ssl.SSLObject, name: str | None, _: object) -> int | None:
        self._chosen = self.keyring.for_player(name, self._dialled)
        if self._chosen is None:
            return ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
        session.context = self._chosen
        return None

    async def _complete(self, stream: TlsStream) -> TlsStream | None:
        try:
            done = stream.shake_hands(b"")
            while not done:
                await stream.flush()
                done = stream.shake_hands(await _receive(stream))
        except ssl.SSLError as error:
            if monotonic() - self._warned_at > _WARN_EVERY_S:
                self._warned_at = monotonic()
                address = stream.socket.getpeername()[0]
                log.warning("TLS with %s failed: %s", address, reason(error))
            done = False
        await stream.flush()
        return stream if done else None


async def _receive(stream: Stream) -> bytes:
    if not (data := await asyncio.get_running_loop().sock_recv(stream.socket, READ_BYTES)):
        raise ConnectionResetError
    return data


async def _pass_through(near: Stream, hello: bytes, dialled: Endpoint, dialler: Dialler) -> None:
    """Such a connection may rightly be silent for hours, so only failed probes end it."""
    loop = asyncio.get_running_loop()
    near.waiting_since = None
    near.reset_on_close(True)
    with dialler.for_outside() as far:
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for end in (near.socket, far):
            keep_alive(end, _KEEPALIVE)
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            await loop.sock_connect(far, dialled)
        await loop.sock_sendall(far, hello)
        with suppress(ExceptionGroup):
            async with asyncio.TaskGroup() as group:
                group.create_task(_copy(near.socket, far))
                group.create_task(_copy(far, near.socket))
            near.reset_on_close(False)


async def _copy(source: socket.socket, sink: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    while data := await loop.sock_recv(source, _RELAY_BYTES):
        await loop.sock_sendall(sink, data)
        await asyncio.sleep(0)  # neither call need have waited
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
