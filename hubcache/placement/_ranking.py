"""What the strategies that fill caches by rank share.

They rank by requests, whatever the size. A fetch costs in step with its bytes, so the most
requested unit is also the one that saves most for each byte of cache.
"""

import numpy as np
from numpy.typing import NDArray

from hubcache._errors import InfeasibleError
from hubcache.placement._capacity import knapsack, room
from hubcache.placement._model import Flags, Floats, Problem

Indices = NDArray[np.intp]

# Live, a replacement costs as much as one request does, so a newcomer must lead by both of these.
_LEAD_SHARE = 0.1
_LEAD_REQUESTS = 1.0
_TIE = 1e-12


def in_place(problem: Problem) -> Flags:
    if problem.current is None:
        return np.zeros(problem.demand.shape, dtype=bool)
    return problem.current


def score_with_hysteresis(demand: Floats, held: Flags, live: bool) -> Floats:
    """Demand, raised for what is held: by enough to win a tie or, live, to repay a transfer."""
    share, requests = (_LEAD_SHARE, _LEAD_REQUESTS) if live else (_TIE, _TIE**2)
    return np.where(held, demand * (1 + share) + requests, demand)


def ranked(score: Floats) -> Indices:
    """The units that score above 0, the highest first and the earlier of equals first."""
    wanted = np.flatnonzero(score > 0)
    return wanted[np.argsort(-score[wanted], kind="stable")]


def fill(order: Indices, size: Floats, space: float) -> Indices:
    """Take units in `order`, passing over each one that no longer fits."""
    sizes = size[order]
    return order[knapsack(sizes, sizes, space)]


def favourites(score: Floats, size: Floats, space: float) -> Flags:
    """Fill `space` by rank. Only the head of the ranking is sorted, as a cache holds little."""
    taken = np.zeros(len(score), dtype=bool)
    waiting = np.flatnonzero((score > 0) & (size <= space))
    while len(waiting):
        scores = score[waiting]
        enough = int(min(2 * space / size[waiting].mean() + 64, len(waiting)))
        head = scores >= np.partition(scores, -enough)[-enough]
        chosen = fill(waiting[head][ranked(scores[head])], size, space)
        taken[chosen] = True
        space -= size[chosen].sum()
        waiting = waiting[~head & (size[waiting] <= space)]
    return taken


def top_units(problem: Problem, site: int, demand: Floats) -> Flags:
    """The units that a site's whole cache holds when it ranks them by `demand`."""
    score = score_with_hysteresis(demand, in_place(problem)[site], problem.live)
    return favourites(score, problem.size, room(problem.network.capacity)[site])


def weighted(rows: Floats | Flags, weights: Floats) -> Floats:
    """`rows @ weights` without BLAS, whose threads cost more than they save at this size."""
    return np.asarray(np.einsum("...v,v", rows, weights))


def traffic_shares(problem: Problem) -> Floats:
    """Each unit's share of the bytes that users ask for."""
    traffic: Floats = problem.demand.sum(axis=0) * problem.size
    return traffic / (traffic.sum() or 1)


def must_place_all(problem: Problem) -> bool:
    return not problem.live and not np.isfinite(problem.network.backhaul_ms).any()


def with_leftovers(problem: Problem, placement: Flags) -> Flags:
    """Add what a plan leaves out, where it fits: at the hub, or else nearest to it."""
    network, placement = problem.network, placement.copy()
    free = room(network.capacity) - weighted(placement, problem.size)
    for site in np.argsort(network.distance_ms[network.hub], kind="stable"):
        missing = np.flatnonzero(~placement.any(axis=0))
        largest_first = missing[ranked(problem.size[missing])]
        placement[site, fill(largest_first, problem.size, free[site])] = True
    return placement


def covered(problem: Problem, placement: Flags) -> Flags:
    """The plan, and with no backhaul to fetch over, the videos that it leaves out too."""
    if not must_place_all(problem):
        return placement
    placement = with_leftovers(problem, placement)
    if len(missing := np.flatnonzero(~placement.any(axis=0))):
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InfeasibleError(
            "backhaul: without one every video must be placed, but this strategy leaves no room "
            f"for {problem.videos[missing[0]]!r}{others}; add a `backhaul`, or remove the hub's "
            "`cache` to make it unlimited"
        )
    return placement
