"""An example strategy: the most wanted videos go to the most central sites."""

import numpy as np
from pydantic import Field

from hubcache.placement import Options, Problem, Solution, Strategy


class CentralOptions(Options):
    replicas: int = Field(default=1, ge=1)


class Central(Strategy):
    options_type = CentralOptions

    def place(self, problem: Problem) -> Solution:
        by_centrality = np.argsort(problem.network.distance_ms.sum(axis=1), kind="stable")
        by_demand = np.argsort(-problem.demand.sum(axis=0), kind="stable")
        free = problem.network.capacity.copy()
        placement = np.zeros(problem.demand.shape, dtype=bool)
        for video in by_demand:
            roomy = by_centrality[free[by_centrality] >= problem.size[video]]
            sites = roomy[: self.options.replicas]
            placement[sites, video] = True
            free[sites] -= problem.size[video]
        return Solution(placement, details={"replicas_placed": float(placement.sum())})
