"""The baseline that ignores popularity."""

from collections.abc import Iterable
from typing import Annotated
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hubcache.placement._capacity import room
from hubcache.placement._model import Problem, Solution
from hubcache.placement._ranking import covered, favourites, traffic_shares
from hubcache.placement._strategy import Options, Strategy

Words = NDArray[np.uint64]


class RandomOptions(Options):
    seed: Annotated[int, Field(ge=0)] = 0
    """The same seed gives the same placement."""


class Random(Strategy):
    """Each site holds its own uniform sample of the known units.

    A unit's lot at a site comes from the two names and the seed, so it is the same in every plan.
    A new unit displaces only what it outdraws, and the sample stays uniform as the catalogue grows.
    """

    options_type = RandomOptions

    def place(self, problem: Problem) -> Solution:
        network = problem.network
        units = _words(problem.videos)
        sites = _mixed(_words(f"{self.options.seed} {site.name}" for site in network.cluster.sites))
        space = room(network.capacity)
        placement = np.zeros(problem.demand.shape, dtype=bool)
        for site in np.flatnonzero(space):
            lots = _mixed(units ^ sites[site]).astype(float) + 1
            placement[site] = favourites(lots, problem.size, space[site])
        hit_rate = float(traffic_shares(problem)[placement.any(axis=0)].sum())
        return Solution(covered(problem, placement), details={"hit_rate": round(hit_rate, 4)})


def _words(names: Iterable[str]) -> Words:
    return np.array([crc32(name.encode(errors="replace")) for name in names], dtype=np.uint64)


def _mixed(words: Words) -> Words:
    """SplitMix64's finaliser: similar words come out unrelated."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


STRATEGY = Random
