"""The flow compiler: pure functions from the state of the cluster to the rules of one switch.

A switch holds its base entries, the rules of each user and one rule for each steered unit. The
three are compiled apart, so that a change costs only its own rules.
"""

from collections.abc import Iterable, Iterator

from hubcache.controller.network.forwarding import Forwarding
from hubcache.controller.network.state import FabricState
from hubcache.controller.openflow.pipeline import PACKET_IN_METER, Capabilities, Priority, Table
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    ETH_ARP,
    ETH_IP,
    ETH_PROBE,
    IN_PORT,
    IP_TCP,
    IP_UDP,
    Bucket,
    DecrementTtl,
    Entry,
    Group,
    Match,
    Output,
    Rule,
    SetField,
    ToGroup,
    match,
)
from hubcache.controller.users.rules import border_rules, gateway_arp, out_to
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import Cable, Host, SiteWiring, edges_of

_GATEWAY_GROUP = 1
_SHARE_STEPS = 100
_PUNT = (Output(CONTROLLER_PORT),)


def base_entries(state: FabricState, site: str, capabilities: Capabilities) -> list[Entry]:
    here = state.wiring[site]
    forwarding = Forwarding(state, here, capabilities)
    return [
        *border_rules(state.cluster, here, capabilities, state.wiring),
        *_from_links(state, here, capabilities),
        *_from_fixed_hosts(state, here),
        *_access(state, here),
        *(_steer(state, here, here.edge, capabilities, forwarding) if here.edge else ()),
        *_route(state, here),
        *forwarding.entries(),
    ]


def unit_rule(address: str, replica: SiteWiring, unit: str) -> Rule:
    """Sends connections to a unit's service address to a replica."""
    assert replica.edge
    return Rule(
        Table.STEER,
        Priority.HOST,
        match(eth_type=ETH_IP, ipv4_dst=address),
        (SetField("eth_dst", replica.edge.mac),),
        Table.TALLY,
        note=f"unit {unit} from {replica.name}",
    )


def read_reported_rates(rules: Iterable[Rule], here: SiteWiring) -> dict[str, float]:
    """The capacities that `base_entries` noted in cookies, by the sending neighbour."""
    senders = {}
    for name, cables in here.cables.items():
        # The first is how release 1 matched probes.
        senders[match(in_port=cables[0].port, eth_type=ETH_PROBE)] = name
        senders[_probes_over(cables[0])] = name
    return {senders[r.match]: r.cookie / 1e6 for r in rules if r.cookie and r.match in senders}


def _probes_over(cable: Cable) -> Match:
    return match(in_port=cable.port, eth_src=cable.peer_mac, eth_dst=cable.mac, eth_type=ETH_PROBE)


def _from_links(state: FabricState, here: SiteWiring, capabilities: Capabilities) -> Iterator[Rule]:
    table = Table.CLASSIFY
    # The TTL ends any loop while switches disagree, or after a second failure.
    step = (DecrementTtl(),) if capabilities.dec_ttl else ()
    meter = PACKET_IN_METER if capabilities.meters else None
    macs = {}
    for name, cables in here.cables.items():
        rate_bps = round(state.reported_rates_mbps.get((name, here.name), 0) * 1e6)
        for cable in cables:
            macs[cable.port], note = cable.mac, f"probes from {name}"
            yield Rule(table, Priority.HOST, _probes_over(cable), _PUNT, cookie=rate_bps, note=note)
    for port, names in here.neighbours_by_port.items():
        transit = match(in_port=port, eth_dst=macs[port], eth_type=ETH_IP)
        note = f"link from {', '.join(names)}"
        yield Rule(table, Priority.HOST, transit, step, Table.RELAY, note=note)
        stray = match(in_port=port, eth_type=ETH_PROBE)
        yield Rule(table, Priority.PREFIX, stray, _PUNT, meter=meter, note="probes from elsewhere")
        yield Rule(table, Priority.DEFAULT, match(in_port=port), note="what a radio floods or says")


def _from_fixed_hosts(state: FabricState, here: SiteWiring) -> Iterator[Rule]:
    table = Table.CLASSIFY
    for host in filter(None, (here.edge, here.router)):
        answers = match(in_port=host.port, eth_type=ETH_ARP, arp_op=2, arp_spa=str(host.address))
        yield Rule(table, Priority.HOST, answers, _PUNT, note=f"checks of {host.address}")
    if edge := here.edge:
        from_edge = match(in_port=edge.port, eth_type=ETH_IP)
        yield Rule(table, Priority.HOST, from_edge, (), Table.STEER, note="from the edge")
        yield gateway_arp(state.cluster, edge.port, str(edge.address), edge.mac)
    for port in {host.port for host in (here.local, here.controller) if host}:
        yield Rule(table, Priority.DEFAULT, match(in_port=port), note="not control traffic")
    if controller := here.controller:
        to_edges = match(
            in_port=controller.port,
            eth_type=ETH_IP,
            ipv4_dst=state.cluster.addressing.infrastructure_prefix,
        )
        yield Rule(table, Priority.HOST, to_edges, (), Table.ROUTE, note="from the controller")
        arrived = match(eth_type=ETH_IP, ipv4_dst=str(controller.address))
        out = out_to(controller.mac, controller.port)
        yield Rule(Table.DELIVER, Priority.HOST, arrived, out, note="the controller")


