"""Frames as devices and a DHCP server send them, written without the controller's own code."""

import struct
from ipaddress import IPv4Address, IPv6Address

from hubcache.controller.openflow import messages as of
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC
from tests.controller.fakes import Lab, diamond

SERVER, RELAY = "10.200.0.67", "10.1.255.254"
PHONE, OTHER = "02:00:00:00:00:07", "02:00:00:00:00:66"
ADDRESS, NONE, ALL = "10.1.0.7", "0.0.0.0", "255.255.255.255"


def small_lab(dhcp_server=SERVER, **controller):
    links = [{"from": "r0", "to": "r1", "delay_ms": 3}, {"from": "r1", "to": "r2", "delay_ms": 3}]
    return Lab(
        diamond(
            sites=[{"name": f"r{n}", "cache": 250_000} for n in range(3)],
            links=links,
            addressing={"dhcp_server": dhcp_server},
            controller={"strategy": "lru", **controller},
        )
    )


def packed(value):
    return bytes.fromhex(value.replace(":", "")) if ":" in value else IPv4Address(value).packed


def tagged(frame, vlan):
    return frame[:12] + b"\x81\0" + vlan.to_bytes(2) + frame[12:]


def word_sum(data):
    """0xFFFF over anything that holds its right checksum."""
    total = sum(int.from_bytes(data[at : at + 2].ljust(2, b"\0")) for at in range(0, len(data), 2))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def ip(mac, source, target, protocol, payload):
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0)
    ethernet = packed(VIRTUAL_GATEWAY_MAC) + packed(mac) + b"\x08\0"
    return ethernet + header + packed(source) + packed(target) + payload


def ping(mac, source, target, data=b"abc"):
    return ip(mac, source, target, 1, b"\x08\0\0\0\0\1\0\1" + data)


def ipv6(mac, target):
    header = b"\x60" + bytes(23) + IPv6Address(target).packed
    return b"\x33\x33\0\0\0\2" + packed(mac) + b"\x86\xdd" + header


def bootp(kind, mac=PHONE, client=NONE, leased=NONE, relay=NONE, options=b"", xid=b"abcd"):
    fixed = bytes([1 + (kind in (2, 5, 6)), 1, 6, 0]) + xid + bytes(4)
    fixed += b"".join(map(packed, (client, leased, NONE, relay, mac)))
    return fixed.ljust(236, b"\0") + b"c\x82Sc" + bytes([53, 1, kind]) + options + b"\xff"


def to_port_67(mac, source, target, data):
    return ip(mac, source, target, 17, struct.pack("!4H", 68, 67, 8 + len(data), 0) + data)


def request(kind, sender=PHONE, source=NONE, **fields):
    return to_port_67(sender, source, ALL, bootp(kind, **{"mac": sender} | fields))


def answer(kind, leased=ADDRESS, source=SERVER, **fields):
    data = bootp(kind, leased=leased, relay=RELAY, **fields)
    return to_port_67("02:00:00:00:00:03", source, RELAY, data)


def hear(lab, site, port, frame):
    """What the switches send out, by (site, port), once a frame has reached the controller."""
    for switch in lab.switches.values():
        switch.frames.clear()
    lab.switches[site].tell(of.PacketIn(port, frame))
    lab.settle()
    return {(name, to): out for name, s in lab.switches.items() for to, out in s.frames}
