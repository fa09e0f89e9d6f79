"""Next hops along least-weight paths, with loop-free alternates (RFC 5286)."""

import math
from collections.abc import Sequence

import networkx as nx

from hubcache.topologies._paths import Weights, weighted_graph

_HOP_MS = 1e-4
"""Added to each link, so that ties go to fewer hops and no cycle is free."""
_MAX_ALTERNATES = 3


class Routes:
    """The paths between all sites, for one set of link weights."""

    def __init__(self, sites: Sequence[str], weights: Weights) -> None:
        self._graph = weighted_graph(sites, {way: w + _HOP_MS for way, w in weights.items()})
        backward = self._graph.reverse(copy=True)
        self._distance_to: dict[str, dict[str, float]] = {}
        self._next_hop_to: dict[str, dict[str, str]] = {}
        for target in sites:
            before, distance = nx.dijkstra_predecessor_and_distance(backward, target)
            self._distance_to[target] = distance
            self._next_hop_to[target] = {site: min(hops) for site, hops in before.items() if hops}

    def distance_ms(self, source: str, target: str) -> float:
        return self._distance_to[target].get(source, math.inf)

    def path(self, source: str, target: str) -> list[str]:
        """The sites from `source` to `target`, or nothing where there is no path."""
        if source not in self._distance_to[target]:
            return []
        path = [source]
        while path[-1] != target:
            path.append(self._next_hop_to[target][path[-1]])
        return path

    def next_hops(self, site: str, target: str) -> list[str]:
        """The best next hop, then the neighbours whose own path does not come back through here."""
        best = self._next_hop_to[target].get(site)
        if best is None:
            return []
        onward = self.distance_ms(site, target) - _HOP_MS / 2
        alternates = sorted(
            (link["weight"] + self.distance_ms(hop, target), hop)
            for hop, link in self._graph[site].items()
            if hop != best and self.distance_ms(hop, target) < self.distance_ms(hop, site) + onward
        )
        return [best, *(hop for _, hop in alternates[:_MAX_ALTERNATES])]
