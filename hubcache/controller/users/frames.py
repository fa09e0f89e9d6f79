"""Hosts' frames, as the controller reads and writes them."""

import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv6Address

from hubcache.controller.openflow.rules import ETH_ARP, ETH_IP, IP_ICMP, IP_UDP
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC

BROADCAST_MAC = "ff:ff:ff:ff:ff:ff"
NO_ADDRESS = "0.0.0.0"
ECHO_REQUEST = 8

_ETH_VLAN, _ETH_IPV6 = 0x8100, 0x86DD
_ARP = struct.Struct("!HHBBH6s4s6s4s")
_ARP_FOR_IPV4 = (1, ETH_IP, 6, 4)
_IP = struct.Struct("!BBHHHBBH4s4s")
_UDP = struct.Struct("!HHHH")
_FRAGMENT_BITS = 0x3FFF
_MIN_FRAME_BYTES = 60


@dataclass(frozen=True, slots=True)
class HostFrame:
    """An ARP or IPv4 packet."""

    mac: str
    address: str
    is_arp: bool
    asks_for: str | None = None
    """The target of an ARP request."""
    vlan: int | None = None
    to_mac: str = BROADCAST_MAC
    to_address: str = NO_ADDRESS
    protocol: int | None = None
    """None unless `payload` is all of an IPv4 packet's."""
    payload: bytes = b""

    @property
    def is_question(self) -> bool:
        """An ARP request that is neither a check for duplicates nor an announcement."""
        return self.asks_for is not None and self.address not in (NO_ADDRESS, self.asks_for)

    @property
    def is_ping(self) -> bool:
        whole = self.protocol == IP_ICMP and len(self.payload) >= 8
        return whole and self.payload[0] == ECHO_REQUEST

    def udp_data(self, port: int) -> bytes | None:
        """What it carries, if it is a datagram to that port."""
        if self.protocol != IP_UDP or len(self.payload) < _UDP.size:
            return None
        _, to_port, length, _ = _UDP.unpack_from(self.payload)
        return self.payload[_UDP.size : length] if to_port == port else None


def read_host_frame(frame: bytes) -> HostFrame | None:
    vlan, ethertype, body = _unwrap(frame)
    if len(body) < _IP.size or frame[6] & 1:
        return None
    to_mac, mac = frame[:6].hex(":"), frame[6:12].hex(":")
    if ethertype == ETH_IP:
        first, _, length, _, fragment, _, protocol, _, *ends = _IP.unpack_from(body)
        source, target = map(socket.inet_ntoa, ends)
        start = (first & 0xF) * 4
        if first >> 4 != 4 or fragment & _FRAGMENT_BITS or not _IP.size <= start <= length:
            protocol = None
        payload = body[start:length]
        protocol = protocol if length <= len(body) else None
        return HostFrame(mac, source, False, None, vlan, to_mac, target, protocol, payload)
    if ethertype == ETH_ARP and len(body) >= _ARP.size:
        *kind, operation, _, sender, _, asked = _ARP.unpack_from(body)
        if tuple(kind) == _ARP_FOR_IPV4:
            asks_for = socket.inet_ntoa(asked) if operation == 1 else None
            return HostFrame(mac, socket.inet_ntoa(sender), True, asks_for, vlan, to_mac)
    return None


def read_ipv6(frame: bytes) -> tuple[str, IPv6Address] | None:
    """The sender's MAC and the destination."""
    _, ethertype, body = _unwrap(frame)
    if ethertype != _ETH_IPV6 or len(body) < 40:
        return None
    return frame[6:12].hex(":"), IPv6Address(body[24:40])


def arp_reply(request: HostFrame, address: str) -> bytes:
    """Tells the requester that `address` is at the virtual gateway."""
    body = _arp(2, address, _packed(request.mac), request.address)
    return _from_gateway(request.mac, request.vlan, ETH_ARP, body)


def arp_request(
    target: str, gateway: str, mac: str = BROADCAST_MAC, vlan: int | None = None
) -> bytes:
    """The virtual gateway, at the address `gateway`, asks for `target`."""
    return _from_gateway(mac, vlan, ETH_ARP, _arp(1, gateway, bytes(6), target))


def echo_reply(ping: HostFrame) -> bytes:
    rest = ping.payload[4:]
    packet = _ip(ping.to_address, ping.address, IP_ICMP, bytes(2) + _checksum(rest) + rest)
    return _from_gateway(ping.mac, ping.vlan, ETH_IP, packet)


def udp_frame(
    mac: str, vlan: int | None, source: tuple[str, int], target: tuple[str, int], data: bytes
) -> bytes:
    """A datagram from the virtual gateway to the host or router at `mac`."""
    length = _UDP.size + len(data)
    header = _UDP.pack(source[1], target[1], length, 0)
    ends = socket.inet_aton(source[0]) + socket.inet_aton(target[0])
    checksum = _checksum(ends + struct.pack("!HH", IP_UDP, length) + header + data)
    datagram = header[:6] + (checksum if any(checksum) else b"\xff\xff") + data
    return _from_gateway(mac, vlan, ETH_IP, _ip(source[0], target[0], IP_UDP, datagram))


def _unwrap(frame: bytes) -> tuple[int | None, int, bytes]:
    """The VLAN, the EtherType and what follows it."""
    ethertype = int.from_bytes(frame[12:14])
    if ethertype == _ETH_VLAN:
        return int.from_bytes(frame[14:16]) & 0xFFF, int.from_bytes(frame[16:18]), frame[18:]
    return None, ethertype, frame[14:]


def _from_gateway(mac: str, vlan: int | None, ethertype: int, body: bytes) -> bytes:
    tag = b"" if vlan is None else struct.pack("!HH", _ETH_VLAN, vlan)
    header = _packed(mac) + _packed(VIRTUAL_GATEWAY_MAC) + tag + ethertype.to_bytes(2)
    return (header + body).ljust(_MIN_FRAME_BYTES, b"\0")


def _arp(operation: int, ours: str, their_mac: bytes, theirs: str) -> bytes:
    sender = _packed(VIRTUAL_GATEWAY_MAC), socket.inet_aton(ours)
    return _ARP.pack(*_ARP_FOR_IPV4, operation, *sender, their_mac, socket.inet_aton(theirs))


def _ip(source: str, target: str, protocol: int, payload: bytes) -> bytes:
    ends = socket.inet_aton(source), socket.inet_aton(target)
    header = _IP.pack(0x45, 0, _IP.size + len(payload), 0, 0, 64, protocol, 0, *ends)
    return header[:10] + _checksum(header) + header[12:] + payload


def _checksum(data: bytes) -> bytes:
    """The ones' complement sum of 16-bit words is the whole number's remainder by 0xFFFF."""
    number = int.from_bytes(data + bytes(len(data) % 2))
    return (-number % 0xFFFF if number else 0xFFFF).to_bytes(2)


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))
