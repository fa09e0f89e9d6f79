"""Carries connections from the machine's loopback to a Unix socket inside the testbed."""

import contextlib
import socket
import threading
from pathlib import Path

from hubcache._errors import HubcacheError


def listen_on_loopback(port: int) -> socket.socket:
    """Port 0 takes any free one."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise HubcacheError(f"cannot listen on 127.0.0.1:{port}: {error.strerror}") from None


class Relay:
    """Listens on loopback, with a thread for each direction of each connection."""

    def __init__(self, target: Path, port: int) -> None:
        self._target = target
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
            requests = threading.Thread(target=_pump, args=(client, server), daemon=True)
            requests.start()
            _pump(server, client)
            requests.join()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
