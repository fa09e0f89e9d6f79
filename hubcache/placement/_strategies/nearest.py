"""The placement with the least total delay, where each user fetches from the nearest replica."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from hubcache.placement._model import Flags, Network, Problem, Solution
from hubcache.placement._solvers.congestion import least_congested
from hubcache.placement._solvers.feasibility import check_room, no_placement
from hubcache.placement._solvers.nearest_search import search_nearest, without_idle
from hubcache.placement._solvers.programs import nearest_program, status_and_gap, worth_trying
from hubcache.placement._solvers.warm_start import WarmStart, deadline_of
from hubcache.placement._strategy import Options, Strategy


class NearestOptions(Options):
    replicas: Annotated[int, Field(ge=1)] | None = None
    """The most replicas of a video. Default: any number."""
    exact: bool = True
    """Spend the time that the search leaves on proving the optimum. Never done live."""
    follow_load: bool = False
    """Minimise the load on the busiest link, once links are busy, in place of the delay."""


class Nearest(Strategy):
    """A local search from what is in place, and then HiGHS from the search's answer."""

    options_type = NearestOptions

    def __init__(self, network: Network, options: NearestOptions) -> None:
        super().__init__(network, options)
        self._warm_start = WarmStart()
        self.follows_load = options.follow_load

    def place(self, problem: Problem) -> Solution:
        deadline = deadline_of(problem)
        delays = self._warm_start.delays(problem.network)
        fewest = 0 if problem.live or delays.has_backhaul else 1
        if fewest:
            check_room(problem, fewest)
        in_place = self._warm_start.in_place(problem)
        placement = search_nearest(
            problem, in_place, deadline, replicas=self.options.replicas, delays=delays
        )
        if placement is not None and problem.live:
            solution = Solution(placement)
        elif self.follows_load and not problem.live:
            if placement is None:
                placement = self._prove(problem, in_place, None, fewest, deadline).placement
            replicas, exact = self.options.replicas, self.options.exact
            solution = least_congested(problem, placement, fewest, replicas, exact, deadline)
        else:
            solution = self._prove(problem, in_place, placement, fewest, deadline)
        self._warm_start.remember(problem, solution.placement)
        return solution

    def _prove(
        self,
        problem: Problem,
        in_place: Flags,
        placement: Flags | None,
        fewest: int,
        deadline: float,
    ) -> Solution:
        """Prove the search's answer or better it, or find one where the search found none."""
        sites, bound = len(problem.demand), -math.inf
        delay = math.inf if placement is None else problem.total_delay(placement)
        variables = problem.demand.size + sites * int(np.count_nonzero(problem.demand))
        wanted = math.isinf(delay) or (self.options.exact and delay > 0)
        if wanted and worth_trying(variables, deadline):
            program = nearest_program(problem, fewest, min(self.options.replicas or sites, sites))
            answer = program.best(deadline, placement if math.isfinite(delay) else None)
            bound = answer.bound
            if answer.placement is not None:
                better = problem.total_delay(answer.placement)
                # On a tie the search's answer stands, as it grew out of what is in place.
                if better < delay * (1 - 1e-12):
                    placement = without_idle(problem, answer.placement, in_place)
                    delay = better
        if placement is None or math.isinf(delay):
            raise no_placement(problem, fewest, proven=bound == math.inf)
        status, gap = status_and_gap(delay, bound)
        return Solution(placement, status, gap=gap)


STRATEGY = Nearest
