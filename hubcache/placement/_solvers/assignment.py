"""CRCBP in numbers: what each replica costs, and what a missing one costs."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.programs import PlacementProgram, crcbp_program
from hubcache.placement._solvers.search.descent import improve
from hubcache.placement._solvers.search.gain_table import Task
from hubcache.placement._solvers.search.objectives import ReplicaCost
from hubcache.placement._solvers.warm_start import HYSTERESIS


class CostTable:
    """Distance times demand, worked out again only for the videos whose demand has changed."""

    def __init__(self) -> None:
        self._delays: Delays | None = None
        self._demand = self._by_video = np.zeros((0, 0))

    def updated(self, delays: Delays, demand: Floats) -> Floats:
        """[r, v], with each video's costs together in memory. Valid until the next call."""
        if delays is not self._delays or demand.shape != self._demand.shape:
            self._delays, self._demand = delays, demand.astype(float)
            self._by_video = demand.T @ delays.distance_ms.T
        else:
            changed = (demand != self._demand).any(axis=0).nonzero()[0]
            self._demand[:, changed] = fresh = demand[:, changed]
            self._by_video[changed] = fresh.T @ delays.distance_ms.T
        return self._by_video.T


@dataclass(frozen=True, eq=False)
class Assignment:
    """One CRCBP problem, with the ways of solving it."""

    problem: Problem
    replicas: int
    cost: Floats
    """[r, v] is the distance from r to all the users of v. Infinite where r may not hold v."""
    shortfall: Floats | None
    """[v] is paid for each replica that v lacks. None where it may lack none."""

    @classmethod
    def of(
        cls, problem: Problem, delays: Delays, replicas: int, table: CostTable | None = None
    ) -> Self:
        cost = (table or CostTable()).updated(delays, problem.demand)
        if problem.live or delays.has_backhaul:
            return cls(problem, replicas, cost, delays.miss_ms @ problem.demand)
        if delays.cut is not None:
            cost = np.asfortranarray(np.where(delays.cut @ problem.demand > 0, np.inf, cost))
        return cls(problem, replicas, cost, None)

    def value(self, placement: Flags) -> float:
        """The paper's J, plus the shortfalls."""
        total = float(self.cost.T[placement.T].sum())
        if self.shortfall is not None:
            total += float(self.shortfall @ (float(self.replicas) - placement.sum(axis=0)))
        return total

    def favouring(self, in_place: Flags, hop_ms: float) -> Self:
        """The same with the live hysteresis: what is in place looks a little cheaper."""
        assert self.shortfall is not None
        cached = in_place.any(axis=0) & (self.cost < self.shortfall)
        bonus = cached * self.shortfall + in_place * (hop_ms * self.problem.demand.sum(axis=0))
        return replace(self, cost=np.asfortranarray(self.cost - HYSTERESIS * bonus))

    def least_cost(self) -> float:
        """The smallest cost above 0, as a scale for what is negligible."""
        costs = [self.cost] if self.shortfall is None else [self.cost, self.shortfall]
        least = min(cost.min(where=cost > 0, initial=math.inf) for cost in costs)
        return float(least) if least < math.inf else 1.0

    def without_idle(self, placement: Flags, in_place: Flags) -> Flags:
        """The placement less any replica that is no better than the origin and not in place."""
        if self.shortfall is None:
            return placement
        return placement & (in_place | (self.cost < self.shortfall))

    def program(self) -> PlacementProgram:
        return crcbp_program(self.problem, self.cost, self.shortfall, self.replicas)

    def search(self, start: Flags, deadline: float) -> Flags | None:
        """A good placement near `start`. None only if there is no shortfall to fall back on."""
        required = self.shortfall is None
        shortfall = np.zeros(self.cost.shape[1]) if self.shortfall is None else self.shortfall
        most = min(self.replicas, len(self.cost))
        objective = ReplicaCost(self.cost.T, shortfall, most)
        task = Task.of(self.problem, objective, most if required else 0, most)
        start = start & (np.isfinite(self.cost) if required else self.cost <= shortfall)
        gains = improve(task, start.T, deadline, interacting=False)
        return None if gains is None else gains.held.T
