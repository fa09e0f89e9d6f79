"""The flow compiler: pure functions from the state of the cluster to the rules of one switch.

A switch holds its base entries, the rules of each user and one rule for each steered unit. The
three are compiled apart, so that a change costs only its own rules.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network

from hubcache.controller.network.routing import Routes
from hubcache.controller.network.users import User
from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    ETH_ARP,
    ETH_IP,
    ETH_PROBE,
    IN_PORT,
    IP_TCP,
    Action,
    Bucket,
    DecrementTtl,
    Entry,
    Group,
    Output,
    Rule,
    SetField,
    ToGroup,
    match,
)
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC, SiteWiring

PACKET_IN_METER = 1
_GATEWAY_GROUP = 1
_FIRST_PATH_GROUP = 10
_SHARE_STEPS = 100
_IP_UDP = 17
_FROM_GATEWAY = SetField("eth_src", VIRTUAL_GATEWAY_MAC)

Gateways = Sequence[tuple[str, float]]


@dataclass(frozen=True)
class Capabilities:
    """The optional parts of OpenFlow that a switch has not refused."""

    groups: bool = True
    meters: bool = True


@dataclass(frozen=True)
class FabricState:
    """What the base entries depend on."""

    cluster: Cluster
    wiring: Mapping[str, SiteWiring]
    routes: Routes
    live_edges: Set[str]
    gateways: Mapping[str, Gateways]
    """Where each site's misses go, in shares. A site that names itself asks the origin."""
    reported_rates_mbps: Mapping[tuple[str, str], float] = field(default_factory=dict)

    def serving_edge(self, site: str) -> str | None:
        """The edge that takes the site's players: its own, or else the nearest live one."""
        if site in self.live_edges:
            return site
        return min(
            self.live_edges,
            key=lambda edge: (self.routes.distance_ms(edge, site), edge),
            default=None,
        )


def base_entries(state: FabricState, site: str, capabilities: Capabilities) -> list[Entry]:
    here = state.wiring[site]
    return [
        *_classify(state, here, capabilities),
        *_access(state, here),
        *_steer(state, here, capabilities),
        *_route(state, here),
        *_forward(state, here, capabilities),
    ]


def unit_rule(address: str, replica: SiteWiring, unit: str) -> Rule:
    """Sends connections to a unit's service address to a replica."""
    return Rule(
        Table.STEER,
        Priority.HOST,
        match(eth_type=ETH_IP, ipv4_dst=address),
        (SetField("eth_dst", replica.edge.mac),),
        Table.TALLY,
        note=f"unit {unit} from {replica.name}",
    )


def lane_rule(here: SiteWiring, target: SiteWiring, lane: IPv4Network, hop: str) -> Rule:
    """Sends what some service addresses reply to an edge by another next hop than the plain one."""
    return Rule(
        Table.FORWARD,
        Priority.EXCEPTION,
        match(eth_dst=target.edge.mac, eth_type=ETH_IP, ipv4_src=lane),
        (Output(here.link_ports[hop]),),
        note=f"units in {lane} to {target.name} by {hop}",
    )


def user_rules(cluster: Cluster, home: SiteWiring, user: User, site: str) -> list[Rule]:
    """The rules that the switch of `site` holds for a user attached at `home`."""
    note = f"user {user.address} at {home.name}"
    to_user = match(eth_type=ETH_IP, ipv4_dst=user.address)
    label = (SetField("eth_dst", home.label_mac),)
    rules = [Rule(Table.ROUTE, Priority.HOST, to_user, label, Table.FORWARD, note=note)]
    if site != home.name:
        return rules
    from_user = match(in_port=user.port, eth_src=user.mac, eth_type=ETH_IP, ipv4_src=user.address)
    same_port = match(in_port=user.port, eth_type=ETH_IP, ipv4_dst=user.address)
    cookie = int(user.announced)
    return [
        *rules,
        Rule(Table.CLASSIFY, Priority.HOST, from_user, (), Table.ACCESS, cookie=cookie, note=note),
        _gateway_arp(cluster, user.port, user.address, user.mac),
        Rule(Table.DELIVER, Priority.HOST, to_user, _out(user.mac, user.port), note=note),
        Rule(Table.DELIVER, Priority.EXCEPTION, same_port, _out(user.mac, IN_PORT), note=note),
    ]


def read_user(rule: Rule, site: str) -> User | None:
    """The user that a rule from `user_rules` admits. The switches are the controller's memory."""
    fields = dict(rule.match)
    address, mac, port = fields.get("ipv4_src"), fields.get("eth_src"), fields.get("in_port")
    if rule.table != Table.CLASSIFY or rule.goto != Table.ACCESS:
        return None
    if not (isinstance(address, str) and isinstance(mac, str) and isinstance(port, int)):
        return None
    return User(address, mac, site, port, announced=bool(rule.cookie))


def read_reported_rates(rules: Iterable[Rule], here: SiteWiring) -> dict[str, float]:
    """The capacities that `base_entries` noted in cookies, by the sending neighbour."""
    senders = {
        match(in_port=port, eth_type=ETH_PROBE): name for name, port in here.link_ports.items()
    }
    return {senders[r.match]: r.cookie / 1e6 for r in rules if r.cookie and r.match in senders}


