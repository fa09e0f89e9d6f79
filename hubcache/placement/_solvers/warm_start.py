"""What a planning strategy carries from one solve to the next."""

import time

import numpy as np

from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Network, Problem

HYSTERESIS = 0.05
"""Live, a replica moves only to save this share of a typical link's weight on each request that
it serves, and a cached video gives way only to one that is worth this share more."""


def deadline_of(problem: Problem) -> float:
    """When a solve that starts now has to wrap up, on the monotonic clock."""
    return time.monotonic() + (0.7 if problem.live else 0.95) * problem.time_limit_s


class WarmStart:
    """The last placement, carried over to the next problem by the videos' names."""

    def __init__(self) -> None:
        self._known: tuple[Network, Delays] | None = None
        self._videos: list[str] = []
        self._placement = np.zeros((0, 0), dtype=bool)

    def delays(self, network: Network) -> Delays:
        if self._known is None or self._known[0] is not network:
            self._known = network, Delays.of(network)
        return self._known[1]

    def in_place(self, problem: Problem) -> Flags:
        """What the caches hold: as the problem says, or else as the last solve left them."""
        if problem.current is not None:
            return problem.current
        if len(self._placement) != len(problem.demand):
            return np.zeros(problem.demand.shape, dtype=bool)
        if list(problem.videos) == self._videos:
            return self._placement
        column = {video: index for index, video in enumerate(self._videos)}
        before = np.array([column.get(video, -1) for video in problem.videos], dtype=np.intp)
        placement = np.zeros(problem.demand.shape, dtype=bool)
        placement[:, before >= 0] = self._placement[:, before[before >= 0]]
        return placement

    def remember(self, problem: Problem, placement: Flags) -> None:
        self._videos, self._placement = list(problem.videos), placement.copy(order="K")
