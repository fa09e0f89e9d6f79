"""The three kinds of frame that the controller reads or writes: ARP, IPv4 and its own probes."""

import hashlib
import hmac
import secrets
import socket
import struct
from dataclasses import dataclass

from hubcache.controller.openflow.rules import ETH_ARP, ETH_IP, ETH_PROBE
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC

TRAIN_FRAME_BYTES = 1400

_ETHERNET = struct.Struct("!6s6sH")
_ARP = struct.Struct("!HHBBH6s4s6s4s")
_ARP_FOR_IPV4 = (1, ETH_IP, 6, 4)
_PROBE = struct.Struct("!Qd")
_SIGNATURE_BYTES = 16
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


def is_probe(frame: bytes) -> bool:
    return frame[12:14] == ETH_PROBE.to_bytes(2)


def is_of_train(probe: bytes) -> bool:
    """A switch may pass on only the first 128 bytes."""
    return len(probe) >= 2 * _MIN_FRAME_BYTES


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


class Probes:
    """Signs probes with a key that never leaves the process, so that no host can forge one."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def write(self, dpid: int, now: float, size: int = _MIN_FRAME_BYTES) -> bytes:
        body = _PROBE.pack(dpid, now)
        # Broadcast, because a radio that bridges would swallow the link-local multicast range.
        header = _ETHERNET.pack(b"\xff" * 6, _GATEWAY, ETH_PROBE)
        return (header + body + self._sign(body)).ljust(size, b"\0")

    def read(self, frame: bytes) -> tuple[int, float] | None:
        """The sending switch and the time it was sent, if the probe is ours."""
        end = _ETHERNET.size + _PROBE.size
        body = frame[_ETHERNET.size : end]
        if not hmac.compare_digest(frame[end : end + _SIGNATURE_BYTES], self._sign(body)):
            return None
        dpid, sent_at = _PROBE.unpack(body)
        return dpid, sent_at

    def _sign(self, body: bytes) -> bytes:
        return hashlib.blake2b(body, key=self._key, digest_size=_SIGNATURE_BYTES).digest()
