"""Asks the `nearest` solver for the replicas that are worth fetching ahead of any request."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hubcache.placement._adaptive.eviction import EvictionQueue
from hubcache.placement._adaptive.utility import UtilityModel
from hubcache.placement._caches import Caches
from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.search.gain_table import GainTable, Task
from hubcache.placement._solvers.search.objectives import TotalDelay
from hubcache.placement._solvers.search.restock import restock
from hubcache.placement._solvers.search.start import fill

_MAX_UNITS = 256
_MARGIN = 1.0
"""Forecasts err, so a fill must beat what it displaces by this share of that replica's utility."""
_NOISE = 1e-9
_LEAST_GAP = 2000
_MOST_PATIENCE = 8
_WORTHWHILE = 0.03
"""A round that saves less than this share of the cached units' cost doubles the next wait."""


@dataclass(frozen=True, eq=False)
class _Cached:
    """The cached units, over the time for which a new replica would last."""

    units: Sequence[str]
    size: Floats
    demand: Floats
    """[s, v] is the requests expected."""
    held: Flags
    staying: Flags
    """Those of `held` that admissions are not about to push out."""
    utility_ms: Floats
    """[r, v] is what the replica saves for each byte, or 0 where its site has room to spare."""


class Rebalancer:
    """Admission can only store a unit where it passes. This reaches the other sites: those with
    idle room, and those that lie between the sites that ask."""

    def __init__(self, model: UtilityModel, transfer_weight: float) -> None:
        self._model = model
        self._transfer_weight = transfer_weight
        self._moved_at = 0
        self._patience = 1
        self._evicted = np.zeros(len(model.network.capacity))

    def due(self, replicas: int) -> bool:
        clock = self._model.forecast.clock
        gap = min(clock // 2, self._patience * max(replicas, _LEAST_GAP))
        return clock - self._moved_at > gap

    def move(self, caches: Caches, queues: Sequence[EvictionQueue]) -> None:
        """Order the fills that save more than their transfers cost."""
        model = self._model
        cached = self._cached(caches, queues)
        delays = replace(model.delays, miss_ms=model.delays.miss_ms + model.fetch_ms)
        held_ms, staying_ms = _cost_ms(delays, cached.held), _cost_ms(delays, cached.staying)
        transfer_ms = self._transfer_weight * held_ms * cached.size / model.mean_size
        # Most units have nothing to gain, which is far quicker to see than to search for.
        profit_ms = np.array(
            [
                np.einsum("sv,sv->v", np.maximum(staying_ms - row[:, None], 0), cached.demand)
                for row in delays.distance_ms
            ]
        )
        threshold_ms = cached.utility_ms.min(axis=1, where=cached.staying, initial=math.inf)
        displaced_ms = np.where(np.isinf(threshold_ms), 0, threshold_ms)[:, None] * cached.size
        transfer_ms += _MARGIN * displaced_ms
        profit_ms -= transfer_ms + displaced_ms
        profit_ms[cached.held | (cached.size > model.network.capacity[:, None])] = 0
        chosen = _shortlist(cached, profit_ms, _MAX_UNITS // self._patience)
        fills = self._search(caches, cached, chosen, transfer_ms, delays) if chosen.any() else []
        saved_ms = sum(profit_ms[replica] for replica in fills)
        worthwhile = saved_ms > _WORTHWHILE * (staying_ms * cached.demand).sum()
        self._patience = 1 if worthwhile else min(2 * self._patience, _MOST_PATIENCE)

    def _cached(self, caches: Caches, queues: Sequence[EvictionQueue]) -> _Cached:
        model = self._model
        clock, evicted = model.forecast.clock, np.array([queue.evicted for queue in queues])
        lately, elapsed = evicted - self._evicted, clock - self._moved_at
        self._evicted, self._moved_at = evicted, clock
        # A new replica lasts until the caches turn over, and no forecast sees further than back.
        horizon = min(
            clock, elapsed * sum(caches.state.used) / lately.sum() if lately.any() else clock
        )

        units = list(caches.state.masks)
        column = dict(zip(units, range(len(units)), strict=True))
        size, utility_ms = np.zeros(len(units)), np.zeros((len(queues), len(units)))
        held, staying = np.zeros(utility_ms.shape, bool), np.zeros(utility_ms.shape, bool)
        for site, queue in enumerate(queues):
            here = caches.state.units(site)
            columns = np.fromiter(map(column.__getitem__, here), np.intp, len(here))
            size[columns] = np.maximum(
                size[columns], [caches.state.contents[site][u] for u in here]
            )
            held[site, columns] = staying[site, columns] = True
            if here and caches.used(site) + model.mean_size > queue.capacity:
                utility = model.utility(caches, site, here, horizon)
                utility_ms[site, columns] = utility / model.mean_size
                order = columns[np.argsort(utility, kind="stable")]
                going = np.cumsum(size[order]) <= min(lately[site], queue.capacity / 2)
                staying[site, order[going]] = False
        # Replicas that stand in for each other all look weak, but the last of them will not go.
        shared = np.flatnonzero((held.sum(axis=0) > 1) & ~staying.any(axis=0))
        staying[np.where(held, utility_ms, -1)[:, shared].argmax(axis=0), shared] = True
        demand = np.ascontiguousarray(model.forecast.rates(units, horizon).T, dtype=float)
        return _Cached(units, size, demand, held, staying, utility_ms)

    def _search(
        self, caches: Caches, cached: _Cached, chosen: Flags, transfer_ms: Floats, delays: Delays
    ) -> list[tuple[int, int]]:
        """Solve for the chosen units in the room that they have, and give the fills ordered."""
        network, columns = self._model.network, np.flatnonzero(chosen)
        units = [cached.units[column] for column in columns.tolist()]
        size, start = cached.size[chosen], cached.staying[:, chosen]
        room = np.maximum(network.capacity - caches.state.used, 0) + (start * size).sum(axis=1)
        problem = Problem(
            replace(network, capacity=room), units, size, cached.demand[:, chosen], live=True
        )
        placement = _improved(problem, delays, start, transfer_ms[:, chosen])
        leaving = [np.flatnonzero(row).tolist() for row in start & ~placement]
        fills = []
        for site, index in np.argwhere(placement & ~cached.held[:, chosen]).tolist():
            # What the search gave up stays until its room is needed.
            limit = network.capacity[site] - size[index]
            while caches.used(site) > limit and leaving[site]:
                caches.drop(site, units[leaving[site].pop()])
            if caches.used(site) <= limit:
                caches.fill(site, units[index], float(size[index]))
                fills.append((site, int(columns[index])))
        return fills


def _improved(problem: Problem, delays: Delays, start: Flags, transfer_ms: Floats) -> Flags:
    """One round of the `nearest` search's steps that work site by site. Its other steps take ten
    times as long, for gains that are smaller than the error of a forecast."""
    objective = TotalDelay(delays.distance_ms, delays.miss_ms, problem.demand)
    task = Task.of(problem, objective, 0, len(start))
    charges = np.ascontiguousarray(np.where(start, 0.0, transfer_ms).T)
    gains = GainTable(replace(task, fixed=charges), start.T.copy())
    least_saving = _NOISE * float(gains.cost.sum())
    fill(gains, least_saving, math.inf)
    restock(gains, least_saving, math.inf)
    return gains.held.T


def _shortlist(cached: _Cached, profit_ms: Floats, count: int) -> Flags:
    """The units with most to gain, and the weakest replicas at the sites where they would go."""
    best = profit_ms.max(axis=0)
    chosen = np.zeros(len(best), dtype=bool)
    chosen[np.argsort(-best, kind="stable")[:count]] = True
    chosen &= best > 0
    wanted = np.bincount(profit_ms[:, chosen].argmax(axis=0), cached.size[chosen])
    for site in np.flatnonzero(wanted):
        here = np.flatnonzero(cached.staying[site] & (cached.utility_ms[site].any()))
        here = here[np.argsort(cached.utility_ms[site, here], kind="stable")][:count]
        chosen[here[np.cumsum(cached.size[here]) - cached.size[here] < wanted[site]]] = True
    return chosen


def _cost_ms(delays: Delays, held: Flags) -> Floats:
    """[s, v] is what a request for v at s costs."""
    cost_ms = np.tile(delays.miss_ms, (held.shape[1], 1))
    for site, units in enumerate(held):
        cost_ms[units] = np.minimum(cost_ms[units], delays.distance_ms[site])
    return np.ascontiguousarray(cost_ms.T)
