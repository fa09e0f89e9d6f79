"""How densely to build small cells for a given cost: section VII-D of arXiv:1707.04179.

A cost is per square kilometre, and a bare small cell costs 1. Its backhaul adds 0.001 √(kbit/s),
which is 1 at 1 Gbit/s. Its cache adds 0.1 √files, which is 1 at 100 files.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hubcache._errors import InputError
from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.hierarchy import Hierarchy

_BACKHAUL_PRICE = 0.001
_CACHE_PRICE = 0.1
_POINTS = 41
_ZOOMS = 3


@dataclass(frozen=True)
class Design:
    small_density: float
    small_backhaul_gbps: float
    small_cache: float
    capacity: float


def with_backhaul(net: HetNet, cost: float, budget: float, density: float) -> Design:
    """Small cells whose backhaul is all that `cost` leaves. The cache budget is apart from it."""
    gbps = ((cost / density - 1) / _BACKHAUL_PRICE) ** 2 / 1e6
    return _design(net.but(small_density=density, small_backhaul_gbps=gbps), budget)


def caching_stations(net: HetNet, cost: float, density: float) -> Design:
    """Small cells with no backhaul, whose cache is all that `cost` leaves."""
    files = ((cost / density - 1) / _CACHE_PRICE) ** 2
    return _design(net.but(small_density=density, small_backhaul_gbps=0), density * files)


def best_density(design: Callable[[float], Design], cost: float) -> Design:
    """The design with the highest capacity, of all the densities that `cost` pays for."""
    low, high = cost / 1000, cost
    for _ in range(_ZOOMS):
        densities = np.linspace(low, high, _POINTS).tolist()
        designs = [design(density) for density in densities]
        best = max(range(_POINTS), key=lambda index: designs[index].capacity)
        low, high = densities[max(best - 1, 0)], densities[min(best + 1, _POINTS - 1)]
    return designs[best]


def _design(net: HetNet, budget: float) -> Design:
    try:
        plan = Hierarchy(net).plan(budget)
    except InputError:  # cells this sparse are too far from their users to give the rate
        return Design(net.small_density, net.small_backhaul_gbps, 0.0, 0.0)
    return Design(net.small_density, net.small_backhaul_gbps, plan.small_cache, plan.capacity)
