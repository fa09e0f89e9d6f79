"""Demand in, placement out, with no I/O.

A `Strategy` sees the cluster as a `Network`. It either answers a `Problem` with a `Solution`, or
changes `Caches` request by request. `_planner` runs one over time, for the controller and for
replay alike, and `_registry` finds one by name. The built-in ones are in `_strategies`. They draw
on the optimisers of `_solvers`, the papers' closed forms in `_analytic`, and `_adaptive`.
`_links` prices the loads that `_load_meter` smooths, and `_balancer` splits traffic by the prices.
"""

from hubcache.placement._caches import Caches, CacheState
from hubcache.placement._links import LinkLoad
from hubcache.placement._model import Network, Problem, Solution
from hubcache.placement._registry import create_strategy, strategy_names
from hubcache.placement._strategy import Options, Strategy

__all__ = [
    "CacheState",
    "Caches",
    "LinkLoad",
    "Network",
    "Options",
    "Problem",
    "Solution",
    "Strategy",
    "create_strategy",
    "strategy_names",
]
