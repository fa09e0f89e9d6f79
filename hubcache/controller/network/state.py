"""What a switch's base entries are compiled from."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from hubcache.controller.network.routing import Routes
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._settings import Origin
from hubcache.topologies._wiring import Cable, SiteWiring

Gateways = Sequence[tuple[str, float]]
CableWay = tuple[str, str]
"""One direction of one cable: the MACs of its sending and its receiving port."""


@dataclass(frozen=True)
class FabricState:
    """The cluster as it is now."""

    cluster: Cluster
    wiring: Mapping[str, SiteWiring]
    routes: Routes
    live_edges: Set[str]
    gateways: Mapping[str, Gateways]
    """Where each site's misses go, in shares. A site that names itself asks the origin."""
    reported_rates_mbps: Mapping[tuple[str, str], float] = field(default_factory=dict)
    dead_cables: Set[CableWay] = frozenset()
    """Those of parallel links that deliver nothing."""
    resolved: Mapping[str, Sequence[IPv4Address]] = field(default_factory=dict)
    """By URL, the addresses of the origins that the cluster file gives by name."""

    def serving_edge(self, site: str) -> str | None:
        """The edge that takes the site's players: its own, or else the nearest live one."""
        if site in self.live_edges:
            return site
        return min(
            self.live_edges,
            key=lambda edge: (self.routes.distance_ms(edge, site), edge),
            default=None,
        )

    def addresses_of(self, origin: Origin) -> Sequence[IPv4Address]:
        return origin.dialled_addresses or self.resolved.get(origin.url, ())

    def cables_to(self, here: SiteWiring, hop: str) -> list[Cable]:
        """Those that send to a neighbour, the fastest first. Dead ones are a last resort."""
        cables = sorted((c for c in here.cables[hop] if c.sends), key=lambda c: -rate_mbps(c))
        return [c for c in cables if (c.mac, c.peer_mac) not in self.dead_cables] or cables


def rate_mbps(cable: Cable) -> float:
    """What it sends at, or 0 where that is not known."""
    return (cable.sends.rate_mbps or 0) if cable.sends else 0
