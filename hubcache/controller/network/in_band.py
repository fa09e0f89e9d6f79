"""Carries the switches' OpenFlow connections over the cluster's own links.

A switch that has lost its path to the controller cannot be given another. So each packet travels
twice, by paths that share no link or site where the network allows, and TCP drops the later copy.
A single failure then needs no new rule and costs no time.

Those paths follow from the cluster file and never change, so a switch can be given its part of them
before it first connects. While one is broken, more are added. A switch sends its own packets on all
of its links, and only the neighbours that are on a path pass them on. Nothing floods.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass

import networkx as nx

from hubcache.controller.network.forwarding import out_by
from hubcache.controller.network.state import CableWay
from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import ETH_IP, Action, Match, Rule, SetField, match
from hubcache.controller.users.rules import gateway_arp, out_to
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._wiring import Cable, Host, SiteWiring

_MOST_PATHS = 3
_MOST_DETOURS = 6
_SHARED_MS, _USED_MS = 1e13, 1e10
_NETWORK_CONTROL = SetField("ip_dscp", 48)
"""CS6, which radios that have priority queues send first."""


@dataclass(frozen=True)
class Hop:
    """One direction of one cable."""

    sender: str
    receiver: str
    cable: Cable
    """As the sender sees it."""

    @property
    def macs(self) -> CableWay:
        return self.cable.mac, self.cable.peer_mac


Path = tuple[Hop, ...]


class ControlPaths:
    """The paths between the hub and each other switch, and their rules."""

    def __init__(self, cluster: Cluster, wiring: Mapping[str, SiteWiring]) -> None:
        self._cluster = cluster
        self._wiring = wiring
        self._hub = wiring[cluster.hub]
        # Ports are nodes too, since one radio that fails takes all of its links with it.
        self._graph: nx.DiGraph[Hashable] = nx.DiGraph()
        self._graph.add_nodes_from(wiring)
        for name, site in wiring.items():
            for peer, cables in site.cables.items():
                for cable in cables:
                    if cable.sends:
                        way = [
                            name,
                            (cable.mac, "out"),
                            Hop(name, peer, cable),
                            (cable.peer_mac, "in"),
                            peer,
                        ]
                        nx.add_path(self._graph, way, weight=0)
                        self._graph.edges[way[1], way[2]]["weight"] = cable.sends.delay_ms + 1
        self._fixed: dict[tuple[str, str], list[Path]] = {}

    def rules(
        self, site: str, broken: Set[CableWay] = frozenset(), connected: bool = True
    ) -> dict[str, list[Rule]]:
        """By switch, the rules for one site's connection."""
        here, hub, controller = self._wiring[site], self._hub, self._hub.controller
        assert here.local and controller
        rules: dict[str, list[Rule]] = defaultdict(list)
        for host in {here.local, here.controller or here.local}:
            rules[site].append(gateway_arp(self._cluster, host.port, str(host.address), host.mac))
        if here.local == controller:
            return rules
        for source, target, start, end in (
            (here.local, controller, here, hub),
            (controller, here.local, hub, here),
        ):
            paths = self.paths(start.name, end.name, broken, connected)
            for (name, arrival), actions in _steps(paths, start, end, source, target, site).items():
                flow = match(
                    eth_type=ETH_IP, ipv4_src=str(source.address), ipv4_dst=str(target.address)
                )
                note = f"control {'from' if source is here.local else 'to'} {site}"
                fields = tuple(sorted((*arrival, *flow)))
                rules[name].append(
                    Rule(Table.CLASSIFY, Priority.EXCEPTION, fields, actions, note=note)
                )
        return rules

    def paths(self, start: str, end: str, broken: Set[CableWay], connected: bool) -> list[Path]:
        """The fixed paths, and then any detours round what is broken."""
        if (start, end) not in self._fixed:
            self._fixed[start, end] = self._spread(start, end, frozenset())
        fixed = self._fixed[start, end]
        if not any(hop.macs in broken for path in fixed for hop in path):
            return fixed
        detours = self._spread(start, end, broken) if connected else []
        detours = detours or list(self._by_each_link(start, end, broken))
        return [*fixed, *[path for path in detours if path not in fixed][:_MOST_DETOURS]]

    def _spread(self, start: str, end: str, broken: Set[CableWay]) -> list[Path]:
        """Paths that have nothing in common but what every path must cross."""
        found: list[list[Hashable]] = []
        common: set[Hashable] = set()
        used: set[Hashable] = set()

        def surcharge(node: Hashable) -> float:
            return _SHARED_MS if node in common else _USED_MS * (node in used)

        while len(found) < _MOST_PATHS:
            nodes = self._shortest(start, end, broken, surcharge)
            if not nodes or (found and common <= set(nodes)):
                break
            common = common & set(nodes) if found else set(nodes)
            used |= set(nodes)
            found.append(nodes)
        return [_hops(nodes) for nodes in found]

    def _by_each_link(self, start: str, end: str, broken: Set[CableWay]) -> Iterator[Path]:
        """No probe tells which links of an unconnected switch work, so all are tried."""
        outward = start == self._hub.name
        site = self._wiring[end if outward else start]
        own = [
            (c.peer_mac, c.mac) if outward else (c.mac, c.peer_mac)
            for cs in site.cables.values()
            for c in cs
        ]
        for only in own:
            if nodes := self._shortest(start, end, {*broken, *own} - {only}, lambda node: 0):
                yield _hops(nodes)

    def _shortest(
        self, start: str, end: str, broken: Set[CableWay], surcharge: Callable[[Hashable], float]
    ) -> list[Hashable]:
        def weight(_: Hashable, node: Hashable, edge: Mapping[str, float]) -> float | None:
            if isinstance(node, Hop) and node.macs in broken:
                return None
            return edge["weight"] + surcharge(node)

        with suppress(nx.NetworkXNoPath):
            return list(nx.dijkstra_path(self._graph, start, end, weight))
        return []


