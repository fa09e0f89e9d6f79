"""Carries connections from the machine's loopback to a Unix socket inside the testbed.

It answers one request itself. The live map asks for /map/truth.json, where a controller has only
`null`. A testbed knows more than its controller, such as where viewers are, and says so there.

Under in-band control the API takes a token, which the relay adds for local programs and pages.
"""

import contextlib
import re
import socket
import threading
from collections.abc import Callable
from pathlib import Path

from hubcache._errors import HubcacheError

TRUTH_FILE = "truth.json"
"""Beside the socket."""

_TRUTH_REQUEST = f"GET /map/{TRUTH_FILE} ".encode()
_REQUEST_LINE = re.compile(rb"[A-Z]+ \S+ HTTP/1\.[01]\r\n")
_LOCAL_HOST = re.compile(rb"(localhost|127\.0\.0\.1)(:\d+)?")


def with_token(data: bytes, token: str) -> bytes:
    """A foreign page in a local browser gets none, just as an API without a token refuses it."""
    head, ended, _ = data.partition(b"\r\n\r\n")
    if not (ended and (line := _REQUEST_LINE.match(head))):
        return data
    fields = dict(re.findall(rb"\r\n([\w-]+): *([^\r]*)", head.lower()))
    host = fields.get(b"host", b"")
    own_page = fields.get(b"origin") in (None, b"http://" + host)
    if not (_LOCAL_HOST.fullmatch(host) and own_page) or b"authorization" in fields:
        return data
    return line[0] + f"Authorization: Bearer {token}\r\n".encode() + data[line.end() :]


def listen_on_loopback(port: int) -> socket.socket:
    """Port 0 takes any free one."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise HubcacheError(f"cannot listen on 127.0.0.1:{port}: {error.strerror}") from None


class Relay:
    """Listens on loopback, with a thread for each direction of each connection."""

    def __init__(self, target: Path, port: int, token: str | None = None) -> None:
        self._target = target
        self._token = token
        self._listener = listen_on_loopback(port)
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)  # wakes the thread that is accepting
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._carry, args=(client,), daemon=True).start()

    def _carry(self, client: socket.socket) -> None:
        with client, socket.socket(socket.AF_UNIX) as server, contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            server.connect(str(self._target))
            ends = (client, server, self._answer, self._token)
            requests = threading.Thread(target=_pump, args=ends, daemon=True)
            requests.start()
            _pump(server, client)
            requests.join()

    def _answer(self, data: bytes) -> bytes | None:
        # A browser sends a request's head in one piece, and only once the last has been answered.
        if not (data.startswith(_TRUTH_REQUEST) and data.endswith(b"\r\n\r\n")):
            return None
        path = self._target.with_name(TRUTH_FILE)
        body = path.read_bytes() if path.exists() else b"{}"
        head = "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nCache-Control: no-store\r\n"
        return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def _pump(
    source: socket.socket,
    sink: socket.socket,
    answer: Callable[[bytes], bytes | None] = lambda _: None,
    token: str | None = None,
) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            if reply := answer(data):
                source.sendall(reply)
            else:
                sink.sendall(with_token(data, token) if token else data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
