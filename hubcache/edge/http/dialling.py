"""The sockets that an edge dials with, and the size of its TCP segments.

A radio may drop large packets and tell no one, so path MTU discovery cannot work. TCP_MAXSEG bounds
what both ends send, but only on a connection that has yet to open.
"""

import asyncio
import ctypes
import socket
import struct
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakSet

from hubcache.topologies._cluster import ETHERNET_MTU

AddressInfo = tuple[Any, ...]
"""As `getaddrinfo` gives it."""

_HEADER_BYTES = 40
_TIMESTAMP_BYTES = 12
_IP_BIND_ADDRESS_NO_PORT = 24


class Sending(NamedTuple):
    """What the kernel says of a connection."""

    packet_bytes: int
    unacknowledged: int
    retries: int


def sending(opened: socket.socket) -> Sending:
    """All zero where that is not told."""
    with suppress(OSError, AttributeError, struct.error):
        info = opened.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 28)
        retries, options, mss, unacknowledged = struct.unpack("2xB2xB10xI4xI", info)
        headers = _HEADER_BYTES + (_TIMESTAMP_BYTES if options & 1 else 0)
        return Sending(mss + headers, unacknowledged, retries)
    return Sending(0, 0, 0)


def clamp(unopened: socket.socket, mtu: int) -> None:
    """Bound its packets, or for a listener those of the connections to come."""
    with suppress(OSError):  # only Linux takes it before a connection opens
        mss = mtu - _HEADER_BYTES if mtu < ETHERNET_MTU else 0
        unopened.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, mss)


def keep_alive(opened: socket.socket, options: tuple[tuple[str, int], ...]) -> None:
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in options:
        if hasattr(socket, option):
            opened.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


class Dialler:
    """Makes sockets whose packets fit every link and leave by the data plane."""

    def __init__(self, mtu: int, has_backhaul: bool) -> None:
        self.mtu = mtu
        self._has_backhaul = has_backhaul
        self.source: str | None = None
        """The edge's address, on a host that routes whatever comes from it to the switch."""
        self._sockets: WeakSet[socket.socket] = WeakSet()
        """Those that may cross a link."""

    def for_edge(self) -> socket.socket:
        created = self._new_socket(socket.AF_INET, bound=False)
        self._sockets.add(created)
        return created

    def for_outside(self, family: int = socket.AF_INET, bound: bool = True) -> socket.socket:
        created = self._new_socket(family, bound)
        if not self._has_backhaul:
            self._sockets.add(created)
        return created

    def _new_socket(self, family: int, bound: bool) -> socket.socket:
        created = socket.socket(family)
        try:
            created.setblocking(False)
            clamp(created, self.mtu)
            if bound and self.source and family == socket.AF_INET:
                # The port is then chosen for each destination, so the edge does not run out.
                created.setsockopt(socket.IPPROTO_IP, _IP_BIND_ADDRESS_NO_PORT, 1)
                created.bind((self.source, 0))
        except OSError:
            created.close()
            raise
        return created

    def for_origin(self, address: AddressInfo) -> socket.socket:
        """An upstream on the host itself, or on one of its own networks, is dialled directly."""
        family, endpoint = address[0], address[4]
        return self.for_outside(family, bool(self.source) and not _on_link(family, endpoint))

    async def connect(self, endpoint: tuple[str, int]) -> socket.socket:
        created = self.for_outside()
        try:
            await asyncio.get_running_loop().sock_connect(created, endpoint)
        except BaseException:
            created.close()
            raise
        return created

    def set_mtu(self, mtu: int) -> None:
        """If it has fallen, reset the connections that cross links. Fetches resume on new ones."""
        fallen, self.mtu = mtu < self.mtu, mtu
        if fallen:
            for opened in self._sockets:
                _reset(opened)
            self._sockets.clear()


def _on_link(family: int, endpoint: Any) -> bool:
    """Connecting a UDP socket only looks up a route."""
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as asking:
        asking.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
        asking.connect(endpoint)
        return True
    return False


def _reset(opened: socket.socket) -> None:
    """Linux aborts a connection that is connected to no address, and its owner sees an error.
    After `shutdown`, a reply of unstated length would look whole."""
    if opened.fileno() >= 0:
        nowhere = bytes(16)
        ctypes.CDLL(None).connect(opened.fileno(), nowhere, len(nowhere))
