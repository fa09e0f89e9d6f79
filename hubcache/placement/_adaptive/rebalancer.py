"""Asks the `nearest` solver for the replicas that are worth fetching ahead of any request."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hubcache.placement._adaptive.eviction import Shelf
from hubcache.placement._adaptive.utility import Appraiser
from hubcache.placement._caches import Caches
from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.search.gain_table import Ledger, Task
from hubcache.placement._solvers.search.objectives import TotalDelay
from hubcache.placement._solvers.search.restock import restock
from hubcache.placement._solvers.search.start import fill

_MAX_UNITS = 256
_MARGIN = 1.0
"""Forecasts err, so a fill has to beat what it displaces by this share of that replica's worth."""
_NOISE = 1e-9
_LEAST_GAP = 2000
_MOST_PATIENCE = 8
_WORTHWHILE = 0.03
"""A round that saves less than this share of the cached units' cost doubles the next wait."""


@dataclass(frozen=True, eq=False)
class _Stock:
    """The cached units, over the time for which a new replica would last."""

    units: Sequence[str]
    size: Floats
    demand: Floats
    """[s, v] is the requests expected."""
    held: Flags
    staying: Flags
    """Those of `held` that admissions are not about to push out."""
    worth_ms: Floats
    """[r, v] is what the replica saves for each byte, or 0 where its site has room to spare."""


