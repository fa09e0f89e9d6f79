"""Smooths readings of the links' loads, and says how far they can be trusted."""

import numpy as np

from hubcache.placement._model import Floats

_MOST_BOOST = 4.0
_BUSY_MEMORY, _SHORT_MEMORY = 30, 1 / 4
"""As multiples of the memory of the loads."""


class Mean:
    """A rate that forgets: a decaying sum of amounts over a decaying sum of times."""

    def __init__(self, size: int) -> None:
        self.value = np.zeros(size)
        self._seconds = 0.0

    def add(self, rate: Floats, seconds: float, kept: float) -> float:
        """A share `kept` of the past outlives the new reading, whose weight is returned."""
        self._seconds = self._seconds * kept + seconds
        weight = seconds / self._seconds
        self.value = self.value + (rate - self.value) * weight
        return weight


class LoadMeter:
    """Each link's load, in Mbit/s."""

    def __init__(self, links: int, live: bool) -> None:
        self.load = Mean(links)
        self.latest = Mean(links)
        """Over a shorter time."""
        self.noise = np.zeros(links)
        """The standard error of `load`."""
        self.boost = 1.0
        """How much busier than now the recent busy times were. Replicas and routes outlast a quiet
        hour, so they are chosen for those."""
        # On real links a transfer spans several readings, so they are not independent.
        self._noise_factor = 2 if live else 1 / 2
        self._variance = np.zeros(links)
        self._total, self._busy_total = Mean(1), Mean(1)

    def add(self, load_mbps: Floats, seconds: float, kept: float) -> None:
        total = load_mbps.sum(keepdims=True)
        # A rise or fall of all loads together, as by day and night, favours no path.
        expected = self.load.value * (total / (self.load.value.sum() or 1))
        weight = self.load.add(load_mbps, seconds, kept)
        self.latest.add(load_mbps, seconds, kept ** (1 / _SHORT_MEMORY))
        self._variance += ((load_mbps - expected) ** 2 - self._variance) * weight
        self.noise = np.sqrt(self._variance * weight * self._noise_factor)
        self._total.add(total, seconds, kept)
        megabits = float(total[0]) * seconds + 1e-12
        self._busy_total.add(total, megabits, kept ** (1 / _BUSY_MEMORY))
        boost = self._busy_total.value[0] / (self._total.value[0] or 1)
        self.boost = float(min(max(boost, 1), _MOST_BOOST))

    def shift(self, change_mbps: Floats) -> None:
        """Traffic has moved. The mean would take a while to show that, and ask for it again."""
        self.load.value = np.maximum(self.load.value + change_mbps, 0)
