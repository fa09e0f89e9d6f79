"""The rules for what comes from outside the cluster: from users and from a backhaul."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network

from hubcache.controller.openflow.pipeline import PACKET_IN_METER, Capabilities, Priority, Table
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    ETH_ARP,
    ETH_IP,
    ETH_PROBE,
    IN_PORT,
    IP_ICMP,
    IP_TCP,
    IP_UDP,
    VLAN_PRESENT,
    Action,
    Match,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    Value,
    match,
)
from hubcache.controller.users.dhcp import CLIENT_PORT, SERVER_PORT
from hubcache.controller.users.frames import ECHO_REQUEST, NO_ADDRESS
from hubcache.controller.users.users import User
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC, SiteWiring, edges_of

FROM_GATEWAY = SetField("eth_src", VIRTUAL_GATEWAY_MAC)

_PUNT = (Output(CONTROLLER_PORT),)
_GROUP_MACS = ("01:00:00:00:00:00", "01:00:00:00:00:00")
_GROUP_ADDRESSES = IPv4Network("224.0.0.0/3")
_DNS_PORT = 53
_FRAGMENTS = 0
"""The port that a fragment has in a switch's eyes, which would take it past a rule on ports."""


def border_rules(
    cluster: Cluster,
    here: SiteWiring,
    capabilities: Capabilities,
    wiring: Mapping[str, SiteWiring],
) -> Iterator[Rule]:
    """What a switch holds for all of its users together, and for its backhaul."""
    meter = PACKET_IN_METER if capabilities.meters else None
    yield Rule(
        Table.CLASSIFY, Priority.MISS, (), _PUNT, meter=meter, note="new users and other ARP"
    )
    if here.router:
        yield from _from_backhaul(cluster, wiring, here, meter)
    yield from _access(cluster)
    yield from _services(cluster, wiring[cluster.hub], meter)


def gateway_addresses(cluster: Cluster) -> list[str]:
    plan = cluster.addressing
    return [str(address) for address in (plan.virtual_gateway, plan.user_gateway) if address]


def _from_backhaul(
    cluster: Cluster, wiring: Mapping[str, SiteWiring], here: SiteWiring, meter: int | None
) -> Iterator[Rule]:
    """The port may be on a LAN with other hosts. Only what is meant for the cluster is taken."""
    assert here.router
    table, plan, router, port = Table.CLASSIFY, cluster.addressing, here.router, here.router.port
    yield Rule(table, Priority.DEFAULT, match(in_port=port), note="the rest of the backhaul's LAN")
    stray = match(in_port=port, eth_type=ETH_PROBE)
    yield Rule(table, Priority.PREFIX, stray, _PUNT, meter=meter, note="probes from elsewhere")

    yield gateway_arp(cluster, port, str(router.address), router.mac)
    edges = (str(edge.address) for edge in edges_of(wiring).values())
    ours: list[str | IPv4Network] = [str(plan.virtual_gateway), *edges, plan.user_prefix]
    for target in ours:
        asks = match(in_port=port, vlan_vid=0, eth_type=ETH_ARP, arp_op=1, arp_tpa=target)
        yield Rule(table, Priority.PREFIX, asks, _PUNT, meter=meter, note=f"ARP for {target}")
    checks = match(in_port=port, eth_type=ETH_ARP, arp_spa=NO_ADDRESS)
    yield Rule(table, Priority.PREFIX + 1, checks, note="checks for duplicate addresses")

    def to_us(**fields: Value | IPv4Network) -> Match:
        return _ip(in_port=port, vlan_vid=0, eth_dst=VIRTUAL_GATEWAY_MAC, **fields)

    yield Rule(table, Priority.HOST, to_us(), (), Table.ROUTE, note="from the backhaul")
    peers = to_us(ipv4_dst=plan.infrastructure_prefix, ip_proto=IP_TCP, tcp_dst=plan.peer_port)
    yield Rule(table, Priority.EXCEPTION, peers, note="the peer port is for edges")
    pings = to_us(
        ipv4_src=str(router.address),
        ipv4_dst=str(plan.virtual_gateway),
        ip_proto=IP_ICMP,
        icmpv4_type=ECHO_REQUEST,
    )
    yield Rule(table, Priority.HOST + 1, pings, _PUNT, meter=meter, note="the router's pings")
    if plan.dhcp_server and here.name == cluster.hub:
        # With the meter, one user's flood at the hub would stop DHCP at every site.
        server, relay = str(plan.dhcp_server), str(plan.user_gateway)
        replies = to_us(ipv4_src=server, ipv4_dst=relay, ip_proto=IP_UDP, udp_dst=SERVER_PORT)
        yield Rule(table, Priority.HOST + 1, replies, _PUNT, note="the DHCP server's answers")


