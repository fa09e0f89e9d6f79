"""The baseline in which every cache holds the same favourites."""

import numpy as np

from hubcache.placement._model import Problem, Solution
from hubcache.placement._ranking import covered, top_units, traffic_shares
from hubcache.placement._strategy import Strategy


class MostPopular(Strategy):
    """Each site holds as many of the whole cluster's most requested units as fit."""

    def place(self, problem: Problem) -> Solution:
        demand = problem.demand.sum(axis=0)
        placement = np.zeros(problem.demand.shape, dtype=bool)
        for site in np.flatnonzero(problem.network.capacity):
            placement[site] = top_units(problem, int(site), demand)
        hit_rate = float(traffic_shares(problem)[placement.any(axis=0)].sum())
        return Solution(covered(problem, placement), details={"hit_rate": round(hit_rate, 4)})


STRATEGY = MostPopular
