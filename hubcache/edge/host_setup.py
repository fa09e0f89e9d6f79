"""The network set-up of an edge's host."""

import re
import shlex
import subprocess
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import HubcacheError, InputError
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import load_cluster
from hubcache.topologies._wiring import SiteWiring, wire

_NFT_TABLE = "ip hubcache"
# Linux's default, less "destination unreachable", of which it would send a player one a second.
_UNLIMITED_UNREACHABLES = "net.ipv4.icmp_ratemask=6160"


def host_commands(cluster: Cluster, wiring: SiteWiring, interface: str) -> list[list[str]]:
    """Commands that put `interface` on the data plane. Running them again does no harm.

    Only the cluster's prefixes and the origins' addresses are routed there, so a host keeps its
    management network. A host with no other default route gets one through the cluster.
    """
    plan = cluster.addressing
    assert wiring.edge
    via = ["via", str(plan.virtual_gateway), "dev", interface, "onlink"]
    origins = [(a, origin.port) for origin in cluster.origins for a in origin.dialled_addresses]
    routed = [plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix]
    # A `local` route for the service prefix would stop this host from dialling it, so connections
    # are redirected as they arrive instead.
    redirects = [(str(plan.service_prefix), "tcp", plan.peer_port, plan.peer_port)]
    redirects += [(str(address), "tcp", port, plan.player_port) for address, port in origins]
    # Nothing listens there for UDP, so the kernel tells a player that tries QUIC to give up.
    quic = [
        (str(address), "udp", origin.port, plan.player_port)
        for origin in cluster.origins
        if origin.secure
        for address in origin.dialled_addresses
    ]
    nft = [
        f"add table {_NFT_TABLE}",
        f"flush table {_NFT_TABLE}",
        f"add chain {_NFT_TABLE} arrive {{ type nat hook prerouting priority -100 ; }}",
        *(
            f'add rule {_NFT_TABLE} arrive iifname "{interface}" ip daddr {addresses} '
            f"{protocol} dport {port} dnat to {wiring.edge.address}:{listener}"
            for addresses, protocol, port, listener in redirects + quic
        ),
    ]
    return [
        ["ip", "link", "set", "dev", interface, "address", wiring.edge.mac, "up"],
        ["ip", "address", "replace", f"{wiring.edge.address}/32", "dev", interface],
        *(
            ["ip", "route", "replace", str(target), *via]
            for target in (*routed, *dict.fromkeys(address for address, _ in origins))
        ),
        ["ip", "route", "replace", "default", *via, "metric", "4000000"],
        ["nft", " ; ".join(nft)],
        *([["sysctl", "-qw", _UNLIMITED_UNREACHABLES]] if quic else []),
    ]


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
