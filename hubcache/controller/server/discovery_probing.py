"""Finds what is behind each port of switches that no cluster file describes yet. No sockets.

Every port sends from a MAC of its own, under a prefix drawn for this run. So a radio that bridges
can learn it, and the rules that catch the frames match nothing that belongs to anyone else.
"""

import math
import secrets
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from hubcache._errors import HubcacheError
from hubcache.controller.network.probes import Probes, is_probe
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    ETH_ARP,
    ETH_IP,
    ETH_PROBE,
    IP_TCP,
    Output,
    Rule,
    match,
)
from hubcache.controller.users.frames import read_host_frame
from hubcache.topologies._settings import Addressing
from hubcache.topologies._wiring import LOCAL_PORT, VIRTUAL_GATEWAY_MAC, Cable

End = tuple[int, int]
"""A datapath id and a port."""

_TOP_PRIORITY = 0xFFFF
_LAST_PHYSICAL_PORT = 0xFFFFFF00
_MIN_FRAME_BYTES = 60
_SYN, _RST, _ACK = 0x02, 0x04, 0x10


@dataclass
class FoundHost:
    """A machine that answered ARP."""

    mac: str
    address: IPv4Address
    round_trip_s: float = math.inf
    is_edge: bool = False
    """It accepted a connection on the port where edges listen for each other."""
    asked_at: float | None = None


@dataclass
class FoundSwitch:
    dpid: int
    bridge: str = ""
    ports: dict[int, bool] = field(default_factory=dict)
    """Whether each is up."""
    hosts: dict[int, dict[IPv4Address, FoundHost]] = field(default_factory=dict)
    round_trip_s: float = math.inf
    """Of its control channel."""


@dataclass
class Findings:
    switches: dict[int, FoundSwitch] = field(default_factory=dict)
    transit_s: dict[tuple[End, End], float] = field(default_factory=dict)
    """By sender and receiver, the least time of a probe, with its trips on the control channels."""
    late: set[int] = field(default_factory=set)
    """The switches that connected after the probing began."""
    refusals: Sequence[str] = ()
    """Why others could not connect."""

    def delay_ms(self, sender: End, receiver: End) -> float:
        control_s = sum(self.switches[dpid].round_trip_s for dpid, _ in (sender, receiver)) / 2
        return max(self.transit_s[sender, receiver] - control_s, 0) * 1000

    def link_ends(self) -> set[End]:
        return {end for way in self.transit_s for end in way}


