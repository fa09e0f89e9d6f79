"""The paper's placement: T replicas of each video, with the least total distance to its users."""

import time
from typing import Annotated

import numpy as np
from pydantic import Field

from hubcache._errors import InfeasibleError
from hubcache.placement._assignment import Assignment, solve
from hubcache.placement._delays import Delays
from hubcache.placement._model import Problem, Solution
from hubcache.placement._strategy import Options, Strategy


class CrcbpOptions(Options):
    replicas: Annotated[int, Field(ge=1)] = 1


class Crcbp(Strategy):
    options_type = CrcbpOptions

    def place(self, problem: Problem) -> Solution | None:
        deadline = time.monotonic() + 0.8 * problem.time_limit_s
        delays = Delays.of(problem.network)
        cost = delays.distance_ms @ problem.demand
        miss = delays.miss_ms @ problem.demand
        shortfall = miss if delays.has_backhaul or problem.live else None
        rest = (shortfall, problem.size, problem.network.capacity, self.options.replicas)
        bonus = 0.0
        if problem.current is not None:
            bonus = problem.current * (0.02 * miss + 1e-6 if problem.live else 1e-6)
        gap = 0.02 if problem.live else 0.0
        placement, optimal = solve(Assignment(cost - bonus, *rest), deadline, gap)
        if placement is None:
            if shortfall is None:
                raise InfeasibleError("the replicas do not fit in the caches")
            if problem.live:
                return None
            placement = np.zeros(cost.shape, dtype=bool)
        objective = Assignment(cost, *rest).value(placement)
        return Solution(placement, "optimal" if optimal else "feasible", objective)


STRATEGY = Crcbp