def _access(state: FabricState, here: SiteWiring) -> Iterator[Rule]:
    table, cluster = Table.ACCESS, state.cluster
    if edge := state.serving_edge(here.name):
        to_edge = (SetField("eth_dst", edges_of(state.wiring)[edge].mac),)
        for origin in cluster.origins:
            note = f"players of {origin.url} to {edge}"
            for address in map(str, state.addresses_of(origin)):
                dial = match(
                    eth_type=ETH_IP, ipv4_dst=address, ip_proto=IP_TCP, tcp_dst=origin.port
                )
                yield Rule(table, Priority.HOST + 1, dial, to_edge, Table.FORWARD, note=note)
                if origin.secure:
                    # A switch could only drop QUIC, and players would wait. The edge refuses it.
                    quic = match(
                        eth_type=ETH_IP, ipv4_dst=address, ip_proto=IP_UDP, udp_dst=origin.port
                    )
                    yield Rule(table, Priority.HOST + 1, quic, to_edge, Table.FORWARD, note=note)


def _steer(
    state: FabricState,
    here: SiteWiring,
    edge: Host,
    capabilities: Capabilities,
    forwarding: Forwarding,
) -> Iterator[Entry]:
    table, plan, edges = Table.STEER, state.cluster.addressing, edges_of(state.wiring)
    hub = state.wiring[state.cluster.hub]
    if hub.controller:
        # Only edges meet this table, so no user and nothing in the core has a route there.
        address, port = split_endpoint(state.cluster.controller.api)
        channel = match(eth_type=ETH_IP, ipv4_dst=address, ip_proto=IP_TCP, tcp_dst=port)
        to_hub = (SetField("eth_dst", hub.label_mac),)
        yield Rule(table, Priority.HOST, channel, to_hub, Table.FORWARD, note="the controller")
    yield Rule(table, Priority.MISS, (), (), Table.ROUTE, note="not a service address")
    # An edge that is sent its own request knows to ask the origin. Linux drops a packet from one of
    # its own addresses, so the hairpin address stands in for the edge's, both ways.
    back = out_to(edge.mac, IN_PORT)
    hairpin = (SetField("ipv4_src", str(plan.hairpin)), *back)
    replies = match(eth_type=ETH_IP, ipv4_dst=str(plan.hairpin))
    from_hairpin = (SetField("ipv4_dst", str(edge.address)), *back)
    yield Rule(table, Priority.HOST, replies, from_hairpin, note="replies to the mirror")

    misses = match(eth_type=ETH_IP, ipv4_dst=plan.service_prefix)
    shares = {name: round(share * _SHARE_STEPS) for name, share in state.gateways[here.name]}
    if capabilities.groups and sum(weight > 0 for weight in shares.values()) > 1:
        buckets = tuple(
            Bucket(
                hairpin if name == here.name else forwarding.to_edge(state.wiring[name]),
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
        toward = (SetField("eth_dst", edges[gateway].mac),)
        yield Rule(table, Priority.PREFIX, misses, toward, Table.FORWARD, note=note)
    for name, other in edges.items():
        if other is not edge:
            replica, note = match(eth_dst=other.mac), f"steered to {name}"
            yield Rule(Table.TALLY, Priority.HOST, replica, (), Table.FORWARD, note=note)


def _route(state: FabricState, here: SiteWiring) -> Iterator[Rule]:
    table, plan = Table.ROUTE, state.cluster.addressing
    to_hub = (SetField("eth_dst", state.wiring[state.cluster.hub].label_mac),)
    yield Rule(table, Priority.MISS, (), to_hub, Table.FORWARD, note="to the core")
    for prefix in (plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix):
        inside = match(eth_type=ETH_IP, ipv4_dst=prefix)
        yield Rule(table, Priority.PREFIX, inside, note="no such host")
    for name, other in edges_of(state.wiring).items():
        edge = match(eth_type=ETH_IP, ipv4_dst=str(other.address))
        to_edge = (SetField("eth_dst", other.mac),)
        yield Rule(table, Priority.HOST, edge, to_edge, Table.FORWARD, note=f"edge {name}")
    if (router := here.router) and here.edge:
        uplink = out_to(router.mac, router.port)
        from_edge = match(in_port=here.edge.port)
        yield Rule(table, Priority.DEFAULT, from_edge, uplink, note="the edge's own backhaul")
        to_router = match(eth_type=ETH_IP, ipv4_dst=str(router.address))
        yield Rule(table, Priority.HOST, to_router, uplink, note="the backhaul router")
        if here.name == state.cluster.hub:
            yield Rule(Table.DELIVER, Priority.MISS, (), uplink, note="the backhaul")
            users = match(eth_type=ETH_IP, ipv4_dst=plan.user_prefix)
            yield Rule(Table.DELIVER, Priority.PREFIX, users, note="no such user")
