"""Bytes to and from one client's socket, in the clear or under TLS.

A reply is sent at once as far as the socket takes it, and only the rest needs a task. Files go out
by sendfile, which asyncio's transports cannot offer under uvloop. TLS is done in memory, so that
many records leave in one system call.
"""

import asyncio
import os
import socket
import ssl
import struct
from collections.abc import Coroutine, Generator
from contextlib import closing, suppress
from time import monotonic
from typing import Any

READ_BYTES = 16 * 1024

_TURN_BYTES = 2 * 2**20
"""What one client is sent before the others get their turn."""
_RECORD_BYTES = 16 * 1024
_BATCH_BYTES = 8 * _RECORD_BYTES
"""What is encrypted at a time, and so the most that is held for a slow client."""
_MORE = getattr(socket, "MSG_MORE", 0)
_SO_ORIGINAL_DST = 80  # Linux: where a connection was going before it was redirected
_CUT_SHORT = "the file was cut short while it was being sent"
_SCRATCH = memoryview(bytearray(_BATCH_BYTES))

Endpoint = tuple[str, int]
Rest = Coroutine[Any, Any, None]
_Batches = Generator[bytes | memoryview, None, None]


class Stream:
    """A client's socket, in the clear."""

    def __init__(self, client: socket.socket) -> None:
        self.socket = client
        self.waiting_since: float | None = monotonic()
        """When the edge began to wait for the client, if it is waiting."""
        self._fd = client.fileno()
        self._resets = False

    def dialled(self) -> Endpoint | None:
        """Where the client was going, if it was intercepted on its way to another host."""
        try:
            packed = self.socket.getsockopt(socket.IPPROTO_IP, _SO_ORIGINAL_DST, 16)
            port, raw_address = struct.unpack_from("!2xH4s", packed)
        except (OSError, struct.error):
            return None
        address = socket.inet_ntoa(raw_address)
        return None if address == self.socket.getsockname()[0] else (address, port)

    def receive(self) -> bytes:
        """Empty once the client has finished. Raises BlockingIOError and other OSErrors."""
        return os.read(self._fd, READ_BYTES)

    def send(self, head: bytes, body: bytes | memoryview = b"") -> Rest | None:
        """Send what the socket takes now, and return the sending of the rest."""
        try:
            sent = os.writev(self._fd, (head, body))
        except BlockingIOError:
            sent = 0
        if sent == len(head) + len(body):
            return None
        return self._send_rest(head[sent:], memoryview(body)[max(0, sent - len(head)) :])

    def send_file(self, head: bytes, fd: int, start: int, stop: int) -> Rest | None:
        """As `send`, with part of a file for the body. Closes `fd`."""
        try:
            if head:
                head = head[self.socket.send(head, _MORE if start < stop else 0) :]
            if not head and start < stop:
                start += os.sendfile(self._fd, fd, start, min(stop - start, _TURN_BYTES))
        except BlockingIOError:
            pass
        except OSError:
            os.close(fd)
            raise
        if head or start < stop:
            return self._send_file_rest(head, fd, start, stop)
        os.close(fd)
        return None

    def send_interim(self, reply: bytes) -> None:
        with suppress(OSError):
            if self.socket.send(reply) < len(reply):
                self.socket.shutdown(socket.SHUT_RDWR)

    def reset_on_close(self, reset: bool) -> None:
        """A reset is the only way to tell a client that a body of unstated length is cut short."""
        self._resets = reset
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    def finish(self) -> None:
        """Tell the client that nothing more will be sent."""
        self.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self.socket.close()

    async def _writable(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_writer(self._fd, ready.set)
        self.waiting_since = monotonic()
        try:
            await ready.wait()
        finally:
            self.waiting_since = None
            loop.remove_writer(self._fd)

    async def _send_rest(self, *parts: bytes | memoryview) -> None:
        for whole in parts:
            part = memoryview(whole)
            while part:
                await self._writable()
                with suppress(BlockingIOError):
                    part = part[self.socket.send(part) :]

    async def _send_file_rest(self, head: bytes, fd: int, start: int, stop: int) -> None:
        try:
            await self._send_rest(head)
            while start < stop:
                await self._writable()
                with suppress(BlockingIOError):
                    sent = os.sendfile(self._fd, fd, start, min(stop - start, _TURN_BYTES))
                    if not sent:
                        raise OSError(_CUT_SHORT)
                    start += sent
        finally:
            os.close(fd)


class TlsStream(Stream):
    """A client's socket under TLS. `shake_hands` comes first."""

    def __init__(self, client: socket.socket, context: ssl.SSLContext) -> None:
        super().__init__(client)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._unsent: list[bytes] = []

    def shake_hands(self, received: bytes) -> bool:
        """Whether the handshake is now done. The answer waits for `flush`. Raises SSLError."""
        self._incoming.write(received)
        try:
            self.session.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            if answer := self._outgoing.read():
                self._unsent.append(answer)
        return True

    async def flush(self) -> None:
        while not self._flushed():
            await self._writable()

    def receive(self) -> bytes:
        incoming, data, ended = self._incoming, b"", False
        try:
            if received := os.read(self._fd, READ_BYTES):
                incoming.write(received)
            ended = not received
        except BlockingIOError:
            pass  # a request may have come with the end of the handshake
        try:
            while incoming.pending:
                if not (record := self.session.read(_RECORD_BYTES)):
                    raise ssl.SSLZeroReturnError
                data += record
        except ssl.SSLWantReadError:
            if self._outgoing.pending > _RECORD_BYTES:
                raise OSError("the client keeps asking to renegotiate") from None
        except ssl.SSLZeroReturnError:
            ended = True
        if not data and not ended:
            raise BlockingIOError
        return data

    def send(self, head: bytes, body: bytes | memoryview = b"") -> Rest | None:
        return self._send_batches(head, _of_bytes(memoryview(body)))

    def send_file(self, head: bytes, fd: int, start: int, stop: int) -> Rest | None:
        batches = _of_file(fd, start, stop)
        next(batches)  # from here on, closing it closes the file
        return self._send_batches(head, batches)

    def send_interim(self, reply: bytes) -> None:
        with suppress(OSError):
            self._seal(reply)
            self._flushed()

    def finish(self) -> None:
        self._say_goodbye()
        super().finish()

    def close(self) -> None:
        if not self._resets:
            self._say_goodbye()
        super().close()

    def _say_goodbye(self) -> None:
        if not self._unsent:
            with suppress(OSError):
                self.session.unwrap()
            with suppress(OSError):
                self.socket.send(self._outgoing.read())

    def _seal(self, data: bytes | memoryview) -> None:
        # Taking each record out at once keeps the buffer, which never shrinks, small.
        write, read, unsent = self.session.write, self._outgoing.read, self._unsent
        for at in range(0, len(data), _RECORD_BYTES):
            write(data[at : at + _RECORD_BYTES])
            unsent.append(read())

    def _flushed(self) -> bool:
        """Send what is waiting, and say whether the socket took it all."""
        if not (unsent := self._unsent):
            return True
        try:
            sent = os.writev(self._fd, unsent)
        except BlockingIOError:
            return False
        if sent == sum(map(len, unsent)):
            unsent.clear()
            return True
        while sent >= len(unsent[0]):
            sent -= len(unsent.pop(0))
        unsent[0] = unsent[0][sent:]
        return False

    def _send_turn(self, batches: _Batches) -> bool:
        """Whether all is sent."""
        for _ in range(_TURN_BYTES // _BATCH_BYTES):
            if (batch := next(batches, None)) is None:
                return self._flushed()
            self._seal(batch)
            if not self._flushed():
                break
        return False

    def _send_batches(self, head: bytes, batches: _Batches) -> Rest | None:
        try:
            self._seal(head)
            return None if self._send_turn(batches) else self._send_other_batches(batches)
        except OSError:
            batches.close()
            raise

    async def _send_other_batches(self, batches: _Batches) -> None:
        with closing(batches):
            await self._writable()
            while not (self._flushed() and self._send_turn(batches)):
                await self._writable()


def _of_bytes(body: memoryview) -> _Batches:
    for at in range(0, len(body), _BATCH_BYTES):
        yield body[at : at + _BATCH_BYTES]


def _of_file(fd: int, start: int, stop: int) -> _Batches:
    """Every file is read into the same buffer, so a batch must be used at once."""
    try:
        yield b""
        while start < stop:
            if not (count := os.preadv(fd, (_SCRATCH[: stop - start],), start)):
                raise OSError(_CUT_SHORT)
            start += count
            yield _SCRATCH[:count]
    finally:
        os.close(fd)