def _access(cluster: Cluster) -> Iterator[Rule]:
    table, plan = Table.ACCESS, cluster.addressing
    yield Rule(table, Priority.MISS, (), (), Table.ROUTE, note="traffic that is not video")
    yield Rule(
        table, Priority.PREFIX, _ip(ipv4_dst=plan.infrastructure_prefix), note="closed to users"
    )
    proxies = _ip(ipv4_dst=plan.infrastructure_prefix, ip_proto=IP_TCP, tcp_dst=plan.player_port)
    yield Rule(table, Priority.HOST, proxies, (), Table.ROUTE, note="edges as reverse proxies")
    yield Rule(table, Priority.EXCEPTION + 1, match(eth_dst=_GROUP_MACS), note="broadcasts")
    yield Rule(table, Priority.PREFIX + 1, _ip(ipv4_dst=_GROUP_ADDRESSES), note="multicasts")
    endpoints = map(split_endpoint, (cluster.controller.api, cluster.controller.openflow))
    for host, port in sorted({(h, closed) for h, p in endpoints for closed in (p, _FRAGMENTS)}):
        with suppress(ValueError):
            if not (IPv4Address(host).is_loopback or IPv4Address(host).is_unspecified):
                control = _ip(ipv4_dst=host, ip_proto=IP_TCP, tcp_dst=port)
                yield Rule(table, Priority.EXCEPTION, control, note="the controller")


def _services(cluster: Cluster, hub: SiteWiring, meter: int | None) -> Iterator[Rule]:
    """Ping, DNS and DHCP."""
    table, plan = Table.ACCESS, cluster.addressing
    for gateway in gateway_addresses(cluster):
        pings = _ip(ipv4_dst=gateway, ip_proto=IP_ICMP, icmpv4_type=ECHO_REQUEST)
        yield Rule(table, Priority.HOST, pings, _PUNT, meter=meter, note="pings to the gateway")
    assert hub.router
    router, to_hub = str(hub.router.address), (SetField("eth_dst", hub.label_mac),)
    for service in (
        _ip(ipv4_dst=router, ip_proto=IP_ICMP),
        _ip(ipv4_dst=router, ip_proto=IP_UDP, udp_dst=_DNS_PORT),
        _ip(ipv4_dst=router, ip_proto=IP_TCP, tcp_dst=_DNS_PORT),
    ):
        yield Rule(table, Priority.HOST - 1, service, to_hub, Table.FORWARD, note="the router")
    answers = _ip(ip_proto=IP_UDP, udp_dst=CLIENT_PORT)
    yield Rule(table, Priority.EXCEPTION + 2, answers, note="no user answers DHCP")
    if plan.dhcp_server:
        requests = _ip(ip_proto=IP_UDP, udp_dst=SERVER_PORT)
        yield Rule(table, Priority.EXCEPTION + 2, requests, _PUNT, meter=meter, note="DHCP")
        ends: list[str | IPv4Network] = [str(plan.dhcp_server), plan.user_prefix]
        for end in ends:
            pieces = _ip(ipv4_dst=end, ip_proto=IP_UDP, udp_dst=_FRAGMENTS)
            yield Rule(table, Priority.EXCEPTION, pieces, note="fragments, which could be DHCP")


