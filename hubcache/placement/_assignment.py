"""CRCBP as an assignment of replicas to sites, for any sizes."""

import math
from dataclasses import dataclass

import numpy as np

from hubcache.placement._highs import Program
from hubcache.placement._model import Flags, Floats


@dataclass(frozen=True, eq=False)
class Assignment:
    cost: Floats
    shortfall: Floats | None
    size: Floats
    capacity: Floats
    replicas: int

    def value(self, placement: Flags) -> float:
        total = float(self.cost[placement].sum())
        if self.shortfall is not None:
            total += float(self.shortfall @ (self.replicas - placement.sum(axis=0)))
        return total


def solve(task: Assignment, deadline: float, gap: float) -> tuple[Flags | None, bool]:
    usable = (task.size <= task.capacity[:, None]) & np.isfinite(task.cost)
    if task.shortfall is not None:
        usable &= task.cost < task.shortfall
    sites, videos = np.nonzero(usable)
    program = Program()
    held = program.variables(task.cost[sites, videos], integer=True)
    copies = program.rows(len(task.size), task.replicas, task.replicas)
    program.add(copies[videos], held)
    if task.shortfall is not None:
        program.add(copies, program.variables(task.shortfall, task.replicas))
    room = program.rows(len(task.capacity), upper=np.where(np.isinf(task.capacity), math.inf, 1))
    program.add(room[sites], held, task.size[videos] / task.capacity[sites])
    outcome = program.solve(deadline, mip_rel_gap=gap)
    if outcome.values is None:
        return None, outcome.proven
    placement = np.zeros(task.cost.shape, dtype=bool)
    placement[sites, videos] = outcome.values[held] > 0.5
    for site in np.flatnonzero(placement @ task.size > task.capacity):
        while placement[site] @ task.size > task.capacity[site]:
            placement[site, np.where(placement[site], task.size, np.inf).argmin()] = False
    return placement, outcome.proven and not gap
