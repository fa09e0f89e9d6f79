"""The zone paper's experiment: the real strategies, planned from sampled requests.

The paper gives neither its catalogue nor how popularity varies, so both are ours. A title stands
for one gigabyte of its 1 MB files.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hubcache.placement import Network, Problem, create_strategy
from hubcache.placement._analytic.zipf import zipf
from hubcache.placement._model import Flags, Floats
from hubcache.topologies import Cluster
from hubcache.topologies._generate import Recipe, generate

STEPS = ("cell", "zone", "macro", "origin")
DELAYS_MS = np.array([0.0, 20.0, 30.0, 60.0])

_EXPONENT = 0.8
_MACRO_GB = 500
_MEASURED_REQUESTS = 20_000
_SIMULATED_REQUESTS = 2_000


@dataclass(frozen=True)
class Setting:
    strategy: str = "zones"
    cache_gb: int = 250
    catalogue_gb: int = 2000
    locality: float = 0.5
    """The share of titles that swap ranks from the world to a zone, and again to a cell."""
    zone_share: float = 0.5


@dataclass(frozen=True, eq=False)
class Run:
    shares: Floats
    """The probability that each of STEPS serves a request."""
    simulated: Floats
    """The same, counted over fresh requests."""
    requests: int


def layout(cache_gb: int, seed: int) -> Cluster:
    return generate(
        Recipe(
            layout="zones", seed=seed, cache=cache_gb, macro_cache=_MACRO_GB, rate_mbps=0, videos=0
        )
    )


def run(setting: Setting, seed: int) -> Run:
    """Every strategy gets the same requests, and the paper's lookup order."""
    cluster, random = layout(setting.cache_gb, seed), np.random.default_rng([seed, 2])
    popularity = _popularity(cluster, setting, random)
    cells = np.flatnonzero(popularity.any(axis=1))
    measured = np.zeros(popularity.shape)
    measured[cells] = random.multinomial(_MEASURED_REQUESTS, popularity[cells])
    titles = [f"v{title}" for title in range(setting.catalogue_gb)]
    problem = Problem(Network.of(cluster), titles, np.ones(len(titles)), measured)
    options: dict[str, dict[str, float]] = {
        "zones": {"zone_share": setting.zone_share},
        "random": {"seed": seed},
    }
    strategy = create_strategy(setting.strategy, problem.network, options.get(setting.strategy))
    solution = strategy.place(problem)
    assert solution is not None

    step = _serving_step(cluster, solution.placement)[cells].ravel()
    fresh = random.multinomial(_SIMULATED_REQUESTS, popularity[cells]).ravel()
    return Run(
        shares=np.bincount(step, popularity[cells].ravel(), len(STEPS)) / len(cells),
        simulated=np.bincount(step, fresh, len(STEPS)) / fresh.sum(),
        requests=int(fresh.sum()),
    )


def _popularity(cluster: Cluster, setting: Setting, random: np.random.Generator) -> Floats:
    """[site, title]: Zipf at every small cell, in an order of its own."""

    def reranked(popularity: Floats) -> Floats:
        moved = np.flatnonzero(random.random(len(popularity)) < setting.locality)
        local = popularity.copy()
        local[moved] = popularity[random.permutation(moved)]
        return local

    world = zipf(setting.catalogue_gb, _EXPONENT)
    zones = {site.zone: reranked(world) for site in cluster.sites if site.tier == "macro"}
    return np.array(
        [reranked(zones[s.zone]) if s.tier == "small" else 0 * world for s in cluster.sites]
    )


def _serving_step(cluster: Cluster, placement: Flags) -> NDArray[np.intp]:
    """[site, title]: the first of STEPS that has the title."""
    steps = []
    for site, own in zip(cluster.sites, placement, strict=True):
        in_zone, at_macro = (
            placement[[s.zone == site.zone and s.tier == tier for s in cluster.sites]].any(axis=0)
            for tier in ("small", "macro")
        )
        steps.append(np.argmax([own, in_zone, at_macro, np.ones_like(own)], axis=0))
    return np.array(steps)
