"""Deals single copies to the sites back and forth, so that each gets an even share of requests."""

import math
from dataclasses import dataclass

import numpy as np

from hubcache.placement._model import Flags, Floats
from hubcache.placement._ranking import Indices, fill, ranked, score_with_hysteresis


def snake_site(turn: int, sites: int) -> int:
    """The site whose turn it is, both from 0. Three sites go 0, 1, 2, 2, 1, 0, 0, 1 and so on."""
    lap, step = divmod(turn, sites)
    return sites - 1 - step if lap % 2 else step


@dataclass(slots=True)
class _Shelf:
    """One site's room for single copies."""

    free: float
    residents: list[tuple[float, float, int]]
    """The standing, size and number of each unit that it held before, the weakest last."""

    def bar(self, size: float) -> float:
        """The standing of the strongest resident that has to go for a unit of `size`."""
        free = self.free
        for strength, freed, _ in reversed(self.residents):
            free += freed
            if free >= size:
                return strength
        return math.inf


def deal(demand: Floats, size: Floats, space: Floats, held: Flags, live: bool) -> Flags:
    """One copy of as many units as fit. The units come in order of rank; `held` is [site, unit].

    From empty caches this is the paper's snake. Otherwise a unit stays where it is, and a newcomer
    that finds no room replaces the weakest copy anywhere, so a change of ranks moves nothing else.
    """
    sites = len(space)
    placement = np.zeros(held.shape, dtype=bool)
    keeper = _keepers(size, space, held)
    strength = score_with_hysteresis(demand, keeper >= 0, live)
    shelves = []
    for site in range(sites):
        own = np.flatnonzero(keeper == site)
        own = fill(own[ranked(strength[own])], size, space[site])
        placement[site, own] = True
        residents = list(zip(strength[own].tolist(), size[own].tolist(), own.tolist(), strict=True))
        shelves.append(_Shelf(float(space[site] - size[own].sum()), residents))

    hopeless = math.inf  # once a size finds no place, no weaker unit that large will
    newcomers = ranked(np.where(placement.any(axis=0), 0, demand))
    for unit, need in zip(newcomers.tolist(), size[newcomers].tolist(), strict=True):
        if need >= hopeless:
            continue
        turns = (snake_site(turn, sites) for turn in range(unit, unit + 2 * sites))
        home = next((site for site in turns if shelves[site].free >= need), None)
        if home is None:
            bar, home = min((shelf.bar(need), site) for site, shelf in enumerate(shelves))
            if bar >= demand[unit]:
                hopeless = need
                continue
        shelf = shelves[home]
        while shelf.free < need:
            _, freed, evicted = shelf.residents.pop()
            shelf.free += freed
            placement[home, evicted] = False
        shelf.free -= need
        placement[home, unit] = True
    return placement


def _keepers(size: Floats, space: Floats, held: Flags) -> Indices:
    """The site that keeps each unit, or -1. Of several holders it is the one with most room."""
    copies = held.sum(axis=0)
    keeper = np.full(len(size), -1)
    single = np.flatnonzero(copies == 1)
    keeper[single] = held[:, single].argmax(axis=0)
    free = space - np.bincount(keeper[single], size[single], minlength=len(space))
    for unit in np.flatnonzero(copies > 1):
        keeper[unit] = np.where(held[:, unit], free, -math.inf).argmax()
        free[keeper[unit]] -= size[unit]
    return keeper