def _out(mac: str, port: int) -> tuple[Action, ...]:
    return _FROM_GATEWAY, SetField("eth_dst", mac), Output(port)


def _gateway_arp(cluster: Cluster, port: int, address: str, mac: str) -> Rule:
    """Turns one host's ARP request into the reply, so it resolves with the controller down."""
    gateway = str(cluster.addressing.virtual_gateway)
    request = match(
        in_port=port, eth_src=mac, eth_type=ETH_ARP, arp_op=1, arp_spa=address, arp_tpa=gateway
    )
    reply = (
        SetField("arp_op", 2),
        SetField("arp_sha", VIRTUAL_GATEWAY_MAC),
        SetField("arp_spa", gateway),
        SetField("arp_tha", mac),
        SetField("arp_tpa", address),
        *_out(mac, IN_PORT),
    )
    return Rule(Table.CLASSIFY, Priority.HOST, request, reply, note=f"gateway ARP of {address}")


def _classify(state: FabricState, here: SiteWiring, capabilities: Capabilities) -> Iterator[Rule]:
    table, plan = Table.CLASSIFY, state.cluster.addressing
    punt = (Output(CONTROLLER_PORT),)
    meter = PACKET_IN_METER if capabilities.meters else None
    yield Rule(table, Priority.MISS, (), punt, meter=meter, note="new users and other ARP")
    for name, port in here.link_ports.items():
        rate_bps = round(state.reported_rates_mbps.get((name, here.name), 0) * 1e6)
        probes = match(in_port=port, eth_type=ETH_PROBE)
        yield Rule(table, Priority.HOST, probes, punt, cookie=rate_bps, note=f"probes from {name}")
        # The TTL ends any loop while switches disagree, or after a second failure.
        transit = match(in_port=port, eth_type=ETH_IP)
        step = (DecrementTtl(),)
        yield Rule(table, Priority.HOST, transit, step, Table.FORWARD, note=f"link from {name}")
    from_edge = match(in_port=here.edge.port, eth_type=ETH_IP)
    yield Rule(table, Priority.HOST, from_edge, (), Table.STEER, note="from the edge")
    yield _gateway_arp(state.cluster, here.edge.port, str(here.edge.address), here.edge.mac)
    if router := here.router:
        from_core = match(in_port=router.port, eth_type=ETH_IP)
        yield Rule(table, Priority.HOST, from_core, (), Table.ROUTE, note="from the backhaul")
        yield _gateway_arp(state.cluster, router.port, str(router.address), router.mac)
        to_peer_port = match(
            in_port=router.port,
            eth_type=ETH_IP,
            ipv4_dst=plan.infrastructure_prefix,
            ip_proto=IP_TCP,
            tcp_dst=plan.peer_port,
        )
        yield Rule(table, Priority.EXCEPTION, to_peer_port, note="the peer port is for edges")


def _access(state: FabricState, here: SiteWiring) -> Iterator[Rule]:
    table, cluster, plan = Table.ACCESS, state.cluster, state.cluster.addressing
    yield Rule(table, Priority.MISS, (), (), Table.ROUTE, note="traffic that is not video")
    closed = match(eth_type=ETH_IP, ipv4_dst=plan.infrastructure_prefix)
    yield Rule(table, Priority.PREFIX, closed, note="closed to users")
    proxies = match(
        eth_type=ETH_IP,
        ipv4_dst=plan.infrastructure_prefix,
        ip_proto=IP_TCP,
        tcp_dst=plan.player_port,
    )
    yield Rule(table, Priority.HOST, proxies, (), Table.ROUTE, note="edges as reverse proxies")
    for endpoint in (cluster.controller.api, cluster.controller.openflow):
        host, port = split_endpoint(endpoint)
        with suppress(ValueError):
            if not (IPv4Address(host).is_loopback or IPv4Address(host).is_unspecified):
                control = match(eth_type=ETH_IP, ipv4_dst=host, ip_proto=IP_TCP, tcp_dst=port)
                yield Rule(table, Priority.EXCEPTION, control, note="the controller")
    if edge := state.serving_edge(here.name):
        to_edge = (SetField("eth_dst", state.wiring[edge].edge.mac),)
        for origin in cluster.origins:
            note = f"players of {origin.url} to {edge}"
            for address in map(str, origin.dialled_addresses):
                dial = match(
                    eth_type=ETH_IP, ipv4_dst=address, ip_proto=IP_TCP, tcp_dst=origin.port
                )
                yield Rule(table, Priority.HOST + 1, dial, to_edge, Table.FORWARD, note=note)
                if origin.secure:
                    # A switch could only drop QUIC, and players would wait. The edge refuses it.
                    quic = match(
                        eth_type=ETH_IP, ipv4_dst=address, ip_proto=_IP_UDP, udp_dst=origin.port
                    )
                    yield Rule(table, Priority.HOST + 1, quic, to_edge, Table.FORWARD, note=note)


