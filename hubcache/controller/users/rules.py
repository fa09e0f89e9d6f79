"""The rules for what comes from outside the cluster: from users and from a backhaul."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address

from hubcache.controller.openflow.pipeline import PACKET_IN_METER, Capabilities, Priority, Table
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    ETH_ARP,
    ETH_IP,
    IN_PORT,
    IP_TCP,
    Action,
    Output,
    Rule,
    SetField,
    match,
)
from hubcache.controller.users.users import User
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC, SiteWiring

FROM_GATEWAY = SetField("eth_src", VIRTUAL_GATEWAY_MAC)


def border_rules(cluster: Cluster, here: SiteWiring, capabilities: Capabilities) -> Iterator[Rule]:
    """What a switch holds for all of its users together, and for its backhaul."""
    table, plan = Table.CLASSIFY, cluster.addressing
    punt = (Output(CONTROLLER_PORT),)
    meter = PACKET_IN_METER if capabilities.meters else None
    yield Rule(table, Priority.MISS, (), punt, meter=meter, note="new users and other ARP")
    if router := here.router:
        from_core = match(in_port=router.port, eth_type=ETH_IP)
        yield Rule(table, Priority.HOST, from_core, (), Table.ROUTE, note="from the backhaul")
        yield gateway_arp(cluster, router.port, str(router.address), router.mac)
        to_peer_port = match(
            in_port=router.port,
            eth_type=ETH_IP,
            ipv4_dst=plan.infrastructure_prefix,
            ip_proto=IP_TCP,
            tcp_dst=plan.peer_port,
        )
        yield Rule(table, Priority.EXCEPTION, to_peer_port, note="the peer port is for edges")
    table = Table.ACCESS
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
        gateway_arp(cluster, user.port, user.address, user.mac),
        Rule(Table.DELIVER, Priority.HOST, to_user, out_to(user.mac, user.port), note=note),
        Rule(Table.DELIVER, Priority.EXCEPTION, same_port, out_to(user.mac, IN_PORT), note=note),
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


def out_to(mac: str, port: int) -> tuple[Action, ...]:
    return FROM_GATEWAY, SetField("eth_dst", mac), Output(port)


def gateway_arp(cluster: Cluster, port: int, address: str, mac: str) -> Rule:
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
        *out_to(mac, IN_PORT),
    )
    return Rule(Table.CLASSIFY, Priority.HOST, request, reply, note=f"gateway ARP of {address}")
