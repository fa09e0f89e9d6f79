"""How many of the top files every site should hold: the model of arXiv:1703.10794.

A request costs 0 at its own site, 1 from another site, and the cost ratio over the backhaul.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hubcache._documents import Document
from hubcache.placement._analytic.zipf import Exponent, Files, running_total, zipf
from hubcache.placement._model import Floats
from hubcache.placement._ranking import Indices, fill
from hubcache.placement._snake import snake_site

Method = Literal["scan", "swarm"]
CostRatio = Annotated[float, Field(gt=0, le=1e9)]

# The swarm's constants are the paper's.
_PARTICLES = 200
_ROUNDS = 100
_OWN_PULL = 0.1
_SWARM_PULL = 10.0
_TOP_SPEED = 1e-4


class EqualSites(Document):
    """The paper's setting: equal caches, equal files and Zipf popularity."""

    sites: Annotated[int, Field(ge=1, le=1_000_000)] = 6
    cache: Files = 50
    files: Files = 500
    zipf: Exponent = 0.8
    cost_ratio: CostRatio = 4

    def costs(self) -> Floats:
        """The cost per request of each number of redundant files, from 0 to a full cache."""
        top = running_total(zipf(self.files, self.zipf))
        redundant = np.arange(min(self.cache, self.files) + 1)
        distinct = np.minimum(redundant + (self.cache - redundant) * self.sites, self.files)
        remote = (self.sites - 1) / self.sites * (top[distinct] - top[redundant])
        costs: Floats = remote + self.cost_ratio * (top[-1] - top[distinct])
        return costs

    def distinct(self, redundant: int) -> int:
        return min(redundant + (self.cache - redundant) * self.sites, self.files)

    def own_ranks(self, redundant: int) -> list[list[int]]:
        """The ranks, from 1, that each site alone holds: equation 1."""
        ranks: list[list[int]] = [[] for _ in range(self.sites)]
        for turn in range(self.distinct(redundant) - redundant):
            ranks[snake_site(turn, self.sites)].append(redundant + turn + 1)
        return ranks


@dataclass(frozen=True, eq=False)
class MeasuredSites:
    """The same cost for any popularity, sizes and caches, per byte requested."""

    traffic: Floats
    """Each unit's share of the requested bytes, in order of rank. The rest is never cached."""
    size: Floats
    space: Floats
    """Each site's cache."""
    audience: Floats
    """Each site's share of the requested bytes."""
    cost_ratio: float

    def costs(self) -> Floats:
        """The cost of each number of redundant units, from 0 to what the largest cache holds."""
        top_size, top_traffic = running_total(self.size), running_total(self.traffic)
        fitting = np.searchsorted(top_size, self.space, side="right") - 1
        redundant = np.arange(fitting.max() + 1)
        # [site, R]: a site too small for the top R holds as many of them as it can.
        shared = np.minimum(redundant, fitting[:, None])
        free = np.maximum(self._usable()[:, None] - top_size[shared], 0)
        free[shared < redundant] = 0
        pooled = free.sum(axis=0)
        cached = np.interp(top_size[redundant] + pooled, top_size, top_traffic)
        at_home = self.audience @ free / np.where(pooled > 0, pooled, 1)
        borrowed = top_traffic[redundant] - self.audience @ top_traffic[shared]
        remote = borrowed + (1 - at_home) * (cached - top_traffic[redundant])
        costs: Floats = np.maximum(remote + self.cost_ratio * (1 - cached), 0)
        return costs

    def _usable(self) -> Floats:
        """Each cache without the remainder that is too small for another unit."""
        ranks, total = np.arange(len(self.size)), self.size.sum()
        spaces, which = np.unique(self.space, return_inverse=True)
        usable = [s if s >= total else self.size[fill(ranks, self.size, s)].sum() for s in spaces]
        return np.array(usable)[which]


def cheapest(costs: Floats, method: Method = "scan", seed: int = 0) -> int:
    """The number of redundant files that costs least."""
    return int(costs.argmin()) if method == "scan" else swarm(costs, seed)


def swarm(costs: Floats, seed: int = 0, as_printed: bool = False) -> int:
    """The paper's particle swarm over the redundancy ratio, which runs from 0 to 1.

    As printed, a particle travels 0.01 at most from a random start, and a full cache needs a ratio
    of exactly 1, so the optimum can be out of reach. Unless `as_printed`, the particles start
    evenly spread and every count has an equal share of the range.
    """
    random, most = np.random.default_rng(seed), len(costs) - 1

    def counts(ratios: Floats) -> Indices:
        return np.minimum((ratios * (most if as_printed else most + 1)).astype(np.intp), most)

    position = random.random(_PARTICLES) if as_printed else np.linspace(0, 1, _PARTICLES)
    velocity = random.uniform(-0.01, 0.01, _PARTICLES)
    own_best, own_cost = position, costs[counts(position)]
    for turn in range(1, _ROUNDS + 1):
        inertia = 0.9 + 0.5 * turn / _ROUNDS
        to_own = _OWN_PULL * random.random(_PARTICLES) * (own_best - position)
        to_best = _SWARM_PULL * random.random(_PARTICLES) * (own_best[own_cost.argmin()] - position)
        velocity = np.clip(inertia * velocity + to_own + to_best, -_TOP_SPEED, _TOP_SPEED)
        position = np.clip(position + velocity, 0, 1)
        cost = costs[counts(position)]
        own_best = np.where(cost < own_cost, position, own_best)
        own_cost = np.minimum(cost, own_cost)
    return int(counts(own_best)[own_cost.argmin()])
