"""Both placement models as integer programs."""

import math
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hubcache.placement._capacity import room, slots
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.highs import Program

# A model too large for the time left would use it all up and give neither answer nor bound.
# HiGHS also takes about a kilobyte for each variable.
_VARIABLES_PER_SECOND = 30_000
_MOST_VARIABLES = 1_500_000


def worth_trying(variables: int, deadline: float) -> bool:
    return variables <= min(_VARIABLES_PER_SECOND * (deadline - time.monotonic()), _MOST_VARIABLES)


def status_and_gap(
    value: float, bound: float
) -> tuple[Literal["optimal", "feasible"], float | None]:
    """The status and the gap of a placement that costs `value`, where none costs under `bound`."""
    if value <= max(bound, 0.0) * (1 + 1e-8):
        return "optimal", 0.0
    return "feasible", value / bound - 1 if bound > 0 else None


@dataclass(frozen=True, eq=False)
class Answer:
    placement: Flags | None
    bound: float
    """No placement costs less. Infinite where there is none at all."""


class PlacementProgram(Program):
    """A yes-or-no variable for each replica that is allowed, within the sites' capacities."""

    def __init__(self, problem: Problem, allowed: Flags, cost: Floats) -> None:
        super().__init__()
        self._size, self._room = problem.size, room(problem.network.capacity)
        self.allowed = allowed & (self._size <= self._room[:, None])
        self.sites, self.videos = np.nonzero(self.allowed)
        self.replicas = self.variables(cost[self.allowed], integer=True)
        self.variable = np.full(allowed.shape, -1)
        self.variable[self.allowed] = self.replicas

        if (count := slots(problem.network.capacity, self._size)) is not None:
            size, limit = np.ones(len(self._size)), count
        else:
            # Sizes in bytes would swamp HiGHS' tolerances. A power of two loses no digits.
            scale = 2.0 ** round(math.log2(1024 / self._size.max()))
            size, limit = self._size * scale, self._room * scale
        limit = np.where(self.allowed @ size > limit, limit, math.inf)
        self.add(self.rows(len(limit), upper=limit)[self.sites], self.replicas, size[self.videos])

    def best(self, deadline: float, start: Flags | None) -> Answer:
        """The optimum, or the best that is found by the deadline."""
        hint = None if start is None else start[self.allowed].astype(float)
        while True:
            outcome = self.solve(deadline, hint)
            if outcome.values is None:
                return Answer(None, outcome.bound)
            placement = self._placement(outcome.values)
            overfull = np.flatnonzero(placement @ self._size > self._room)
            if not len(overfull):
                return Answer(placement, outcome.bound)
            for site in overfull.tolist():
                self._forbid(site, placement[site])

    def relaxed(self, deadline: float) -> Answer:
        """The replicas that the linear relaxation mostly takes. They may overfill a site."""
        outcome = self.solve(deadline, relaxed=True)
        if outcome.values is None or math.isinf(outcome.bound):
            return Answer(None, outcome.bound)
        return Answer(self._placement(outcome.values), outcome.bound)

    def _placement(self, values: Floats) -> Flags:
        placement = np.zeros(self.allowed.shape, dtype=bool)
        placement[self.allowed] = values[self.replicas] > 0.5
        return placement

    def _forbid(self, site: int, videos: Flags) -> None:
        """Rule out contents that HiGHS let overflow within its tolerance, and any larger."""
        cover = self.allowed[site] & (videos | (self._size >= self._size[videos].max()))
        self.add(self.rows(1, upper=videos.sum() - 1), self.variable[site, cover])


def crcbp_program(
    problem: Problem, cost: Floats, shortfall: Floats | None, replicas: int
) -> PlacementProgram:
    """`cost` is [site, video]. With a `shortfall`, each missing replica costs that instead."""
    if shortfall is None:
        program = PlacementProgram(problem, np.isfinite(cost), cost)
    else:
        program = PlacementProgram(problem, cost <= shortfall, cost - shortfall)
        program.offset = replicas * float(shortfall.sum())
    copies = program.rows(cost.shape[1], replicas if shortfall is None else 0, replicas)
    program.add(copies[program.videos], program.replicas)
    return program


def nearest_program(problem: Problem, fewest: int, most: int) -> PlacementProgram:
    """The p-median problem of every video, in the radius formulation.

    Seen from a user, the possible holders lie on rings of equal distance. A variable for each
    ring says that no holder is on or inside it, and costs the step to the next ring. This is as
    tight as assigning users to holders, and smaller wherever distances repeat.
    """
    network, shape = problem.network, problem.demand.shape
    program = PlacementProgram(problem, np.ones(shape, dtype=bool), np.zeros(shape))
    program.add(program.rows(shape[1], fewest, most)[program.videos], program.replicas)
    has_room, miss_ms = program.allowed.any(axis=1), network.miss_ms
    for site in np.flatnonzero(problem.demand.any(axis=1)):
        videos = np.flatnonzero(problem.demand[site])
        demand = problem.demand[site, videos]
        holders = np.flatnonzero(has_room & (network.distance_ms[:, site] < miss_ms[site]))
        radius, ring = np.unique(network.distance_ms[holders, site], return_inverse=True)
        if not len(radius):
            program.offset += miss_ms[site] * demand.sum()
            continue
        program.offset += radius[0] * demand.sum()
        step = np.diff(radius, append=miss_ms[site])
        possible = np.isfinite(step)  # with no backhaul, some holder has to be in reach
        grid = (len(videos), len(radius))
        cost = np.outer(demand, np.where(possible, step, 0.0))
        beyond = program.variables(cost.ravel(), np.tile(possible, len(videos))).reshape(grid)
        innermost = np.tile(np.arange(len(radius)) == 0, len(videos))
        rows = program.rows(beyond.size, lower=innermost).reshape(grid)
        program.add(rows.ravel(), beyond.ravel())
        program.add(rows[:, 1:].ravel(), beyond[:, :-1].ravel(), -1.0)
        replicas = program.variable[np.ix_(holders, videos)].T
        program.add(rows[:, ring][replicas >= 0], replicas[replicas >= 0])
    return program