class Prober:
    """Call `prepare`, wait until none is `unsettled`, probe in rounds, and then call `withdraw`."""

    def __init__(
        self, channels: Iterable[of.SwitchChannel], addressing: Addressing, lifetime_s: int
    ) -> None:
        self._channels = {channel.dpid: channel for channel in channels}
        self.findings = Findings({dpid: FoundSwitch(dpid) for dpid in sorted(self._channels)})
        self.refusal: HubcacheError | None = None
        self._addressing = addressing
        self._probes = Probes()
        self._prefix = bytes([0x0A]) + secrets.token_bytes(2)
        self._tcp_port = 49152 + secrets.randbelow(16384)
        self._macs: dict[End, str] = {}
        self._ends: dict[str, End] = {}
        self._barriers: dict[int, dict[int, float]] = {dpid: {} for dpid in self._channels}
        self._serial = 0
        ours = ((self._prefix + bytes(3)).hex(":"), "ff:ff:ff:00:00:00")
        accepted = match(
            eth_type=ETH_IP,
            ip_proto=IP_TCP,
            ipv4_dst=str(addressing.virtual_gateway),
            tcp_src=addressing.peer_port,
            tcp_dst=self._tcp_port,
        )
        self._rules = [
            Rule(0, _TOP_PRIORITY, fields, (Output(CONTROLLER_PORT),), lifetime_s=lifetime_s)
            for fields in (
                match(eth_type=ETH_PROBE, eth_src=ours),
                match(eth_type=ETH_ARP, eth_dst=ours),
                accepted,
            )
        ]
        # An ARP request that crosses a link which was not found must not be flooded onward.
        stray = match(eth_type=ETH_ARP, eth_src=ours)
        self._rules.append(Rule(0, _TOP_PRIORITY - 1, stray, lifetime_s=lifetime_s))

    @property
    def unsettled(self) -> list[int]:
        """The switches that have yet to confirm what they were sent."""
        return [dpid for dpid, waiting in self._barriers.items() if waiting]

    def prepare(self, now: float) -> None:
        for dpid, channel in self._channels.items():
            channel.send([*map(of.Install, self._rules), of.DescribePorts()])
            self.time_control(now, dpid)

    def withdraw(self, now: float) -> None:
        for dpid, channel in self._channels.items():
            channel.send([of.Remove(rule) for rule in self._rules])
            self.time_control(now, dpid)

    def time_control(self, now: float, dpid: int) -> None:
        self._serial += 1
        self._barriers[dpid][self._serial] = now
        self._channels[dpid].send([of.Barrier(self._serial)])

    def probes(self, dpid: int) -> list[tuple[int, str]]:
        """The port and the target MAC of each of a round's probes."""
        # Some radios pass no broadcast, and others no frame for a MAC that they have not seen.
        anyone = ("ff:ff:ff:ff:ff:ff", (self._prefix + bytes(3)).hex(":"))
        wanted = [(port, mac) for port in self._up(dpid) for mac in anyone]
        for way in self.findings.transit_s:
            wanted += [(a[1], self._mac(b)) for a, b in (way, way[::-1]) if a[0] == dpid]
        return list(dict.fromkeys(wanted))

    def probe(self, now: float, dpid: int, port: int, target_mac: str) -> None:
        cable = Cable(port, self._mac((dpid, port)), 0, target_mac, None, None)
        self._channels[dpid].send([of.PacketOut(self._probes.write(cable, now), [port])])

    def sweep(self, dpid: int, addresses: Sequence[IPv4Address]) -> None:
        """Ask for the addresses on each port that is no link's."""
        links = self.findings.link_ends()
        if ports := [port for port in self._up(dpid) if (dpid, port) not in links]:
            frames = (_arp_probe(self._mac((dpid, LOCAL_PORT)), a) for a in addresses)
            self._channels[dpid].send([of.PacketOut(frame, ports) for frame in frames])

    def question_hosts(self, now: float, dpid: int) -> None:
        """Time each host that has answered, and see whether it is an edge."""
        for port, hosts in self.findings.switches[dpid].hosts.items():
            for host in hosts.values():
                if host.asked_at is None:
                    host.asked_at = now
                    frames = [_arp_probe(self._mac((dpid, port)), host.address)]
                    frames += [] if host.is_edge else [self._tcp(host, _SYN, 0)]
                    self._channels[dpid].send([of.PacketOut(frame, [port]) for frame in frames])

    def handle(self, now: float, dpid: int, event: of.Event) -> None:
        switch = self.findings.switches[dpid]
        match event:
            case of.BarrierReply(serial) if serial in self._barriers[dpid]:
                elapsed_s = now - self._barriers[dpid].pop(serial)
                switch.round_trip_s = min(switch.round_trip_s, elapsed_s)
            case of.PortsDescribed():
                switch.bridge = event.names.get(LOCAL_PORT, "")
                switch.ports = {
                    port: up for port, up in sorted(event.up.items()) if port <= _LAST_PHYSICAL_PORT
                }
            case of.ErrorReply(of.Install() | of.DescribePorts() as command, error):
                what = "a rule in table 0" if isinstance(command, of.Install) else "to list ports"
                self.refusal = HubcacheError(f"the switch {dpid:#x} refused {what}: {error}")
            case of.PacketIn(port, frame) if port in switch.ports:
                if not is_probe(frame):
                    self._from_host(now, switch, port, frame)
                elif probe := self._probes.read(frame):
                    way, times = (
                        (self._ends[probe.source_mac], (dpid, port)),
                        self.findings.transit_s,
                    )
                    times[way] = min(times.get(way, math.inf), now - probe.sent_at)

    def _from_host(self, now: float, switch: FoundSwitch, port: int, frame: bytes) -> None:
        heard = read_host_frame(frame)
        if heard is None or heard.asks_for:
            return
        address = IPv4Address(heard.address)
        asker = self._ends.get(frame[:6].hex(":"))
        host = switch.hosts.get(port, {}).get(address)
        if heard.is_arp and asker and address in self._addressing.infrastructure_prefix:
            if host is None:
                switch.hosts.setdefault(port, {})[address] = FoundHost(heard.mac, address)
            elif asker == (switch.dpid, port) and host.asked_at is not None:
                host.round_trip_s = min(host.round_trip_s, now - host.asked_at)
                host.asked_at = None
        elif host and not heard.is_arp:
            ports = struct.pack("!HH", self._addressing.peer_port, self._tcp_port)
            if frame[34:38] == ports and frame[47:48] == bytes([_SYN | _ACK]):
                host.is_edge = True
                self._channels[switch.dpid].send([of.PacketOut(self._tcp(host, _RST, 1), [port])])

    def _up(self, dpid: int) -> list[int]:
        return [port for port, up in self.findings.switches[dpid].ports.items() if up]

    def _mac(self, end: End) -> str:
        if end not in self._macs:
            self._macs[end] = (self._prefix + (len(self._macs) + 1).to_bytes(3)).hex(":")
            self._ends[self._macs[end]] = end
        return self._macs[end]

    def _tcp(self, host: FoundHost, flags: int, sequence: int) -> bytes:
        """A bare segment from the virtual gateway, to which every edge has a route."""
        ends = self._addressing.virtual_gateway.packed + host.address.packed
        ports = (self._tcp_port, self._addressing.peer_port)
        tcp = struct.pack("!HHIIBBH", *ports, sequence, 0, 0x50, flags, 1024)
        tcp += _checksum(ends + struct.pack("!HH", IP_TCP, 20) + tcp) + bytes(2)
        ip = struct.pack("!BBHIBB", 0x45, 0, 40, 0, 64, IP_TCP)
        packet = ip + _checksum(ip + ends) + ends + tcp
        return _frame(host.mac, VIRTUAL_GATEWAY_MAC, ETH_IP, packet)


def _arp_probe(mac: str, target: IPv4Address) -> bytes:
    """It is from 0.0.0.0, as in RFC 5227, so that no host's ARP cache changes."""
    body = struct.pack("!HHBBH6s10x4s", 1, ETH_IP, 6, 4, 1, _packed(mac), target.packed)
    return _frame("ff:ff:ff:ff:ff:ff", mac, ETH_ARP, body)


def _frame(target: str, source: str, ethertype: int, body: bytes) -> bytes:
    header = _packed(target) + _packed(source) + ethertype.to_bytes(2)
    return (header + body).ljust(_MIN_FRAME_BYTES, b"\0")


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def _checksum(data: bytes) -> bytes:
    """RFC 1071: the ones' complement sum of 16-bit words is the remainder by 65535."""
    return (-int.from_bytes(data) % 0xFFFF).to_bytes(2)
