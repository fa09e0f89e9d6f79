"""The step that gets past full caches: one replica displaces a second, which displaces a third."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hubcache.placement._model import Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import GainTable
from hubcache.placement._solvers.search.restock import DROPPED, exits

_MOST_REPLICAS = 160
_MOST_OPENERS = 1000
_SAMPLES = 3
_MOST_LINKS = 6
_NEW = -1


@dataclass(frozen=True)
class _Chain:
    saving: float
    steps: list[tuple[int, int, int]]
    """Each is a video, the site that it leaves or _NEW, and the site that it enters or DROPPED."""


def shift_chains(
    gains: GainTable, least_saving: float, deadline: float, random: np.random.Generator
) -> None:
    """Look for chains among all the replicas or, where they are many, among a few samples."""
    for _ in range(_SAMPLES):
        if time.monotonic() > deadline:
            return
        videos, sites = np.nonzero(gains.held)
        if len(videos) <= _MOST_REPLICAS:
            if len(videos):
                _shift(gains, videos, sites, least_saving)
            return
        sample = random.choice(len(videos), _MOST_REPLICAS, replace=False)
        _shift(gains, videos[sample], sites[sample], least_saving)


def _shift(gains: GainTable, videos: Indices, sites: Indices, least_saving: float) -> None:
    """Carry out the best chains that have no video in common."""
    size = gains.task.size
    touched: set[int] = set()
    chains = _Displacements(gains, videos, sites).chains(least_saving)
    for chain in sorted(chains, key=lambda chain: -chain.saving):
        if any(video in touched for video, _, _ in chain.steps):
            continue
        moved, source, target = np.array(chain.steps).T
        leaves, enters = source != _NEW, target != DROPPED
        free = gains.free.copy()
        np.add.at(free, source[leaves], size[moved[leaves]])
        np.subtract.at(free, target[enters], size[moved[enters]])
        if (free[target[enters]] >= 0).all():
            gains.take(moved[leaves], source[leaves])
            gains.put(moved[enters], target[enters])
            touched.update(moved.tolist())
    gains.reprice(np.array(sorted(touched), dtype=np.intp))


class _Displacements:
    """A graph whose nodes are replicas, and where an arc means "takes the place of".

    A chain opens with a new replica or with one that leaves by choice. It closes when its last
    replica is dropped, finds free room, or takes the place of an earlier one. No video or site is
    in a chain twice, so the costs of its arcs add up exactly.
    """

    def __init__(self, gains: GainTable, videos: Indices, sites: Indices) -> None:
        self._ledger, self._videos, self._sites = gains, videos, sites
        size = gains.task.size[videos]
        self._space = gains.free[sites] + size
        moves = gains.moves(videos, sites)[:, sites]
        self._arc = np.where(size[:, None] <= self._space, moves, np.inf)
        self._clash = (videos[:, None] == videos) | (sites[:, None] == sites)
        self._exit_cost, self._exit_site = exits(gains, videos, sites)

    def chains(self, least_saving: float) -> Iterator[_Chain]:
        count = len(self._videos)
        yield from self._grow(np.zeros(count), np.full(count, _NEW), least_saving)
        # A separate pass, as a new replica's gain would hide every chain that needs its video.
        best = self._ledger.gain.max(axis=1)
        wanted = np.argsort(-best)[: min(np.count_nonzero(best > least_saving), _MOST_OPENERS)]
        if len(wanted):
            gain = self._ledger.gain[np.ix_(wanted, self._sites)]
            too_large = self._ledger.task.size[wanted, None] > self._space
            gain[too_large | (wanted[:, None] == self._videos)] = -np.inf
            yield from self._grow(-gain.max(axis=0), wanted[gain.argmax(axis=0)], least_saving)

    def _grow(self, cost: Floats, opener: Indices, least_saving: float) -> Iterator[_Chain]:
        """Bellman-Ford. `cost[k]` is that of getting replica k out of its place, by `opener[k]`."""
        best = np.minimum(cost, 0.0)
        last = np.flatnonzero(cost <= 0)
        path, costs = last[:, None], cost[last, None]
        blocked = self._clash[last] | (opener[last, None] == self._videos)
        while len(last):
            cost = costs[:, -1]
            ended = cost + self._exit_cost[last]
            for row in np.flatnonzero(ended < -least_saving):
                steps = self._steps(path[row], self._exit_site[last[row]])
                if (video := opener[path[row, 0]]) != _NEW:
                    steps.append((video, _NEW, self._sites[path[row, 0]]))
                yield _Chain(-ended[row], steps)
            looped = cost[:, None] - costs + self._arc[last[:, None], path]
            for row, link in np.argwhere(looped < -least_saving):
                steps = self._steps(path[row, link:], self._sites[path[row, link]])
                yield _Chain(-looped[row, link], steps)
            if path.shape[1] == _MOST_LINKS:
                return

            extended = np.where(blocked, np.inf, cost[:, None] + self._arc[last])
            cost = extended.min(axis=0)
            last = np.flatnonzero(cost < best - least_saving)
            best[last] = cost[last]
            parent = extended[:, last].argmin(axis=0)
            path = np.column_stack([path[parent], last])
            costs = np.column_stack([costs[parent], cost[last]])
            blocked = blocked[parent] | self._clash[last]

    def _steps(self, replicas: Indices, last_target: int) -> list[tuple[int, int, int]]:
        sources = self._sites[replicas].tolist()
        targets = [*sources[1:], last_target]
        return list(zip(self._videos[replicas].tolist(), sources, targets, strict=True))
