"""The network set-up of an edge's host."""

from hubcache.topologies._cluster import Cluster
from hubcache.topologies._wiring import SiteWiring

_NFT_TABLE = "ip hubcache"


def host_commands(cluster: Cluster, wiring: SiteWiring, interface: str) -> list[list[str]]:
    """Commands that put `interface` on the data plane. Running them again does no harm.

    Only the cluster's prefixes and the origins' addresses are routed there, so a host keeps its
    management network. A host with no other default route gets one through the cluster.
    """
    plan = cluster.addressing
    via = ["via", str(plan.gateway), "dev", interface, "onlink"]
    origins = [(a, origin.port) for origin in cluster.origins for a in origin.dialled_addresses]
    routed = [plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix]
    # A `local` route for the service prefix would stop this host from dialling it, so connections
    # are redirected as they arrive instead.
    redirects = [(str(plan.service_prefix), plan.peer_port, plan.peer_port)]
    redirects += [(str(address), port, plan.player_port) for address, port in origins]
    nft = [
        f"add table {_NFT_TABLE}",
        f"flush table {_NFT_TABLE}",
        f"add chain {_NFT_TABLE} arrive {{ type nat hook prerouting priority -100 ; }}",
        *(
            f'add rule {_NFT_TABLE} arrive iifname "{interface}" ip daddr {addresses} '
            f"tcp dport {port} dnat to {wiring.edge.address}:{listener}"
            for addresses, port, listener in redirects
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
    ]