class Mover:
    """Admission can only store a unit where it passes. This reaches the other sites: those with
    idle room, and those that lie between the sites that ask."""

    def __init__(self, appraiser: Appraiser, transfer_weight: float) -> None:
        self._appraiser = appraiser
        self._transfer_weight = transfer_weight
        self._moved_at = 0
        self._patience = 1
        self._evicted = np.zeros(len(appraiser.network.capacity))

    def due(self, replicas: int) -> bool:
        clock = self._appraiser.forecast.clock
        gap = min(clock // 2, self._patience * max(replicas, _LEAST_GAP))
        return clock - self._moved_at > gap

    def move(self, caches: Caches, shelves: Sequence[Shelf]) -> None:
        """Order the fills that save more than their transfers cost."""
        appraiser = self._appraiser
        stock = self._stock(caches, shelves)
        delays = replace(appraiser.delays, miss_ms=appraiser.delays.miss_ms + appraiser.fetch_ms)
        held_ms, staying_ms = _cost_ms(delays, stock.held), _cost_ms(delays, stock.staying)
        transfer_ms = self._transfer_weight * held_ms * stock.size / appraiser.mean_size
        # Most units have nothing to gain, which is far quicker to see than to search for.
        profit_ms = np.array(
            [
                np.einsum("sv,sv->v", np.maximum(staying_ms - row[:, None], 0), stock.demand)
                for row in delays.distance_ms
            ]
        )
        bar_ms = stock.worth_ms.min(axis=1, where=stock.staying, initial=math.inf)
        displaced_ms = np.where(np.isinf(bar_ms), 0, bar_ms)[:, None] * stock.size
        transfer_ms += _MARGIN * displaced_ms
        profit_ms -= transfer_ms + displaced_ms
        profit_ms[stock.held | (stock.size > appraiser.network.capacity[:, None])] = 0
        chosen = _shortlist(stock, profit_ms, _MAX_UNITS // self._patience)
        fills = self._search(caches, stock, chosen, transfer_ms, delays) if chosen.any() else []
        saved_ms = sum(profit_ms[replica] for replica in fills)
        worthwhile = saved_ms > _WORTHWHILE * (staying_ms * stock.demand).sum()
        self._patience = 1 if worthwhile else min(2 * self._patience, _MOST_PATIENCE)

    def _stock(self, caches: Caches, shelves: Sequence[Shelf]) -> _Stock:
        appraiser = self._appraiser
        clock, evicted = appraiser.forecast.clock, np.array([shelf.evicted for shelf in shelves])
        lately, elapsed = evicted - self._evicted, clock - self._moved_at
        self._evicted, self._moved_at = evicted, clock
        # A new replica lasts until the caches turn over, and no forecast sees further than back.
        horizon = min(clock, elapsed * sum(caches._used) / lately.sum() if lately.any() else clock)

        units = list(caches._masks)
        column = dict(zip(units, range(len(units)), strict=True))
        size, worth_ms = np.zeros(len(units)), np.zeros((len(shelves), len(units)))
        held, staying = np.zeros(worth_ms.shape, bool), np.zeros(worth_ms.shape, bool)
        for site, shelf in enumerate(shelves):
            here = caches._units(site)
            columns = np.fromiter(map(column.__getitem__, here), np.intp, len(here))
            size[columns] = np.maximum(size[columns], [caches._contents[site][u] for u in here])
            held[site, columns] = staying[site, columns] = True
            if here and caches.used(site) + appraiser.mean_size > shelf.capacity:
                worth = appraiser.worth(caches, site, here, horizon)
                worth_ms[site, columns] = worth / appraiser.mean_size
                order = columns[np.argsort(worth, kind="stable")]
                going = np.cumsum(size[order]) <= min(lately[site], shelf.capacity / 2)
                staying[site, order[going]] = False
        # Replicas that stand in for each other all look weak, but the last of them will not go.
        shared = np.flatnonzero((held.sum(axis=0) > 1) & ~staying.any(axis=0))
        staying[np.where(held, worth_ms, -1)[:, shared].argmax(axis=0), shared] = True
        demand = np.ascontiguousarray(appraiser.forecast.rates(units, horizon).T, dtype=float)
        return _Stock(units, size, demand, held, staying, worth_ms)

    def _search(
        self, caches: Caches, stock: _Stock, chosen: Flags, transfer_ms: Floats, delays: Delays
    ) -> list[tuple[int, int]]:
        """Solve for the chosen units in the room that they have, and give the fills ordered."""
        network, columns = self._appraiser.network, np.flatnonzero(chosen)
        units = [stock.units[column] for column in columns.tolist()]
        size, start = stock.size[chosen], stock.staying[:, chosen]
        room = np.maximum(network.capacity - caches._used, 0) + (start * size).sum(axis=1)
        problem = Problem(
            replace(network, capacity=room), units, size, stock.demand[:, chosen], live=True
        )
        placement = _improved(problem, delays, start, transfer_ms[:, chosen])
        leaving = [np.flatnonzero(row).tolist() for row in start & ~placement]
        fills = []
        for site, index in np.argwhere(placement & ~stock.held[:, chosen]).tolist():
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
    ledger = Ledger(replace(task, fixed=charges), start.T.copy())
    least_saving = _NOISE * float(ledger.cost.sum())
    fill(ledger, least_saving, math.inf)
    restock(ledger, least_saving, math.inf)
    return ledger.held.T


def _shortlist(stock: _Stock, profit_ms: Floats, count: int) -> Flags:
    """The units with most to gain, and the weakest replicas at the sites where they would go."""
    best = profit_ms.max(axis=0)
    chosen = np.zeros(len(best), dtype=bool)
    chosen[np.argsort(-best, kind="stable")[:count]] = True
    chosen &= best > 0
    wanted = np.bincount(profit_ms[:, chosen].argmax(axis=0), stock.size[chosen])
    for site in np.flatnonzero(wanted):
        here = np.flatnonzero(stock.staying[site] & (stock.worth_ms[site].any()))
        here = here[np.argsort(stock.worth_ms[site, here], kind="stable")][:count]
        chosen[here[np.cumsum(stock.size[here]) - stock.size[here] < wanted[site]]] = True
    return chosen


def _cost_ms(delays: Delays, held: Flags) -> Floats:
    """[s, v] is what a request for v at s costs."""
    cost_ms = np.tile(delays.miss_ms, (held.shape[1], 1))
    for site, units in enumerate(held):
        cost_ms[units] = np.minimum(cost_ms[units], delays.distance_ms[site])
    return np.ascontiguousarray(cost_ms.T)
