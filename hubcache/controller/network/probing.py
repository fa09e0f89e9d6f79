"""Sends probes over each cable, and tells `links` what they and the counters show."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import networkx as nx

from hubcache.controller.network.links import (
    PROBES_TO_RECOVER,
    DirectedLink,
    Links,
    carries_traffic,
)
from hubcache.controller.network.mtu import MtuSearch
from hubcache.controller.network.probes import (
    HEADER_BYTES,
    TRAIN_FRAME_BYTES,
    Probe,
    Probes,
    Purpose,
)
from hubcache.controller.network.state import CableWay
from hubcache.controller.openflow import messages as of
from hubcache.controller.switches.load import Load
from hubcache.controller.switches.switch import Switch
from hubcache.topologies._cluster import ETHERNET_MTU, Cluster, Link
from hubcache.topologies._wiring import Cable

_log = logging.getLogger(__name__)

_PROBE_LIFETIME_S = 5.0
_MISWIRED_S = 3.0
_STALL_TIMEOUTS = 1.5
"""In-band, a switch may be slow for this many `link_timeout_s` before its links are blamed."""

_Port = tuple[str, int]


@dataclass
class _Member:
    """One direction of one cable. Parallel links are several members of one directed link."""

    way: DirectedLink
    cable: Cable
    """As its sender sees it."""
    link: Link
    search: MtuSearch
    heard_at: float
    up: bool = True
    probes_in_a_row: int = 0
    received: Load = field(default_factory=Load)
    """At its receiving port, which other members may share."""
    sent: Load = field(default_factory=Load)
    delivered_bytes: float = 0


class Probing:
    """Knows the cables, where `Links` knows only pairs of sites."""

    def __init__(
        self, now: float, cluster: Cluster, switches: Mapping[str, Switch], links: Links
    ) -> None:
        self._settings = cluster.controller
        self._switches = switches
        self._links = links
        self._probes = Probes()
        self._by_macs: dict[CableWay, _Member] = {}
        self._by_way: dict[DirectedLink, list[_Member]] = defaultdict(list)
        self._into: dict[_Port, list[_Member]] = defaultdict(list)
        self._port_of: dict[str, _Port] = {}
        self._miswired: dict[_Port, tuple[_Port, float]] = {}
        self._media: nx.utils.UnionFind[_Port] = nx.utils.UnionFind()
        for name, switch in switches.items():
            for peer, cables in switch.wiring.cables.items():
                for cable in cables:
                    self._port_of[cable.mac] = name, cable.port
                    self._media.union((name, cable.port), (peer, cable.peer_port))
                    if link := cable.sends:
                        member = _Member((name, peer), cable, link, MtuSearch(link.mtu), now)
                        self._by_macs[cable.mac, cable.peer_mac] = member
                        self._by_way[name, peer].append(member)
                        self._into[peer, cable.peer_port].append(member)

    @property
    def least_mtu(self) -> int:
        return min((member.search.mtu for member in self._by_macs.values()), default=ETHERNET_MTU)

    @property
    def dead_cables(self) -> frozenset[CableWay]:
        return frozenset(macs for macs, member in self._by_macs.items() if not member.up)

    @property
    def broken_cables(self) -> frozenset[CableWay]:
        """The dead ones, and those of every link that is down."""
        states = self._links.states
        return frozenset(k for k, m in self._by_macs.items() if not (m.up and states[m.way].up))

    def mtu(self, way: DirectedLink) -> int:
        return min(member.search.mtu for member in self._by_way[way])

    def send(self, now: float, switch: Switch) -> None:
        """A switch's turn, once in each `probe_interval_s`."""
        name, frames = switch.wiring.name, []
        for port in [p for p, (_, at) in self._miswired.items() if now - at > _MISWIRED_S]:
            del self._miswired[port]
        for peer, cables in switch.wiring.cables.items():
            if (peer, name) in self._links.states and not self._is_probed((peer, name)):
                self._links.expect_probes(now, (peer, name))
                for member in self._by_way[peer, name]:
                    member.heard_at = now
            frames += [of.PacketOut(self._probes.write(c, now), [c.port]) for c in cables]
        for peer in switch.wiring.cables:
            if self._is_probed(way := (name, peer)) and self._links.states[way].up:
                frames += self._large_probes(now, way)
        switch.send(*frames)

    def probe_in(self, now: float, switch: Switch, event: of.PacketIn) -> None:
        probe = self._probes.read(event.frame)
        if probe is None or now - probe.sent_at > _PROBE_LIFETIME_S:
            return
        here, there = (switch.wiring.name, event.port), self._port_of[probe.source_mac]
        if self._port_of[probe.target_mac] == here:
            if member := self._by_macs.get((probe.source_mac, probe.target_mac)):
                self._arrived(now, member, probe)
        # A bridge floods what it has not learned, to the other stations of a shared radio too.
        elif self._media[here] != self._media[there]:
            if here not in self._miswired:
                _log.warning("port %d of %s leads to %s", event.port, here[0], there[0])
            self._miswired[here] = there, now
            self.fail(switch, "it is miswired", event.port)

    def counted(self, now: float, switch: Switch, counters: of.PortsRead) -> None:
        name = switch.wiring.name
        for port, peers in switch.wiring.neighbours_by_port.items():
            self._share_out(now, self._into[name, port], counters.received_bytes.get(port, 0))
            for member in (m for peer in peers for m in self._by_way[name, peer]):
                if member.cable.port == port:
                    member.sent.read(now, counters.sent_bytes.get(port, 0))
        for peer in switch.wiring.cables:
            if self._is_probed(way := (peer, name)):
                members = self._by_way[way]
                if len(members) > 1:
                    self._check_members(now, members)
                self._links.counted(
                    now,
                    way,
                    round(sum(member.delivered_bytes for member in members)),
                    proves_life=not any(map(self._shares_its_port, members)),
                    excused=self._has_stalled(now, self._switches[peer]),
                )

    def fail(self, switch: Switch, cause: str, only_port: int | None = None) -> None:
        """Take down a switch's links, or those of one port."""
        for cables in switch.wiring.cables.values():
            for cable in (c for c in cables if only_port in (None, c.port)):
                for macs in ((cable.mac, cable.peer_mac), (cable.peer_mac, cable.mac)):
                    if member := self._by_macs.get(macs):
                        self._fail(member, cause)

    def problems(self) -> Iterator[str]:
        for (site, port), ((sender, from_port), _) in self._miswired.items():
            expected = self._switches[site].wiring.neighbours_by_port.get(port, ["no site"])
            if sender in expected:
                sender, expected = f"port {from_port} of {sender}", ["another of its ports"]
            yield (
                f"port {port} of {site} is wired to {sender}, "
                f"but the cluster file says to {' and '.join(expected)}"
            )
        for member in self._by_macs.values():
            name = "the link from {} to {}".format(*member.way)
            if len(self._by_way[member.way]) > 1:
                name += f" on port {member.cable.port}"
            if not self._links.states[member.way].up:
                continue
            if not member.up:
                yield f"{name} is down, and those beside it carry its traffic"
            elif (mtu := member.search.mtu) < member.link.mtu:
                yield (
                    f"{name} has an MTU of about {mtu}. Edges now send smaller packets, but users' "
                    f"other traffic may stall; raise the MTU, or give the link `mtu: {mtu}`"
                )

    def _is_probed(self, way: DirectedLink) -> bool:
        return way in self._links.states and all(self._switches[end].programmed for end in way)

    def _has_stalled(self, now: float, sender: Switch) -> bool:
        """Its probes may be waiting behind a lost segment of its own connection."""
        timeouts = (now - sender.answered_at) / self._settings.link_timeout_s
        return bool(self._settings.in_band) and 0.6 < timeouts < _STALL_TIMEOUTS

    def _shares_its_port(self, member: _Member) -> bool:
        return len(self._into[member.way[1], member.cable.peer_port]) > 1

    def _large_probes(self, now: float, way: DirectedLink) -> Iterator[of.PacketOut]:
        members = self._by_way[way]
        for member in members:
            cable = member.cable
            for size in member.search.due(now, busy=not member.up or self._links.is_queueing(way)):
                frame = self._probes.write(cable, now, Purpose.MTU, size + HEADER_BYTES)
                yield of.PacketOut(frame, [cable.port])
        # A train would measure just one of parallel links, and needs room for its frames.
        fits = self.mtu(way) + HEADER_BYTES >= TRAIN_FRAME_BYTES
        if len(members) == 1 and fits and (frames := self._links.start_train(now, way)):
            frame = self._probes.write(members[0].cable, now, Purpose.TRAIN, TRAIN_FRAME_BYTES)
            yield of.PacketOut(frame, [members[0].cable.port] * frames)

    def _arrived(self, now: float, member: _Member, probe: Probe) -> None:
        way, ends = member.way, [self._switches[end] for end in member.way]
        delay_ms = (now - probe.sent_at - sum(end.control_delay_s for end in ends)) * 1000
        if probe.purpose == Purpose.MTU:
            member.search.arrived(probe.size - HEADER_BYTES)
        elif probe.purpose == Purpose.TRAIN:
            self._links.train_arrived(way, probe.sent_at, delay_ms)
        else:
            self._miswired.pop((way[1], member.cable.peer_port), None)
            in_time = now - member.heard_at <= self._settings.link_timeout_s
            member.probes_in_a_row = member.probes_in_a_row * in_time + 1
            member.heard_at = now
            if member.probes_in_a_row >= PROBES_TO_RECOVER:
                self._set_up(member, True)
            # Parallel links differ in delay, so one of them speaks for all.
            if member is next((m for m in self._by_way[way] if m.up), member):
                self._links.probe_arrived(now, way, delay_ms, max(end.lag_s for end in ends) * 1000)
            else:
                self._links.expect_probes(now, way)

    def _share_out(self, now: float, members: list[_Member], received_bytes: int) -> None:
        """A port has one counter, so its senders share that by what each has been sending."""
        weights = [member.sent.mbps + 1e-6 for member in members]
        for member, weight in zip(members, weights, strict=True):
            before = member.received.total_bytes
            member.received.read(now, received_bytes)
            member.delivered_bytes += (member.received.total_bytes - before) * weight / sum(weights)

    def _check_members(self, now: float, members: list[_Member]) -> None:
        for member in members:
            if carries_traffic(member.received) and not self._shares_its_port(member):
                member.heard_at = now
        latest = max(member.heard_at for member in members)
        for member in members:
            if latest - member.heard_at > self._settings.link_timeout_s:
                self._fail(member, "it delivers nothing")

    def _fail(self, member: _Member, cause: str) -> None:
        members = self._by_way[member.way]
        member.probes_in_a_row = 0
        if len(members) > 1:
            self._set_up(member, False)
        if len(members) == 1 or not any(other.up for other in members):
            self._links.fail(member.way, cause)

    def _set_up(self, member: _Member, up: bool) -> None:
        if member.up != up:
            member.up, members = up, self._by_way[member.way]
            rates = [m.link.rate_mbps or 0 for m in [m for m in members if m.up] or members]
            self._links.reconfigure(member.way, sum(rates) if all(rates) else None)