def first_rules(cluster: Cluster, wiring: Mapping[str, SiteWiring], site: str) -> list[Rule]:
    """What a switch needs in order to connect, and to let the switches beyond it connect."""
    paths = ControlPaths(cluster, wiring)
    return [rule for other in wiring for rule in paths.rules(other).get(site, ())]


def _hops(nodes: Sequence[Hashable]) -> Path:
    return tuple(node for node in nodes if isinstance(node, Hop))


def _steps(
    paths: Sequence[Path], start: SiteWiring, end: SiteWiring, source: Host, target: Host, site: str
) -> dict[tuple[str, Match], tuple[Action, ...]]:
    """What each switch does with a packet, by how it arrives. Paths share one copy until they part.

    Copies are numbered in their source MAC. On the links of `site` itself all have the number 0,
    so that its own rules are the same whatever the paths.
    """
    entry = (start.name, match(in_port=source.port))
    onward: dict[tuple[str, Match], dict[tuple[Action, ...], None]] = defaultdict(dict)
    onward[entry][(_NETWORK_CONTROL,)] = None
    delivery = out_to(target.mac, target.port)
    if start is end:
        onward[entry][delivery] = None
    elif start.name == site:
        for cable in (c for cables in start.cables.values() for c in cables if c.sends):
            onward[entry][_send(cable, 0, None)] = None
    else:
        for cable in (c for cables in end.cables.values() for c in cables if c.receives):
            onward[site, _arrival(cable.port, cable.peer_mac, cable.mac, 0)][delivery] = None
    numbers: dict[Path, int] = {}
    for index, path in enumerate(paths if start is not end else ()):
        at, in_port = entry, None
        for length, hop in enumerate(path, 1):
            copy = (
                0
                if site in (hop.sender, hop.receiver)
                else numbers.setdefault(path[:length], index)
            )
            onward[at][_send(hop.cable, copy, in_port)] = None
            in_port = hop.cable.peer_port
            at = hop.receiver, _arrival(in_port, *hop.macs, copy)
        onward[at][delivery] = None
    return {at: sum(outputs, ()) for at, outputs in onward.items()}


def _send(cable: Cable, copy: int, in_port: int | None) -> tuple[Action, ...]:
    return SetField("eth_src", _numbered(cable.mac, copy)), *out_by(cable, in_port)


def _arrival(port: int, source_mac: str, target_mac: str, copy: int) -> Match:
    return match(in_port=port, eth_src=_numbered(source_mac, copy), eth_dst=target_mac)


def _numbered(port_mac: str, copy: int) -> str:
    return f"{port_mac[:2]}:{copy + 1:02x}{port_mac[5:]}"
