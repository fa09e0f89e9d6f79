"""Hosts' frames, as the controller reads and writes them."""

import socket
import struct
from dataclasses import dataclass

from hubcache.controller.openflow.rules import ETH_ARP, ETH_IP
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC

_ETHERNET = struct.Struct("!6s6sH")
_ARP = struct.Struct("!HHBBH6s4s6s4s")
_ARP_FOR_IPV4 = (1, ETH_IP, 6, 4)
_MIN_FRAME_BYTES = 60
_GATEWAY = bytes.fromhex(VIRTUAL_GATEWAY_MAC.replace(":", ""))


@dataclass(frozen=True, slots=True)
class HostFrame:
    """An ARP or IPv4 packet."""

    mac: str
    address: str
    is_arp: bool
    asks_for: str | None = None
    """The target of an ARP request."""


def read_host_frame(frame: bytes) -> HostFrame | None:
    if len(frame) < _ETHERNET.size + 20:
        return None
    _, mac, ethertype = _ETHERNET.unpack_from(frame)
    if mac[0] & 1:
        return None
    if ethertype == ETH_IP:
        return HostFrame(mac.hex(":"), socket.inet_ntoa(frame[26:30]), is_arp=False)
    if ethertype == ETH_ARP and len(frame) >= _ETHERNET.size + _ARP.size:
        *kind, operation, _, sender, _, target = _ARP.unpack_from(frame, _ETHERNET.size)
        if tuple(kind) == _ARP_FOR_IPV4:
            asks_for = socket.inet_ntoa(target) if operation == 1 else None
            return HostFrame(mac.hex(":"), socket.inet_ntoa(sender), True, asks_for)
    return None


def arp_reply(request: HostFrame, address: str) -> bytes:
    """Tells the requester that `address` is at the virtual gateway."""
    mac = bytes.fromhex(request.mac.replace(":", ""))
    ours, theirs = socket.inet_aton(address), socket.inet_aton(request.address)
    body = _ARP.pack(*_ARP_FOR_IPV4, 2, _GATEWAY, ours, mac, theirs)
    return (_ETHERNET.pack(mac, _GATEWAY, ETH_ARP) + body).ljust(_MIN_FRAME_BYTES, b"\0")


def arp_request(target: str, gateway: str) -> bytes:
    """A broadcast in which the virtual gateway, at the address `gateway`, asks for `target`."""
    ours, theirs = socket.inet_aton(gateway), socket.inet_aton(target)
    body = _ARP.pack(*_ARP_FOR_IPV4, 1, _GATEWAY, ours, bytes(6), theirs)
    return (_ETHERNET.pack(b"\xff" * 6, _GATEWAY, ETH_ARP) + body).ljust(_MIN_FRAME_BYTES, b"\0")
