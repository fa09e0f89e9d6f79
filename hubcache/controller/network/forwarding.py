"""The rules that carry packets from site to site.

Inside a switch, the destination MAC says where a packet is going: to an edge, or to a site's label.
A radio that bridges would learn those MACs on the wrong side after a reroute. So on a link a frame
is addressed to the next switch's port, and its source address, a tag, says where it is going.
"""

from collections.abc import Iterator
from ipaddress import IPv4Network

from hubcache.controller.network.state import FabricState, rate_mbps
from hubcache.controller.openflow.pipeline import Capabilities, Priority, Table
from hubcache.controller.openflow.rules import (
    ETH_IP,
    IN_PORT,
    Action,
    Bucket,
    Entry,
    Group,
    Output,
    Rule,
    SetField,
    ToGroup,
    match,
)
from hubcache.controller.users.rules import FROM_GATEWAY
from hubcache.topologies._wiring import Cable, SiteWiring

_FIRST_GROUP = 10
_PATH_GROUPS, _BUNDLE_GROUPS, _TURNING_GROUPS = range(3)
_WEIGHT_STEPS = 100
_ANY_SENDER = "ff:00:00:00:ff:ff"


def out_by(cable: Cable, in_port: int | None = None) -> tuple[Action, ...]:
    """OpenFlow sends a packet back where it came from only if asked to in so many words."""
    return SetField("eth_dst", cable.peer_mac), Output(
        IN_PORT if cable.port == in_port else cable.port
    )


class Forwarding:
    """Compiles one switch's `relay` and `forward` tables, and their groups."""

    def __init__(self, state: FabricState, here: SiteWiring, capabilities: Capabilities) -> None:
        self._state = state
        self._here = here
        self._groups = capabilities.groups
        self._shared_ports = [p for p, names in here.neighbours_by_port.items() if len(names) > 1]

    def entries(self) -> Iterator[Entry]:
        here = self._here
        if here.edge:
            to_edge = (FROM_GATEWAY, Output(here.edge.port))
            at_edge = match(eth_dst=here.edge.mac)
            yield Rule(Table.FORWARD, Priority.HOST, at_edge, to_edge, note="the edge")
        arrived = match(eth_dst=here.label_mac)
        yield Rule(Table.FORWARD, Priority.HOST, arrived, (), Table.DELIVER, note="this site")
        for other in self._state.wiring.values():
            for mac, number in _destinations(other).items():
                tagged, untag = (
                    match(eth_src=(_tag(0, number), _ANY_SENDER)),
                    SetField("eth_dst", mac),
                )
                note = f"to {other.name}"
                yield Rule(Table.RELAY, Priority.HOST, tagged, (untag,), Table.FORWARD, note=note)
            if self._is_bundle(other.name):
                yield self._bundle(other)
            if hops := self._state.routes.next_hops(here.name, other.name):
                yield from self._path(other, hops, None)
                for port in self._turning_ports(hops):
                    yield from self._path(other, hops, port)

    def to_edge(self, target: SiteWiring) -> tuple[Action, ...]:
        """What `forward` does with a packet for an edge, since a bucket cannot go to a table."""
        return self._tagging(2 * target.number), ToGroup(self._group_id(_PATH_GROUPS, target))

    def lane_rules(self, target: SiteWiring, lane: IPv4Network, hop: str) -> Iterator[Rule]:
        """Send what some service addresses reply to an edge by another hop than the plain one."""
        if target.edge is None:
            return
        for in_port in (None, *self._turning_ports([hop])):
            fields = {"in_port": in_port} if in_port else {}
            yield Rule(
                Table.FORWARD,
                Priority.EXCEPTION + bool(in_port),
                match(eth_dst=target.edge.mac, eth_type=ETH_IP, ipv4_src=lane, **fields),
                (self._tagging(2 * target.number), *self._exit(hop, in_port)),
                note=f"units in {lane} to {target.name} by {hop}",
            )

    def _path(self, target: SiteWiring, hops: list[str], in_port: int | None) -> Iterator[Entry]:
        onward = self._exit(hops[0], in_port)
        if self._groups:
            kind = _TURNING_GROUPS + self._shared_ports.index(in_port) if in_port else _PATH_GROUPS
            buckets = tuple(
                Bucket(self._exit(hop, in_port), watch_port=cable.port)
                for hop in hops
                for cable in self._state.cables_to(self._here, hop)
            )
            note = f"to {target.name} by {', else '.join(hops)}"
            yield (group := Group(self._group_id(kind, target), "failover", buckets, note))
            onward = (ToGroup(group.id),)
        fields = {"in_port": in_port} if in_port else {}
        for mac, number in _destinations(target).items():
            yield Rule(
                Table.FORWARD,
                Priority.HOST + bool(in_port),
                match(eth_dst=mac, **fields),
                (self._tagging(number), *onward),
                note=f"to {target.name}",
            )

    def _exit(self, hop: str, in_port: int | None) -> tuple[Action, ...]:
        if self._is_bundle(hop):
            return (ToGroup(self._group_id(_BUNDLE_GROUPS, self._state.wiring[hop])),)
        return out_by(self._state.cables_to(self._here, hop)[0], in_port)

    def _is_bundle(self, hop: str) -> bool:
        return self._groups and sum(bool(c.sends) for c in self._here.cables.get(hop, ())) > 1

    def _bundle(self, neighbour: SiteWiring) -> Group:
        """Parallel links share the connections by their rates."""
        cables = self._state.cables_to(self._here, neighbour.name)
        rates = [rate_mbps(cable) for cable in cables]
        weights = [round(_WEIGHT_STEPS * r / max(rates)) or 1 if all(rates) else 1 for r in rates]
        buckets = (
            Bucket(out_by(c), c.port, weight) for c, weight in zip(cables, weights, strict=True)
        )
        note = f"the links to {neighbour.name}"
        return Group(self._group_id(_BUNDLE_GROUPS, neighbour), "select", tuple(buckets), note)

    def _turning_ports(self, hops: list[str]) -> list[int]:
        """The point-to-multipoint ports by which a packet for these hops may come and go."""
        reached = self._here.neighbours_by_port
        return [port for port in self._shared_ports if not set(hops).isdisjoint(reached[port])]

    def _group_id(self, kind: int, site: SiteWiring) -> int:
        return _FIRST_GROUP + kind * len(self._state.wiring) + site.number

    def _tagging(self, destination: int) -> SetField:
        return SetField("eth_src", _tag(self._here.number, destination))


def _destinations(site: SiteWiring) -> dict[str, int]:
    """The MACs that lead to a site, with their numbers in a tag."""
    edge = {site.edge.mac: 2 * site.number} if site.edge else {}
    return edge | {site.label_mac: 2 * site.number + 1}


def _tag(sender: int, destination: int) -> str:
    """Each sender has tags of its own, so that no bridge sees one address on two of its ports."""
    return (b"\x0a\x00" + sender.to_bytes(2) + destination.to_bytes(2)).hex(":")
