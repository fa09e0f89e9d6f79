"""The top ranks at small cells, the next at macro cells, and misses split between their backhauls.

The model is from "Cost-Effective Cache Deployment in Mobile Heterogeneous Networks",
arXiv:1707.04179. Here the caches have the cluster's sizes and the load limits are its rates.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated

import networkx as nx
import numpy as np
from pydantic import Field

from hubcache._errors import InputError
from hubcache.placement._analytic.load_limits import Limits
from hubcache.placement._model import Network, Problem, Solution
from hubcache.placement._ranking import covered, top_units, traffic_shares, weighted
from hubcache.placement._strategy import Options, Strategy
from hubcache.placement._tiers import Tiers, named_zones, nearest_holder, require_tiers
from hubcache.topologies._cluster import Backhaul, Link
from hubcache.topologies._paths import configured_weights, weighted_graph

# A new φ rehashes the transfers that are under way, so live it moves only by this much or more.
_STEERING_STEP = 0.05
# A cluster file does not limit the hop from a cell to its own users.
_AMPLE_MBPS = 1e12


class HierarchyOptions(Options):
    steering: Annotated[float, Field(ge=0, le=1)] | None = None
    """φ: the share of a small cell's misses on its own backhaul. Default: the most capacity."""


@dataclass(frozen=True)
class _Cell:
    """A small cell as configured."""

    gateway: int
    """Where its macro cell's backhaul is."""
    limits: Limits
    """In Mbit/s, with an equal share of that backhaul."""
    macro_ms: float


class Hierarchy(Strategy):
    """Small cells do not serve each other, and sites without a tier are not planned."""

    options_type = HierarchyOptions

    def __init__(self, network: Network, options: HierarchyOptions) -> None:
        super().__init__(network, options)
        require_tiers(network.cluster, "hierarchy", "hexagons")
        self._tiers = Tiers.of(network, named_zones(network.cluster))
        if options.steering and np.isinf(network.backhaul_ms[self._tiers.small]).all():
            raise InputError(
                f"options of hierarchy: steering: {options.steering:g} of the misses should use "
                "a small cell's own backhaul, but no small cell has a `backhaul`"
            )
        self._cells = _cells(network, self._tiers)
        self._steering = {cell: self._best_steering(network, cell, 0, 0) for cell in self._cells}

    def place(self, problem: Problem) -> Solution:
        tiers, network, demand = self._tiers, problem.network, problem.demand.sum(axis=0)
        placement = np.zeros(problem.demand.shape, dtype=bool)
        for cell in tiers.small:
            placement[cell] = top_units(problem, cell, demand)
        # A dead edge's users are served by another edge, so its macro cell does not stand in.
        for macro in tiers.macro:
            cells = [cell for cell in tiers.cells_of(macro) if network.alive[cell]]
            lacking = 1 - placement[cells].mean(axis=0) if cells else 1
            placement[macro] = top_units(problem, macro, demand * lacking)

        traffic, at_small = traffic_shares(problem), placement[tiers.small]
        small_hits = weighted(at_small, traffic)
        at_macro = placement[[tiers.macro_of[cell] for cell in tiers.small]]
        macro_hits = weighted(at_macro & ~at_small, traffic)
        steering = {}
        for cell, small, macro_rate in zip(tiers.small, small_hits, macro_hits, strict=True):
            best, present = (
                self._best_steering(network, cell, small, macro_rate),
                self._steering[cell],
            )
            steady = problem.live and abs(best - present) < _STEERING_STEP and 0 < best < 1
            steering[cell] = present if steady else best
        self._steering = steering  # in one step, as another thread reads it
        details = {
            "small_cache": at_small.sum(axis=1).mean(),
            "macro_cache": placement[tiers.macro].sum(axis=1).mean(),
            "steering": np.mean(list(steering.values())),
            "small_hit_rate": small_hits.mean(),
            "macro_hit_rate": macro_hits.mean(),
        }
        rounded = {name: round(float(value), 4) for name, value in details.items()}
        return Solution(covered(problem, placement), details=rounded)

    def source(self, site: int, holders: Collection[int]) -> int | None:
        macro_of = self._tiers.macro_of
        partners = [h for h in holders if macro_of.get(site) == h or macro_of.get(h) == site]
        return nearest_holder(self.network, site, partners)

    def gateways(self, site: int) -> Sequence[tuple[int, float]]:
        if site not in self._cells:
            return [(_gateway(self.network, site), 1.0)]
        gateway, steering = self._cells[site].gateway, self._steering[site]
        cut_off = np.isinf(self.network.distance_ms[gateway, site])
        if gateway == site or (cut_off and np.isfinite(self.network.backhaul_ms[site])):
            return [(site, 1.0)]
        return [(to, share) for to, share in ((site, steering), (gateway, 1 - steering)) if share]

    def _best_steering(self, network: Network, cell: int, small: float, macro: float) -> float:
        known = self._cells[cell]
        if not known.limits.small_backhaul:
            return 0.0
        if self.options.steering is not None:
            return float(self.options.steering)
        # Only weights are measured, so a path that weighs twice as much counts as half as fast.
        now_ms = network.distance_ms[self._tiers.macro_of[cell], cell]
        slowed = known.macro_ms / now_ms if now_ms > known.macro_ms else 1.0
        limits = replace(known.limits, macro_radio=known.limits.macro_radio * slowed)
        return round(float(limits.best_steering(small, macro)), 2)


def _gateway(network: Network, site: int) -> int:
    """The site itself, or else the cheapest backhaul, sparing those of small cells."""
    if np.isfinite(network.backhaul_ms[site]):
        return site
    cost = network.distance_ms[:, site] + network.backhaul_ms
    small = np.array([each.tier == "small" for each in network.cluster.sites])
    for choice in (np.where(small, np.inf, cost), cost):
        if np.isfinite(choice.min()):
            return int(choice.argmin())
    return network.hub


def _cells(network: Network, tiers: Tiers) -> dict[int, _Cell]:
    cluster = network.cluster
    names = [site.name for site in cluster.sites]
    graph = weighted_graph(names, configured_weights(cluster))
    links = {(sender, receiver): link for sender, receiver, link in cluster.directions()}

    def rate_mbps(way: Link | Backhaul | None) -> float:
        """Without a rate, that of one segment in each delay."""
        if way is None:
            return 0.0
        return way.rate_mbps or cluster.segment_size * 8 / 1000 / max(way.delay_ms, 1e-3)

    def backhaul_mbps(site: int) -> float:
        return rate_mbps(cluster.backhaul_of(cluster.sites[site]))

    gateways = {macro: _gateway(network, macro) for macro in tiers.macro}
    sharing = Counter(gateways[macro] for macro in tiers.macro_of.values())
    paths = {macro: nx.single_source_dijkstra_path(graph, names[macro]) for macro in tiers.macro}
    cells = {}
    for cell, macro in tiers.macro_of.items():
        hops, gateway = pairwise(paths[macro].get(names[cell], ())), gateways[macro]
        limits = Limits(
            macro_radio=min((rate_mbps(links[hop]) for hop in hops), default=0.0),
            macro_backhaul=backhaul_mbps(gateway) / sharing[gateway],
            small_radio=_AMPLE_MBPS,
            small_backhaul=backhaul_mbps(cell),
        )
        cells[cell] = _Cell(gateway, limits, float(network.distance_ms[macro, cell]))
    return cells


STRATEGY = Hierarchy
