"""The top R units at every site, and one copy each of as many more as fit.

The model is from arXiv:1703.10794. Here popularity is measured, and sizes and caches may differ.
"""

import numpy as np

from hubcache.placement._analytic.redundancy import CostRatio, MeasuredSites, Method, cheapest
from hubcache.placement._capacity import room
from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem, Solution
from hubcache.placement._ranking import (
    Indices,
    covered,
    favourites,
    in_place,
    must_place_all,
    ranked,
    score_with_hysteresis,
    top_units,
    traffic_shares,
    weighted,
    with_leftovers,
)
from hubcache.placement._snake import deal
from hubcache.placement._strategy import Options, Strategy

# Live, a step in R is a transfer to every site, so it has to cut the cost by this share.
_CLEARLY = 0.02


class RedundancyOptions(Options):
    cost_ratio: CostRatio | None = None
    """A miss's cost over that of a fetch from another site. Default: from the present weights."""
    method: Method = "scan"
    """How R is found: by trying every value, or by the paper's particle swarm."""


class Redundancy(Strategy):
    """The limited caches share the split. An unlimited one holds all that is asked for."""

    options_type = RedundancyOptions

    def place(self, problem: Problem) -> Solution:
        capacity, demand = problem.network.capacity, problem.demand.sum(axis=0)
        placement = np.zeros(problem.demand.shape, dtype=bool)
        for site in np.flatnonzero(np.isinf(capacity)):
            placement[site] = top_units(problem, int(site), demand)
        space = np.where(np.isinf(capacity), 0, room(capacity))
        if not space.any():
            return Solution(covered(problem, placement), details={"redundant": 0})

        # A unit that is everywhere has the lead of a held one over those with a single copy too.
        copies = in_place(problem)[space > 0].sum(axis=0)
        score = score_with_hysteresis(
            score_with_hysteresis(demand, copies > 0, problem.live), copies > 1, problem.live
        )
        order = ranked(np.where(problem.size <= space.max(), score, 0))
        audience = _audience(problem)
        ratio = self.options.cost_ratio or _cost_ratio(problem, space, audience)
        traffic = traffic_shares(problem)[order]
        costs = MeasuredSites(traffic, problem.size[order], space, audience, ratio).costs()
        if must_place_all(problem) and not np.isinf(capacity).any():
            costs = costs[: _most_that_cover(problem, order, space, len(costs) - 1) + 1]
        redundant, present = cheapest(costs, self.options.method), int((copies > 1).sum())
        if problem.live and present < len(costs):
            redundant = _nearest_as_good(costs, redundant, present)

        split = _split(problem, order, redundant, space)
        details = {
            "redundant": redundant,
            "ratio": round(float(problem.size[order[:redundant]].sum() / space.max()), 4),
            "distinct": int(split.any(axis=0).sum()),
            "cost_ratio": round(ratio, 4),
            "cost": round(float(costs[redundant]), 6),
        }
        return Solution(covered(problem, placement | split), details=details)


def _audience(problem: Problem) -> Floats:
    """Each site's share of the requested bytes, leaving out the sites that hold everything."""
    limited = np.isfinite(problem.network.capacity)
    traffic = np.where(limited, weighted(problem.demand, problem.size), 0)
    shares: Floats = traffic / traffic.sum() if traffic.any() else limited / limited.sum()
    return shares


def _cost_ratio(problem: Problem, space: Floats, audience: Floats) -> float:
    """The mean weight of a miss, over that of a fetch from another site's share of the split."""
    delays = Delays.of(problem.network)
    unlimited = delays.distance_ms[np.isinf(problem.network.capacity)]
    miss_ms = audience @ np.vstack([delays.miss_ms, unlimited]).min(axis=0)
    pairs = np.outer(space, audience)
    np.fill_diagonal(pairs, 0)
    if not pairs.any():
        return 1.0
    remote_ms = (pairs * delays.distance_ms).sum() / pairs.sum()
    return float(miss_ms / remote_ms) if remote_ms > 0 else 1e6


def _nearest_as_good(costs: Floats, best: int, present: int) -> int:
    """The R nearest to the present one whose cost is not clearly above the best."""
    good = np.flatnonzero(costs <= costs[best] * (1 + _CLEARLY) + 1e-12)
    return int(good[np.abs(good - present).argmin()])


def _split(problem: Problem, order: Indices, redundant: int, space: Floats) -> Flags:
    sites, top, single = np.flatnonzero(space), order[:redundant], order[redundant:]
    demand, size, held = problem.demand.sum(axis=0), problem.size, in_place(problem)
    placement = np.zeros(problem.demand.shape, dtype=bool)
    for site in sites:
        # A site too small for all of them has a boundary of its own to keep steady.
        score = score_with_hysteresis(demand[top], held[site, top], problem.live)
        placement[site, top] = favourites(score, size[top], space[site])
    free = (space - weighted(placement, size))[sites]
    dealt = deal(demand[single], size[single], free, held[sites][:, single], problem.live)
    rows, columns = np.nonzero(dealt)
    placement[sites[rows], single[columns]] = True
    return placement


def _most_that_cover(problem: Problem, order: Indices, space: Floats, most: int) -> int:
    """With no backhaul, the largest R that still leaves room for one copy of every video."""
    low = 0
    while low < most:
        middle = (low + most + 1) // 2
        if with_leftovers(problem, _split(problem, order, middle, space)).any(axis=0).all():
            low = middle
        else:
            most = middle - 1
    return low


STRATEGY = Redundancy
