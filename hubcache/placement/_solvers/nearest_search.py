"""The fast search for the placement with the least total delay."""

from dataclasses import replace

import numpy as np

from hubcache.placement._delays import Delays
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.search.descent import improve
from hubcache.placement._solvers.search.gain_table import GainTable, Task
from hubcache.placement._solvers.search.objectives import TotalDelay
from hubcache.placement._solvers.warm_start import HYSTERESIS
from hubcache.placement._transfers import RunningProblem, transfer_costs_ms


def search_nearest(
    problem: Problem,
    start: Flags,
    deadline: float,
    *,
    replicas: int | None = None,
    transfer_cost: Floats | None = None,
    delays: Delays | None = None,
) -> Flags | None:
    """Improve on `start` until no step pays, or until `deadline` on the monotonic clock.

    `start` is [site, video], and may overfill sites. `transfer_cost`, by video or by [site, video]
    and in the unit of the total delay, is charged for each replica that `start` lacks, so one is
    added or moved only where it saves more than that. Without it, a live problem gets the usual
    hysteresis. A replica that saves nothing stays until its room is wanted.

    The result is None only where every video must be placed, which is never so live or with a
    backhaul, and no way to fit them is found.
    """
    delays = delays or Delays.of(problem.network)
    task = _task(problem, delays, replicas)
    if transfer_cost is not None:
        task = replace(task, fixed=np.ascontiguousarray(np.where(start, 0.0, transfer_cost).T))
    elif problem.live and start.any():
        served = _served(problem.demand, delays.distance_ms, start)
        absent = HYSTERESIS * (delays.miss_ms @ problem.demand) * start.any(axis=0)
        task = replace(task, fixed=-HYSTERESIS * delays.hop_ms * served, absent=absent)
    if isinstance(problem, RunningProblem):
        charges = np.ascontiguousarray(transfer_costs_ms(problem, delays).T)
        task = replace(task, fixed=charges if task.fixed is None else task.fixed + charges)
    gains = improve(task, start.T, deadline)
    return None if gains is None else _shed(gains, start)


def without_idle(problem: Problem, placement: Flags, in_place: Flags) -> Flags:
    """The placement less any replica that saves nothing and would have to be fetched."""
    task = _task(problem, Delays.of(problem.network), None)
    return _shed(GainTable(task, placement.T), in_place)


def _task(problem: Problem, delays: Delays, replicas: int | None) -> Task:
    optional = problem.live or delays.has_backhaul
    distance_ms, miss_ms = delays.distance_ms, delays.miss_ms
    if not optional and delays.cut is not None and problem.demand.any():
        # Leaving the least user without a path has to outweigh every other delay together.
        miss_ms = miss_ms * problem.demand.sum() / problem.demand[problem.demand > 0].min()
        distance_ms = np.where(delays.cut, miss_ms, distance_ms)
    objective = TotalDelay(distance_ms, miss_ms, problem.demand)
    sites = len(miss_ms)
    return Task.of(problem, objective, 0 if optional else 1, min(replicas or sites, sites))


def _shed(gains: GainTable, in_place: Flags) -> Flags:
    """Drop idle new replicas, one a video at a time, since two may be idle only as a pair."""
    videos = np.arange(len(gains.held))
    while True:
        idle = gains.held[videos] & ~in_place.T[videos] & (gains.loss[videos] <= 0)
        found = idle.any(axis=1)
        if not len(videos := videos[found]):
            return gains.held.T
        gains.take(videos, idle[found].argmax(axis=1))
        gains.reprice(videos)


def _served(demand: Floats, distance_ms: Floats, placement: Flags) -> Floats:
    """[v, r] is the demand for v whose nearest replica is at r."""
    served = np.zeros(demand.shape[::-1])
    for site, wishes in enumerate(demand):
        videos = np.flatnonzero(wishes)
        order = np.argsort(distance_ms[:, site], kind="stable")
        served[videos, order[placement[:, videos][order].argmax(axis=0)]] += wishes[videos]
    served *= placement.T
    return served
