"""The network set-up of an edge's host."""

import errno
import re
import shlex
import socket
import subprocess
from ipaddress import IPv4Address
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import HubcacheError, InputError
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import load_cluster
from hubcache.topologies._settings import Addressing
from hubcache.topologies._wiring import SiteWiring, wire

REDIRECT_CHECK_PORT = 1
"""On the edge's own host, this port of its address leads to it while the redirects are there."""

_NFT_TABLE = "ip hubcache"
_ROUTING_TABLE = "18499"
_PASSING_S = 2
# Linux's default, less "destination unreachable", of which it would send a player one a second.
_UNLIMITED_UNREACHABLES = "net.ipv4.icmp_ratemask=6160"


def host_commands(cluster: Cluster, wiring: SiteWiring, interface: str) -> list[list[str]]:
    """Commands that put `interface` on the data plane. Running them again does no harm.

    They name no origin: whatever the switch sends here for another host is a player's, and whatever
    comes from the edge's address goes to the switch. Of the host's other traffic only that for the
    cluster's prefixes does, so it keeps its management network. A host with no other default route
    gets one through the cluster.
    """
    plan = cluster.addressing
    assert wiring.edge
    address = wiring.edge.address
    via = ["via", str(plan.virtual_gateway), "dev", interface, "onlink"]
    routed = [plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix]
    arrive = f'add rule {_NFT_TABLE} arrive iifname "{interface}" ip daddr'
    to_players = f"dnat to {address}:{plan.player_port}"
    nft = [
        f"add table {_NFT_TABLE}",
        f"flush table {_NFT_TABLE}",
        f"add chain {_NFT_TABLE} arrive {{ type nat hook prerouting priority -100 ; }}",
        *_while_stopped(plan, interface),
        # A `local` route for the service prefix would stop this host from dialling it, so
        # connections are redirected as they arrive instead.
        f"{arrive} {plan.service_prefix} tcp dport {plan.peer_port} dnat to {address}",
        f"{arrive} != {address} ip protocol tcp {to_players}",
        # Nothing listens there for UDP, so the kernel tells a player that tries QUIC to give up.
        f"{arrive} != {address} ip protocol udp {to_players}",
        f"add chain {_NFT_TABLE} check {{ type nat hook output priority -100 ; }}",
        f"add rule {_NFT_TABLE} check ip daddr {address} tcp dport {REDIRECT_CHECK_PORT} "
        + to_players,
    ]
    own_table = ["table", _ROUTING_TABLE]
    return [
        ["ip", "link", "set", "dev", interface, "address", wiring.edge.mac, "up"],
        ["ip", "address", "replace", f"{address}/32", "dev", interface],
        *(["ip", "route", "replace", str(prefix), *via] for prefix in routed),
        ["ip", "route", "replace", "default", *via, "metric", "4000000"],
        ["ip", "route", "replace", "default", *via, *own_table],
        ["ip", "route", "replace", "prohibit", str(plan.infrastructure_prefix[0]), *own_table],
        ["ip", "rule", "flush", *own_table],
        ["ip", "rule", "add", "from", str(address), *own_table, "priority", _ROUTING_TABLE],
        ["ip", "rule", "add", "iif", interface, *own_table, "priority", _ROUTING_TABLE],
        ["nft", " ; ".join(nft)],
        ["sysctl", "-qw", _UNLIMITED_UNREACHABLES, f"net/ipv4/conf/{interface}/forwarding=1"],
    ]


def _while_stopped(plan: Addressing, interface: str) -> list[str]:
    """The controller moves players off an edge that has stopped, but it may be down too. So once
    the host has refused a player, it passes the next ones on to their origin for a moment."""
    from_player = f'iifname "{interface}" ip saddr {plan.user_prefix}'
    refusal = f"tcp sport {plan.player_port} tcp flags & rst == rst tcp sequence 0"
    return [
        f"add set {_NFT_TABLE} refusing {{ type inet_proto ; flags dynamic, timeout ; size 4 ; }}",
        f"add chain {_NFT_TABLE} refuse {{ type filter hook output priority 0 ; }}",
        f"add rule {_NFT_TABLE} refuse ip daddr {plan.user_prefix} {refusal} "
        f"update @refusing {{ ip protocol timeout {_PASSING_S}s }}",
        f"add rule {_NFT_TABLE} arrive {from_player} ip protocol @refusing accept",
        f"add chain {_NFT_TABLE} onward {{ type filter hook forward priority 0 ; }}",
        f'add rule {_NFT_TABLE} onward iifname "{interface}" ct state invalid drop',
        f'add rule {_NFT_TABLE} onward iifname "{interface}" ct state new ip protocol != tcp drop',
        f"add chain {_NFT_TABLE} leave {{ type nat hook postrouting priority 100 ; }}",
        f'add rule {_NFT_TABLE} leave oifname "{interface}" ip saddr {plan.user_prefix} masquerade',
    ]


def takes_any_address(plan: Addressing, address: IPv4Address) -> bool:
    """Whether this host has had `host_commands`. Release 1 set hosts up for the origins' addresses
    alone. The prohibited route is the mark: looking it up needs no privilege and sends nothing."""
    with socket.socket(type=socket.SOCK_DGRAM) as asking:
        try:
            asking.bind((str(address), 0))
            asking.connect((str(plan.infrastructure_prefix[0]), plan.peer_port))
        except OSError as error:
            return error.errno == errno.EACCES
    return False


def set_up_host(path: Path, site: str, interface: str, dry_run: bool) -> list[list[str]]:
    """Run `host_commands` for a site of a cluster file, and give them back."""
    cluster = load_cluster(path)
    wiring = wire(cluster, path)
    if site not in wiring:
        raise InputError(f"{path}: there is no site {site!r}{suggestion(site, wiring)}")
    if (edge := wiring[site].edge) is None:
        raise InputError(f"{path}: the site {site!r} has no edge")
    if cluster.site(site).edge.address is None:
        raise InputError(
            f"{path}: sites[{list(wiring).index(site)}].edge.address: an edge on the data plane "
            f"needs one; {edge.address} is free"
        )
    if not re.fullmatch(r"[\w.@-]{1,15}", interface):
        raise InputError(f"--interface: {interface!r} is not an interface's name")
    commands = host_commands(cluster, wiring[site], interface)
    for argv in () if dry_run else commands:
        done = subprocess.run(argv, capture_output=True, text=True, check=False)
        if done.returncode:
            raise HubcacheError(f"`{shlex.join(argv)}` failed: {done.stderr.strip()}")
    return commands
