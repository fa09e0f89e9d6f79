"""How to divide a cache budget between two tiers: section VI of arXiv:1707.04179.

A budget is in files per square kilometre. Hit rates are linear between whole files.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.zipf import running_total, zipf
from hubcache.placement._model import Floats

Rule = Literal["proposition 2", "proposition 3", "proposition 4", "search"]

_SEARCH_POINTS = 1001
_SEARCH_ZOOMS = 4
_AS_GOOD = 1 - 1e-10


@dataclass(frozen=True)
class Deployment:
    capacity: float
    """Users per square kilometre."""
    small_cache: float
    macro_cache: float
    steering: float
    small_hit_rate: float
    macro_hit_rate: float
    rule: Rule


class Hierarchy:
    """Small cells hold the top ranks, and macro cells the next."""

    def __init__(self, net: HetNet) -> None:
        self.net = net
        self.limits = limits = net.limits()
        self.ceiling = limits.macro_radio + limits.small_radio
        """The capacity once the radios alone limit it."""
        self._top = running_total(zipf(net.files, net.zipf))
        self._ranks = np.arange(net.files + 1, dtype=float)
        # At the ceiling, each tier's cache serves what its radio can and its backhaul cannot.
        self._small_need = max(limits.small_radio - limits.small_backhaul, 0) / self.ceiling
        macro_need = max(limits.macro_radio - limits.macro_backhaul, 0) / self.ceiling
        self._macro_most = limits.macro_radio / self.ceiling
        self.budget_min = self._budget_for(macro_need)
        """The least budget that reaches the ceiling. Equation 30, with an ideal macro backhaul."""
        self.budget_max = self._budget_for(self._macro_most)
        """From here on, hits alone fill the macro radio, and every miss uses a small cell."""

    def hit_rate(self, files: ArrayLike) -> Floats:
        """The share of requests that are for the top `files`."""
        return np.asarray(np.interp(np.asarray(files, dtype=float), self._ranks, self._top))

    def hit_rates(self, budget: float, small_cache: ArrayLike) -> tuple[Floats, Floats]:
        """Those of the small and the macro tier, when macro cells get the rest of the budget."""
        small = self.hit_rate(small_cache)
        both = self.hit_rate(np.add(small_cache, self._macro_cache(budget, small_cache)))
        return small, both - small

    def plan(self, budget: float) -> Deployment:
        """The highest capacity, and at that capacity the highest hit rate."""
        ideal_macro_backhaul = self.limits.macro_backhaul >= self.limits.macro_radio
        if ideal_macro_backhaul and self.net.small_density > self.net.macro_density:
            return self._by_propositions(budget)
        return self.search(budget)

    def search(self, budget: float) -> Deployment:
        """The general case: a grid of small caches, each with its best φ, zoomed on the best."""
        low, high = 0.0, min(budget / self.net.small_density, self.net.files)
        for _ in range(_SEARCH_ZOOMS):
            caches = np.linspace(low, high, _SEARCH_POINTS)
            small, macro = self.hit_rates(budget, caches)
            capacity = self.limits.capacity(small, macro, self.limits.best_steering(small, macro))
            best = int(np.where(capacity >= capacity.max() * _AS_GOOD, small + macro, -1).argmax())
            low, high = caches[max(best - 1, 0)], caches[min(best + 1, _SEARCH_POINTS - 1)]
        steering = self.limits.best_steering(small[best], macro[best])
        return self._deployment(budget, caches[best], float(steering), "search")

    def backhaul_for(self, capacity: float) -> float | None:
        """The small-cell backhaul in Gbit/s that gives `capacity` with no cache, if any does."""
        limits, net = self.limits, self.net
        users = capacity - min(limits.macro_radio, limits.macro_backhaul)
        if users > limits.small_radio / _AS_GOOD:
            return None
        needless = users < capacity * (1 - _AS_GOOD)
        return 0.0 if needless else net.backhaul_rate_mbps / net.small_share(users) / 1e3

    def _by_propositions(self, budget: float) -> Deployment:
        limits, least_small = self.limits, self._files_for(self._small_need)
        all_small = budget / self.net.small_density
        if budget < self.budget_min:
            steering = limits.small_backhaul / (limits.macro_radio + limits.small_backhaul)
            return self._deployment(budget, all_small, steering, "proposition 2")
        if budget < self.budget_max:
            misses = 1 - sum(map(float, self.hit_rates(budget, least_small)))
            by_small = min(limits.small_backhaul, limits.small_radio) / self.ceiling
            steering = min(by_small / misses, 1.0) if by_small else 0.0
            return self._deployment(budget, least_small, steering, "proposition 3")

        def excess(small_cache: float) -> float:
            return float(self.hit_rates(budget, small_cache)[1]) - self._macro_most

        most_small = min(all_small, self.net.files)
        small = brentq(excess, least_small, most_small) if excess(least_small) > 0 else least_small
        steering = 1.0 if limits.small_backhaul else 0.0  # without one, no miss is left by now
        return self._deployment(budget, small, steering, "proposition 4")

    def _deployment(self, budget: float, small: float, steering: float, rule: Rule) -> Deployment:
        small_hits, macro_hits = self.hit_rates(budget, small)
        return Deployment(
            capacity=float(self.limits.capacity(small_hits, macro_hits, steering)),
            small_cache=float(small),
            macro_cache=float(self._macro_cache(budget, small)),
            steering=steering,
            small_hit_rate=float(small_hits),
            macro_hit_rate=float(macro_hits),
            rule=rule,
        )

    def _macro_cache(self, budget: float, small_cache: ArrayLike) -> Floats:
        """What the budget leaves, up to the end of the catalogue."""
        small, net = np.asarray(small_cache, dtype=float), self.net
        left = (budget - net.small_density * small) / net.macro_density
        files: Floats = np.maximum(np.minimum(left, net.files - small), 0)
        return files

    def _files_for(self, hit_rate: float) -> float:
        return float(np.interp(hit_rate, self._top, self._ranks))

    def _budget_for(self, macro_hits: float) -> float:
        small = self._files_for(self._small_need)
        macro = self._files_for(self._small_need + macro_hits) - small
        return self.net.small_density * small + self.net.macro_density * macro
