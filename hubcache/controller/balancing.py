"""Runs the balancer on the switches' counters, and gives its lanes their rules.

A lane is a sixteenth of the service prefix. Every packet of a transfer between edges comes from
the unit's service address, so a masked match on the source keeps a connection on one path.
"""

import math
import socket
from collections import Counter
from collections.abc import Iterable, Set
from ipaddress import IPv4Address

import numpy as np

from hubcache._messages import service_address
from hubcache.controller.network.fabric import Fabric
from hubcache.controller.network.forwarding import Forwarding
from hubcache.controller.network.state import Gateways
from hubcache.controller.switches.load import Load
from hubcache.placement._balancer import LANES, Balancer, Tree
from hubcache.placement._links import Ends, Links
from hubcache.placement._model import Network
from hubcache.placement._strategy import Strategy

_ROUND_S = 0.5
_MEMORY_S = 4.0
_LANE_BITS = LANES.bit_length() - 1


class Balancing:
    """Knows the links' loads under any strategy, and splits traffic for one that follows load."""

    def __init__(self, now: float, strategy: Strategy, fabric: Fabric) -> None:
        cluster = strategy.network.cluster
        self.balancer = Balancer(strategy.network, Links(cluster), strategy.follows_load, live=True)
        self.balancer.plain_hop = self._plain_hop
        self._strategy = strategy
        self._fabric = fabric
        self._cluster = cluster
        self._names = [site.name for site in cluster.sites]
        self._prefix = cluster.addressing.service_prefix
        self._lanes = list(self._prefix.subnets(_LANE_BITS))
        self._lane_shift = 32 - self._lanes[0].prefixlen
        self._measured_at = now
        self._readings: dict[Ends, tuple[float, int]] = {}
        self._with_rules: set[int] = set()

    @property
    def active(self) -> bool:
        """Whether traffic is being split."""
        return self.balancer.trees is not None

    def lane_of(self, address: IPv4Address | str) -> int:
        return (int.from_bytes(socket.inet_aton(str(address))) >> self._lane_shift) % LANES

    def tree(self, site: int, lane: int) -> Tree | None:
        return self.balancer.trees[site][lane] if self.balancer.trees else None

    def path(self, source: int, site: int, unit: str) -> list[str]:
        """The sites that a unit's bytes cross, or nothing where there is no path."""
        tree = self.tree(site, self.lane_of(service_address(unit, self._prefix)))
        if tree is None or math.isinf(tree.cost_ms[source]):
            return self._fabric.state.routes.path(self._names[source], self._names[site])
        ends = self.balancer.links.ends
        return [self._names[source], *(ends[k][1] for k in self.balancer.path(tree, source))]

    def gateways(self, site: int, live_edges: Set[str]) -> Gateways | None:
        """The lanes' gateways, unless the strategy chooses its own or some are unusable."""
        trees = self.balancer.trees
        if trees is None or type(self._strategy).gateways is not Strategy.gateways:
            return None
        shares = []
        for gateway, lanes in Counter(map(self.balancer.gateway, trees[site])).items():
            if gateway is None or self._names[gateway] not in live_edges:
                return None
            shares.append((self._names[gateway], lanes / LANES))
        return sorted(shares)

    def set_network(self, network: Network) -> None:
        """The links' weights or the live edges have changed, and with them the plain routes."""
        self.balancer.set_network(network, self._links())
        self._declare(self._with_rules)

    def due(self, now: float) -> bool:
        return now - self._measured_at >= _ROUND_S

    def measure(self, now: float, fetching: Iterable[tuple[int, str]]) -> None:
        """`fetching` has each site with a unit that it may be fetching now."""
        balancer, seconds, self._measured_at = self.balancer, now - self._measured_at, now
        links = balancer.links
        rates_mbps = self._rates_mbps()
        links.rate_mbps[: links.radio_links] = [rate or math.inf for rate in rates_mbps.values()]
        load_mbps = np.array([self._read(ends) for ends in links.ends])

        def in_use() -> set[tuple[int, int]]:
            return {(s, self.lane_of(service_address(unit, self._prefix))) for s, unit in fetching}

        kept = math.exp(-seconds / _MEMORY_S)
        balancer.measure(load_mbps, seconds, kept, in_use=in_use)
        self._strategy.link_loads = balancer.loads()

    def follow(self) -> set[int]:
        """Give the moved lanes their rules, and say which lanes those are."""
        moved = self.balancer.take_changes()
        self._declare({site for site, _ in moved})
        return {lane for _, lane in moved}

    def _plain_hop(self, node: int, site: int) -> int | None:
        if node == len(self._names):
            return None
        path = self._fabric.state.routes.path(self._names[node], self._names[site])
        return self._names.index(path[1]) if len(path) > 1 else None

    def _links(self) -> Links:
        return Links(self._cluster, self._fabric.links.working_weights(), self._rates_mbps())

    def _rates_mbps(self) -> dict[Ends, float | None]:
        return {way: state.capacity_mbps for way, state in self._fabric.links.states.items()}

    def _read(self, ends: Ends) -> float:
        """The mean load since the last round, by the times of the counter's own readings."""
        sender, receiver = ends
        fabric = self._fabric
        load: Load = (
            fabric.links.states[sender, receiver].load
            if sender is not None
            else fabric.switches[receiver].backhaul_load
        )
        if load.read_at is None:
            self._readings.pop(ends, None)
            return 0.0
        then, before = self._readings.get(ends, (load.read_at, load.total_bytes))
        self._readings[ends] = load.read_at, load.total_bytes
        if load.read_at <= then:
            return load.mbps if self._measured_at - then < _MEMORY_S else 0.0
        return max(load.total_bytes - before, 0) * 8e-6 / (load.read_at - then)

    def _declare(self, sites: Iterable[int]) -> None:
        """A lane needs a rule only where it leaves the plain route."""
        trees, ends = self.balancer.trees, self.balancer.links.ends
        switches, routes = self._fabric.switches, self._fabric.state.routes
        for site in list(sites):
            target = switches[self._names[site]].wiring
            for node, (name, switch) in enumerate(switches.items()):
                plain = routes.path(name, target.name)[1:2]
                forwarding = Forwarding(self._fabric.state, switch.wiring, switch.capabilities)
                rules = [
                    rule
                    for lane, tree in zip(self._lanes, trees[site] if trees else (), strict=False)
                    if (link := tree.link[node]) >= 0 and [ends[link][1]] != plain
                    for rule in forwarding.lane_rules(target, lane, ends[link][1])
                ]
                switch.reconciler.declare(("lanes", site), rules)
            (self._with_rules.add if trees else self._with_rules.discard)(site)