def user_rules(cluster: Cluster, home: SiteWiring, user: User, site: str) -> list[Rule]:
    """The rules that the switch of `site` holds for a user attached at `home`."""
    note = f"user {user.address} at {home.name}"
    to_user = match(eth_type=ETH_IP, ipv4_dst=user.address)
    label = (SetField("eth_dst", home.label_mac),)
    rules = [Rule(Table.ROUTE, Priority.HOST, to_user, label, Table.FORWARD, note=note)]
    if site != home.name:
        return rules
    tag = 0 if user.vlan is None else VLAN_PRESENT | user.vlan
    untag, retag = ((PopVlan(),), (PushVlan(), SetField("vlan_vid", tag))) if tag else ((), ())
    from_user = _ip(in_port=user.port, vlan_vid=tag, eth_src=user.mac, ipv4_src=user.address)
    same_port = _ip(in_port=user.port, ipv4_dst=user.address)
    out, back = ((*retag, *out_to(user.mac, port)) for port in (user.port, IN_PORT))
    cookie = int(user.announced)
    return [
        *rules,
        Rule(Table.CLASSIFY, Priority.HOST, from_user, untag, Table.ACCESS, None, cookie, note),
        *(_arp_for(own, user.port, user.address, user.mac) for own in gateway_addresses(cluster)),
        Rule(Table.DELIVER, Priority.HOST, to_user, out, note=note),
        Rule(Table.DELIVER, Priority.EXCEPTION, same_port, back, note=note),
    ]


def answers_rule(user: User) -> Rule:
    """Counts a user's ARP replies."""
    answers = match(
        in_port=user.port, eth_src=user.mac, eth_type=ETH_ARP, arp_op=2, arp_spa=user.address
    )
    return Rule(Table.CLASSIFY, Priority.HOST, answers, note=f"is {user.address} still here?")


def read_user(rule: Rule, site: str) -> User | None:
    """The user that a rule from `user_rules` admits. The switches are the controller's memory."""
    fields = dict(rule.match)
    address, mac, port = fields.get("ipv4_src"), fields.get("eth_src"), fields.get("in_port")
    if rule.table != Table.CLASSIFY or rule.goto != Table.ACCESS:
        return None
    if not (isinstance(address, str) and isinstance(mac, str) and isinstance(port, int)):
        return None
    tag = fields.get("vlan_vid")
    vlan = tag & ~VLAN_PRESENT if tag and isinstance(tag, int) else None
    return User(address, mac, site, port, bool(rule.cookie), vlan)


def out_to(mac: str, port: int) -> tuple[Action, ...]:
    return FROM_GATEWAY, SetField("eth_dst", mac), Output(port)


def gateway_arp(cluster: Cluster, port: int, address: str, mac: str) -> Rule:
    """Turns one host's ARP request into the reply, so it resolves with the controller down."""
    return _arp_for(str(cluster.addressing.virtual_gateway), port, address, mac)


def _ip(**fields: Value | IPv4Network) -> Match:
    return match(eth_type=ETH_IP, **fields)


def _arp_for(gateway: str, port: int, address: str, mac: str) -> Rule:
    """A tag stays on, so the reply goes back in the request's VLAN."""
    request = match(
        in_port=port, eth_src=mac, eth_type=ETH_ARP, arp_op=1, arp_spa=address, arp_tpa=gateway
    )
    reply = (
        SetField("arp_op", 2),
        SetField("arp_sha", VIRTUAL_GATEWAY_MAC),
        SetField("arp_spa", gateway),
        SetField("arp_tha", mac),
        SetField("arp_tpa", address),
        *out_to(mac, IN_PORT),
    )
    return Rule(Table.CLASSIFY, Priority.HOST, request, reply, note=f"gateway ARP of {address}")
