"""Where a replayed fetch goes, and the tally of what took each way."""

import itertools
import math
import zlib
from dataclasses import dataclass, field
from typing import Literal

import networkx as nx
import numpy as np

from hubcache.placement._balancer import LANES, Balancer, Tree
from hubcache.placement._caches import sites_in
from hubcache.placement._links import Links
from hubcache.placement._model import Floats, serving_edge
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
    links: tuple[int, ...]
    """Those of `Routes.links` that it crosses, a backhaul included."""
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
        self.links = Links(cluster)
        self.balancer = Balancer(self._network, self.links, strategy.follows_load, live=False)
        self._names = [site.name for site in cluster.sites]
        self._numbers = {name: number for number, name in enumerate(self._names)}
        self._graph = weighted_graph(self._names, configured_weights(cluster))
        self._paths: dict[int, dict[str, list[str]]] = {}
        self._splits: dict[int, _Split] = {}
        self._direct: dict[tuple[int, int, bool], Route] = {}
        self._in_tree: dict[Tree, dict[int, Route]] = {}
        self._crossings = np.zeros((2, 0), dtype=np.intp)
        """Pairs of a route's position in `taken` and a link that it crosses."""
        self._indexed = 0
        self.taken: dict[tuple[int, int, bool, tuple[int, ...]], Route] = {}
        self.known: list[dict[int, Route]] = [{} for _ in self._names]
        """For each site, by the mask of the ready replicas. Empty while traffic is split."""
        self.serving = [serving_edge(self._network, site) for site in range(len(self._names))]
        """For each site, the edge that takes its viewers."""
        self._onward: dict[tuple[Route, int], Route] = {}

    def review(self) -> None:
        """A new plan, or new prices, may steer differently."""
        for known in self.known:
            known.clear()
        self._in_tree.clear()
        for site, split in self._splits.items():
            if (shares := self._shares(site)) != split.shares:
                self._splits[site] = _Split(shares)

    def find(self, site: int, mask: int, unit: str, size: float) -> Route:
        if mask >> site & 1 and self.balancer.trees:
            return self.between(site, site)
        if trees := self.balancer.trees:
            self.balancer.note(site, mask, size)
            tree = trees[site][zlib.crc32(unit.encode(errors="replace")) % LANES]
            if (in_tree := self._in_tree.get(tree)) is None or len(
                in_tree
            ) >= _MAX_REMEMBERED_CHOICES:
                in_tree = self._in_tree[tree] = {}
            if route := in_tree.get(mask):
                return route
            return self._choose(site, mask, in_tree, tree)
        return self.known[site].get(mask) or self._choose(site, mask, self.known[site], None)

    def between(self, server: int, site: int, from_origin: bool = False) -> Route:
        """The way of the least weight."""
        key = server, site, from_origin
        if key not in self._direct:
            if math.isinf(self._network.distance_ms[server, site]):
                # An edge that cannot reach its source falls back to the hub.
                server, from_origin = self._network.hub, True
            if server not in self._paths:
                self._paths[server] = nx.single_source_dijkstra_path(
                    self._graph, self._names[server]
                )
            nodes = map(self._numbers.__getitem__, self._paths[server][self._names[site]])
            path = tuple(map(self.links.index.__getitem__, itertools.pairwise(nodes)))
            self._direct[key] = self._route(server, site, from_origin, path)
        return self._direct[key]

    def through(self, server: int, stop: int, site: int, from_origin: bool) -> Route:
        path = self.between(server, stop).links + self.between(stop, site).links
        return self._route(server, site, from_origin, path)

    def at_gateway(self, route: Route, site: int) -> Route:
        """`route`, where the site that it starts from turns out to hold the unit."""
        return self._route(route.server, site, False, route.links[: route.hops])

    def onward(self, route: Route, site: int) -> Route:
        """`route`, and then on to a site with no edge. Its kind is still what the edge reports."""
        if (whole := self._onward.get((route, site))) is None:
            leg = self.between(self.serving[site], site)
            links = (*route.links[: route.hops], *leg.links, *route.links[route.hops :])
            delay_ms, hops = route.delay_ms + leg.delay_ms, route.hops + leg.hops
            whole = Route(route.kind, route.server, delay_ms, hops, links, route.passes)
            # The site's complement keeps it apart from the direct way over the same links.
            self.taken[route.server, ~site, route.kind == "origin", links] = whole
            self._onward[route, site] = whole
        return whole

    def link_bytes(self) -> Floats:
        """All that has crossed each link so far."""
        routes = list(self.taken.values())
        if len(routes) > self._indexed:
            new = [(i, link) for i in range(self._indexed, len(routes)) for link in routes[i].links]
            self._crossings = np.hstack([self._crossings, np.array(new, np.intp).reshape(-1, 2).T])
            self._indexed = len(routes)
        carried = np.array([route.requested_bytes + route.fill_bytes for route in routes])
        route, link = self._crossings
        return np.bincount(link, carried[route], len(self.links.ends)).astype(float)

    def _choose(self, site: int, mask: int, known: dict[int, Route], tree: Tree | None) -> Route:
        holders, strategy = sites_in(mask), self._strategy
        server = site if site in holders else None
        if server is None and holders:
            by_tree = tree and type(strategy).source is Strategy.source
            server = tree.source(holders) if tree and by_tree else strategy.source(site, holders)
        if server not in holders:
            by_tree = tree and type(strategy).gateways is Strategy.gateways
            server = self.balancer.gateway(tree) if tree and by_tree else None
        if server is None:
            if site not in self._splits:
                self._splits[site] = _Split(self._shares(site))
            server = self._splits[site].next()
            if len(self._splits[site].shares) > 1:
                known = {}
        if tree and math.isfinite(tree.cost_ms[server]):
            route = self._route(
                server, site, server not in holders, self.balancer.path(tree, server)
            )
        else:
            route = self.between(server, site, from_origin=server not in holders)
        if len(known) >= _MAX_REMEMBERED_CHOICES:
            known.clear()
        known[mask] = route
        return route

    def _shares(self, site: int) -> dict[int, float]:
        shares = {gateway: share for gateway, share in self._strategy.gateways(site) if share > 0}
        return shares or {self._network.hub: 1.0}

    def _route(self, server: int, site: int, from_origin: bool, path: tuple[int, ...]) -> Route:
        key = server, site, from_origin, path
        if key not in self.taken:
            kind: Kind = (
                "local" if server == site else "hub" if server == self._network.hub else "peer"
            )
            links, passes = path, 1 << site
            if from_origin:
                kind, passes = "origin", passes | 1 << server
                # With no backhaul, the origin stands at the hub.
                if (backhaul := self.links.index.get((self.links.core, server))) is not None:
                    links = (*path, backhaul)
            delay_ms = float(sum(self.links.weight_ms[link] for link in links))
            self.taken[key] = Route(kind, server, delay_ms, len(path), links, passes)
        return self.taken[key]
