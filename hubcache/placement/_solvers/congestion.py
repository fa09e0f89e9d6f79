"""The placement that loads the busiest link least, when traffic may be split in any way.

A file's requests have no rate, so load is a time: how long the busiest link or shared radio needs
to deliver every requested video once to each user who wants it.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from hubcache._errors import InputError
from hubcache.placement._links import Links
from hubcache.placement._model import Flags, Floats, Problem, Solution
from hubcache.placement._solvers.nearest_search import search_nearest
from hubcache.placement._solvers.programs import PlacementProgram, status_and_gap, worth_trying

_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class _Routed:
    placement: Flags
    busiest_s: float
    megabits: Floats
    """On each link."""


class _Program(PlacementProgram):
    """Each request takes shares from holders or the core, and each site's bytes flow over links."""

    def __init__(
        self, problem: Problem, links: Links, allowed: Flags, fewest: int, most: int
    ) -> None:
        super().__init__(problem, allowed, np.zeros(allowed.shape))
        self.add(self.rows(allowed.shape[1], fewest, most)[self.videos], self.replicas)
        megabits = problem.demand * problem.size * 8e-6
        # In these units a flow is at most 1, and so is the time, which suits HiGHS' tolerances.
        self.megabits = float(megabits.sum())
        self.seconds = self.megabits / links.rate_mbps.min()
        self.busiest = self.variables(np.ones(1), math.inf)
        airtime = self.rows(len(links.ends), upper=0)
        self.add(airtime, self.busiest, -1.0)
        self.flows = []
        for site in np.flatnonzero(megabits.any(axis=1)):
            videos = np.flatnonzero(megabits[site])
            wanted = megabits[site, videos] / self.megabits
            flow = self.variables(np.zeros(len(links.ends)), np.isfinite(links.weight_ms))
            self.flows.append(flow)
            self.add(airtime[links.channel], flow, links.rate_mbps.min() / links.rate_mbps)
            ends_here = np.where(np.arange(links.core + 1) == site, -wanted.sum(), 0)
            balance = self.rows(links.core + 1, ends_here, ends_here)
            self.add(balance[links.senders], flow)
            self.add(balance[links.receivers], flow, -1.0)
            sources, which = np.nonzero(np.vstack([self.allowed[:, videos], wanted > 0]))
            shares = self.variables(np.zeros(len(sources)))
            self.add(self.rows(len(videos), 1, 1)[which], shares)
            self.add(balance[sources], shares, -wanted[which])
            cached = sources < links.core
            needs_replica = self.rows(int(cached.sum()), upper=0)
            self.add(needs_replica, shares[cached])
            self.add(needs_replica, self.variable[sources[cached], videos[which[cached]]], -1.0)


def least_congested(
    problem: Problem, start: Flags, fewest: int, replicas: int | None, exact: bool, deadline: float
) -> Solution:
    """Improve on `start` by searching at the prices of its loads. HiGHS gives the bound."""
    network = problem.network
    links, sites = Links(network.cluster), len(network.capacity)
    if np.isinf(links.rate_mbps).all():
        raise InputError("follow_load: no link or backhaul has a `rate_mbps`, so none has a load")
    if not (problem.demand @ problem.size).any():
        return Solution(start, "optimal", 0.0, 0.0)

    def route(placement: Flags) -> _Routed:
        program = _Program(problem, links, placement, 0, sites)
        values = program.solve(math.inf, relaxed=True).values
        if values is None:
            return _Routed(placement, math.inf, np.zeros(len(links.ends)))
        megabits = values[np.array(program.flows)].sum(axis=0) * program.megabits
        return _Routed(placement, float(values[program.busiest[0]]) * program.seconds, megabits)

    best = latest = route(start)
    mean_megabits = np.zeros(len(links.ends))
    halfway = (time.monotonic() + deadline) / 2
    for turn in range(1, _ROUNDS + 1):
        if time.monotonic() > halfway or not 0 < latest.busiest_s < math.inf:
            break
        # The mean over the turns keeps the prices from chasing the last placement.
        mean_megabits += (latest.megabits - mean_megabits) / turn
        price_ms = links.price_ms(mean_megabits / links.utilisation(mean_megabits).max())
        priced = replace(problem, network=links.priced(network, price_ms))
        if (found := search_nearest(priced, latest.placement, halfway, replicas=replicas)) is None:
            break
        latest = route(found)
        best = min(best, latest, key=lambda routed: routed.busiest_s)

    bound = -math.inf
    if worth_trying(problem.demand.size + sites * int(np.count_nonzero(problem.demand)), deadline):
        everywhere = np.ones(start.shape, dtype=bool)
        program = _Program(problem, links, everywhere, fewest, min(replicas or sites, sites))
        answer = program.best(deadline, best.placement) if exact else program.relaxed(deadline)
        bound = answer.bound * program.seconds
        if exact and answer.placement is not None:
            proven = route(answer.placement)
            best = proven if proven.busiest_s < best.busiest_s * (1 - 1e-6) else best
    status, gap = status_and_gap(best.busiest_s, bound * (1 + 1e-6))
    details = {"busiest_link_s": best.busiest_s} | ({"bound_s": bound} if bound >= 0 else {})
    return Solution(best.placement, status, best.busiest_s, gap, details)
