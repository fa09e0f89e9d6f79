"""Demand in, placement out."""

from hubcache.placement._caches import Caches
from hubcache.placement._model import Network, Problem, Solution
from hubcache.placement._registry import create_strategy, strategy_names
from hubcache.placement._strategy import Options, Strategy

__all__ = [
    "Caches",
    "Network",
    "Options",
    "Problem",
    "Solution",
    "Strategy",
    "create_strategy",
    "strategy_names",
]
