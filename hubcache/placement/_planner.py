"""Runs a strategy over time. The live controller and the trace replay both drive this class."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from hubcache.placement._caches import Caches, Change
from hubcache.placement._demand import Demand
from hubcache.placement._model import Flags, Network, Problem, Solution, checked_placement
from hubcache.placement._strategy import Strategy
from hubcache.placement._transfers import RunningProblem

_NEGLIGIBLE_DEMAND = 1e-3
_ADOPTED_DEMAND = 0.25
"""A replica found in a cache counts as this many requests there, so that plans leave it be."""
_MOST_REPAYMENTS = 16.0


class Planner:
    """Feeds a strategy with demand, and collects the changes that it makes to the caches."""

    def __init__(
        self, strategy: Strategy, half_life_s: float, max_units: int, time_limit_s: float
    ) -> None:
        sites = len(strategy.network.capacity)
        self.strategy = strategy
        self.caches = Caches(sites)
        self.demand = Demand(sites, half_life_s)
        self.plans = type(strategy).place is not Strategy.place
        """Whether `replan` can do anything."""
        self._network = strategy.network
        self._sizes: list[float] = strategy.network.capacity.tolist()
        """Of the caches as configured. The room to plan with may shrink under a strategy."""
        self._max_units = max_units
        self._time_limit_s = time_limit_s
        self._out_of_step = False
        self._half_life_s = half_life_s
        self._viewers: Counter[tuple[int, str]] = Counter()
        self._just_asked: set[tuple[int, str]] = set()
        self._started_at: float | None = None
        self._steady_since: float | None = None

    def observe(self, now: float, site: int, unit: str, size: float) -> None:
        """Show the strategy a request. Counting it in `demand` is up to the caller."""
        self._resync()
        if self.plans:
            self._just_asked.add((site, unit))
        self._let_change("observe", self.strategy.observe, now, site, unit, size)

    def set_network(self, network: Network) -> None:
        if (network.idle or network) is not (self._network.idle or self._network):
            self._steady_since = None
        self._network = network
        self._out_of_step = True

    def add_viewer(self, site: int, unit: str, size: float) -> None:
        self.demand.add_viewer(site, unit, size)
        self._viewers[site, unit] += 1

    def remove_viewer(self, now: float, site: int, unit: str) -> None:
        """A unit that was only ever planned ahead of viewers goes when the last of them does."""
        self.demand.remove_viewer(site, unit)
        self._viewers[site, unit] -= 1
        if self._viewers[site, unit] <= 0:
            del self._viewers[site, unit]
        if not self.demand.of(now, unit).any():
            self.forget(unit)

    def resize(self, unit: str, size: float) -> None:
        """The true size replaces an estimate. A cache that this overfills is mended by the
        strategy's `resync`, or by its next plan."""
        self.demand.resize(unit, size)
        for site in self.caches.holders(unit):
            self.caches.keep(site, unit, size)
            if self.caches.used(site) > self._network.capacity[site]:
                self._out_of_step = True

    def adopt(self, now: float, site: int, unit: str, size: float, fill: bool = False) -> None:
        """Take in a replica that a cache already has. With `fill`, what it lacks is fetched."""
        self.demand.record(now, site, unit, size, _ADOPTED_DEMAND)
        (self.caches.fill if fill else self.caches.keep)(site, unit, size)
        self._out_of_step = True

    def discard(self, site: int, unit: str) -> None:
        """A replica is gone from its cache."""
        if site in self.caches.holders(unit):
            self.caches.drop(site, unit)
            self._out_of_step = True

    def empty(self, site: int) -> None:
        for unit in list(self.caches.contents(site)):
            self.discard(site, unit)

    def abandon(self, site: int, unit: str) -> None:
        """A replica cannot be filled. Where none is left, past demand stops asking for one."""
        self.discard(site, unit)
        if not self.caches.holders(unit):
            self.demand.forget(unit)

    def forget(self, unit: str) -> None:
        self.demand.forget(unit)
        for site in list(self.caches.holders(unit)):
            self.discard(site, unit)

    def replan(self, now: float) -> Solution | None:
        """Solve for the present demand. If the strategy fails, the caches stay as they are."""
        self._resync()
        if not self.plans:
            return None
        problem = self._problem(now)
        if not problem.videos:
            return None
        solution = self.strategy.place(problem)
        if solution is not None:
            self._follow(problem, solution.placement)
        return solution

    def take_changes(self, now: float) -> list[Change]:
        """What the real caches must do to follow, in order, since the last call."""
        self.tidy(now)
        log = self.caches.state.changes
        changes = [Change(action, site, unit) for action, site, unit, _ in log]
        log.clear()
        return changes

    def tidy(self, now: float) -> None:
        """Forget the least wanted units past the limit, and bring the strategy up to date."""
        excess = len(self.demand) - self._max_units
        if excess > 0:
            held = self.caches.state.masks
            for unit in self.demand.weakest(now, excess + self._max_units // 10, held):
                self.forget(unit)
        self._resync()

    def _resync(self) -> None:
        if self._out_of_step:
            self._out_of_step = False
            self._let_change("resync", self.strategy.resync, self._network)

    def _let_change(self, name: str, method: Callable[..., None], *arguments: object) -> None:
        """Raises ValueError if the call overfills a cache. One that was overfull already, as a
        unit proved larger than its estimate, is the call's fault only if it grows."""
        used = self.caches.state.used
        before = used[:]
        method(self.caches, *arguments)
        if used == before:
            return
        for site, size in enumerate(self._sizes):
            if used[site] > max(size, before[site]) * (1 + 1e-9):
                raise ValueError(
                    f"{name}() overfills the cache of {self._network.cluster.sites[site].name}: "
                    f"{used[site]:g} in room for {size:g}"
                )

    def _problem(self, now: float) -> Problem:
        units, size, demand = self.demand.table(now)
        column = {unit: index for index, unit in enumerate(units)}
        current = np.zeros(demand.shape, dtype=bool)
        for site, row in enumerate(current):
            row[[column[unit] for unit in self.caches.contents(site) if unit in column]] = True
        passing = np.zeros(demand.shape, dtype=bool)
        for site, unit in (*self._viewers, *self._just_asked):
            if unit in column:
                passing[site, column[unit]] = True
        self._just_asked.clear()
        faded = (demand.sum(axis=0) < _NEGLIGIBLE_DEMAND) & ~current.any(axis=0)
        if faded.any():
            for index in np.flatnonzero(faded):
                self.demand.forget(units[index])
            units = [unit for unit, gone in zip(units, faded, strict=True) if not gone]
            size, demand, current = size[~faded], demand[:, ~faded], current[:, ~faded]
            passing = passing[:, ~faded]
        return RunningProblem(
            *(self._network, units, size, demand, current, self._time_limit_s),
            live=True,
            passing=passing,
            repayments=self._repayments(now),
        )

    def _repayments(self, now: float) -> float:
        """A network is expected to last as long again as it has, and most faults soon pass. A move
        has only that long to repay, so only that share of the remembered demand counts."""
        if self._started_at is None:
            self._started_at = now
        if self._steady_since is None:
            self._steady_since = now
        remembered_s, steady_s = now - self._started_at, now - self._steady_since
        ratio = (min(remembered_s, self._half_life_s) + 1e-9) / (steady_s + 1e-9)
        return min(max(ratio, 1.0), _MOST_REPAYMENTS)

    def _follow(self, problem: Problem, placement: Flags) -> None:
        assert problem.current is not None
        placement = checked_placement(problem, placement, self._network)
        for site, index in np.argwhere(problem.current & ~placement).tolist():
            self.caches.drop(site, problem.videos[index])
        for site, index in np.argwhere(placement & ~problem.current).tolist():
            self.caches.fill(site, problem.videos[index], float(problem.size[index]))