def _steer(state: FabricState, here: SiteWiring, capabilities: Capabilities) -> Iterator[Entry]:
    table, plan = Table.STEER, state.cluster.addressing
    yield Rule(table, Priority.MISS, (), (), Table.ROUTE, note="not a service address")
    # An edge that is sent its own request knows to ask the origin. Linux drops a packet from one of
    # its own addresses, so the hairpin address stands in for the edge's, both ways.
    back = _out(here.edge.mac, IN_PORT)
    hairpin = (SetField("ipv4_src", str(plan.hairpin)), *back)
    replies = match(eth_type=ETH_IP, ipv4_dst=str(plan.hairpin))
    from_hairpin = (SetField("ipv4_dst", str(here.edge.address)), *back)
    yield Rule(table, Priority.HOST, replies, from_hairpin, note="replies to the mirror")

    def toward(gateway: str) -> tuple[Action, ...]:
        if gateway == here.name:
            return hairpin
        return (SetField("eth_dst", state.wiring[gateway].edge.mac),)

    misses = match(eth_type=ETH_IP, ipv4_dst=plan.service_prefix)
    shares = {name: round(share * _SHARE_STEPS) for name, share in state.gateways[here.name]}
    if capabilities.groups and sum(weight > 0 for weight in shares.values()) > 1:
        buckets = tuple(
            Bucket(
                hairpin if name == here.name else (*toward(name), _path_group(state, name)),
                weight=weight,
            )
            for name, weight in shares.items()
            if weight
        )
        note = "misses to " + ", ".join(f"{name} ({weight}%)" for name, weight in shares.items())
        yield Group(_GATEWAY_GROUP, "select", buckets, note)
        yield Rule(table, Priority.PREFIX, misses, (ToGroup(_GATEWAY_GROUP),), note=note)
    elif (gateway := max(shares, key=shares.__getitem__)) == here.name:
        yield Rule(table, Priority.PREFIX, misses, hairpin, note="misses to the origin")
    else:
        note = f"misses to {gateway}"
        yield Rule(table, Priority.PREFIX, misses, toward(gateway), Table.FORWARD, note=note)
    for other in state.wiring.values():
        if other is not here:
            replica, note = match(eth_dst=other.edge.mac), f"steered to {other.name}"
            yield Rule(Table.TALLY, Priority.HOST, replica, (), Table.FORWARD, note=note)


def _route(state: FabricState, here: SiteWiring) -> Iterator[Rule]:
    table, plan = Table.ROUTE, state.cluster.addressing
    to_hub = (SetField("eth_dst", state.wiring[state.cluster.hub].label_mac),)
    yield Rule(table, Priority.MISS, (), to_hub, Table.FORWARD, note="to the core")
    for prefix in (plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix):
        inside = match(eth_type=ETH_IP, ipv4_dst=prefix)
        yield Rule(table, Priority.PREFIX, inside, note="no such host")
    for other in state.wiring.values():
        edge = match(eth_type=ETH_IP, ipv4_dst=str(other.edge.address))
        to_edge = (SetField("eth_dst", other.edge.mac),)
        yield Rule(table, Priority.HOST, edge, to_edge, Table.FORWARD, note=f"edge {other.name}")
    if router := here.router:
        uplink = _out(router.mac, router.port)
        from_edge = match(in_port=here.edge.port)
        yield Rule(table, Priority.DEFAULT, from_edge, uplink, note="the edge's own backhaul")
        to_router = match(eth_type=ETH_IP, ipv4_dst=str(router.address))
        yield Rule(table, Priority.HOST, to_router, uplink, note="the backhaul router")
        if here.name == state.cluster.hub:
            yield Rule(Table.DELIVER, Priority.MISS, (), uplink, note="the backhaul")
            users = match(eth_type=ETH_IP, ipv4_dst=plan.user_prefix)
            yield Rule(Table.DELIVER, Priority.PREFIX, users, note="no such user")


def _path_group(state: FabricState, target: str) -> ToGroup:
    return ToGroup(_FIRST_PATH_GROUP + list(state.wiring).index(target))


def _forward(state: FabricState, here: SiteWiring, capabilities: Capabilities) -> Iterator[Entry]:
    table = Table.FORWARD
    to_edge = (_FROM_GATEWAY, Output(here.edge.port))
    yield Rule(table, Priority.HOST, match(eth_dst=here.edge.mac), to_edge, note="the edge")
    arrived = match(eth_dst=here.label_mac)
    yield Rule(table, Priority.HOST, arrived, (), Table.DELIVER, note="this site")
    for other in state.wiring.values():
        hops = state.routes.next_hops(here.name, other.name)
        if not hops:
            continue
        ports = [here.link_ports[hop] for hop in hops]
        onward: Action = Output(ports[0])
        if capabilities.groups:
            onward = group = _path_group(state, other.name)
            buckets = tuple(Bucket((Output(port),), watch_port=port) for port in ports)
            note = f"to {other.name} by {', else '.join(hops)}"
            yield Group(group.group, "failover", buckets, note)
        for mac in (other.edge.mac, other.label_mac):
            yield Rule(table, Priority.HOST, match(eth_dst=mac), (onward,), note=f"to {other.name}")
