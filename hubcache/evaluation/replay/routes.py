"""Where a replayed fetch goes, and the tally of what took each way."""

import math
from dataclasses import dataclass, field
from typing import Literal

import networkx as nx

from hubcache.placement._caches import sites_in
from hubcache.placement._strategy import Strategy
from hubcache.topologies._paths import configured_weights, weighted_graph

Kind = Literal["local", "peer", "hub", "origin"]

_MAX_REMEMBERED_CHOICES = 4096


@dataclass(slots=True, eq=False)
class Route:
    """One way to a site: from a cache, or from the origin through a gateway."""

    kind: Kind
    server: int
    delay_ms: float
    hops: int
    passes: int
    """The mask of the edges that see the bytes. Those on the radio path between them do not."""
    requests: int = 0
    requested_bytes: float = 0.0
    fill_bytes: float = 0.0


@dataclass(slots=True, eq=False)
class _Split:
    """Deals a site's misses over its gateways, evenly and in proportion to their shares."""

    shares: dict[int, float]
    owed: dict[int, float] = field(default_factory=dict)

    def next(self) -> int:
        if len(self.shares) == 1:
            return next(iter(self.shares))
        for gateway, share in self.shares.items():
            self.owed[gateway] = self.owed.get(gateway, 0.0) + share
        chosen = max(self.owed, key=self.owed.__getitem__)
        self.owed[chosen] -= sum(self.shares.values())
        return chosen


class Routes:
    """Asks the strategy what the controller asks it to make rules, and remembers the answers."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._network = strategy.network
        cluster = self._network.cluster
        self._names = [site.name for site in cluster.sites]
        self._graph = weighted_graph(self._names, configured_weights(cluster))
        self._paths: dict[int, dict[str, list[str]]] = {}
        self._splits: dict[int, _Split] = {}
        self.taken: dict[tuple[int, int, bool], Route] = {}
        self.known: list[dict[int, Route]] = [{} for _ in self._names]
        """For each site, by the mask of the ready replicas."""

    def review(self) -> None:
        """A new plan may steer differently."""
        for known in self.known:
            known.clear()
        for site, split in self._splits.items():
            if (shares := self._shares(site)) != split.shares:
                self._splits[site] = _Split(shares)

    def find(self, site: int, mask: int) -> Route:
        known = self.known[site]
        if route := known.get(mask):
            return route
        holders = sites_in(mask)
        server = site if site in holders else None
        if server is None and holders:
            server = self._strategy.source(site, holders)
        if server is None or server not in holders:
            if site not in self._splits:
                self._splits[site] = _Split(self._shares(site))
            server = self._splits[site].next()
            if len(self._splits[site].shares) > 1:
                return self.between(server, site, from_origin=server not in holders)
        if len(known) >= _MAX_REMEMBERED_CHOICES:
            known.clear()
        known[mask] = self.between(server, site, from_origin=server not in holders)
        return known[mask]

    def between(self, server: int, site: int, from_origin: bool = False) -> Route:
        key = server, site, from_origin
        if key not in self.taken:
            self.taken[key] = self._route(*key)
        return self.taken[key]

    def _shares(self, site: int) -> dict[int, float]:
        shares = {gateway: share for gateway, share in self._strategy.gateways(site) if share > 0}
        return shares or {self._network.hub: 1.0}

    def _route(self, server: int, site: int, from_origin: bool) -> Route:
        network = self._network
        delay_ms = float(network.distance_ms[server, site])
        if math.isinf(delay_ms):  # an edge that cannot reach its source falls back to the hub
            return self._route(network.hub, site, from_origin=True)
        if server not in self._paths:
            self._paths[server] = nx.single_source_dijkstra_path(self._graph, self._names[server])
        hops = len(self._paths[server][self._names[site]]) - 1
        if from_origin:
            # With no backhaul, the origin stands at the hub.
            backhaul_ms = float(network.backhaul_ms[server])
            delay_ms += backhaul_ms if math.isfinite(backhaul_ms) else 0.0
            return Route("origin", server, delay_ms, hops, 1 << site | 1 << server)
        kind: Kind = "local" if server == site else "hub" if server == network.hub else "peer"
        return Route(kind, server, delay_ms, hops, 1 << site)
