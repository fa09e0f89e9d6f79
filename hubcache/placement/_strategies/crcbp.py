"""The paper's placement: T replicas of each video, with the least total distance to its users.

The model is from "Caching Video-on-Demand in Radio Clusters", CNSM 2021. With a backhaul, or live,
the origin stands in for each replica that is missing, at the cost of a miss.
"""

import math
import time
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from hubcache.placement._capacity import slots
from hubcache.placement._model import Flags, Floats, Network, Problem, Solution
from hubcache.placement._solvers.assignment import Assignment, CostTable
from hubcache.placement._solvers.feasibility import check_room, no_placement
from hubcache.placement._solvers.min_cost_flow import NoRoomError, TransportationSolver
from hubcache.placement._solvers.programs import status_and_gap, worth_trying
from hubcache.placement._solvers.warm_start import WarmStart, deadline_of
from hubcache.placement._strategy import Options, Strategy
from hubcache.placement._transfers import RunningProblem, transfer_costs_ms

# Ties are broken by this share of the smallest cost: far above rounding, far below any real gain.
_NUDGE = 1e-8
# Live, a plan made afresh has to be better by a share of the whole cost, and by a share of the
# cost per replica for each extra transfer that it takes.
_CLEARLY = 0.005
_PER_TRANSFER = 0.1
# Of what a missing replica would save, so that the origin never wins by the charge alone.
_MOST_CHARGED = 0.99


class CrcbpOptions(Options):
    replicas: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    """Replicas of each video: the paper's T."""


class Crcbp(Strategy):
    """Each solve starts from the last: from its prices for equal sizes, else from its placement."""

    options_type = CrcbpOptions

    def __init__(self, network: Network, options: CrcbpOptions) -> None:
        super().__init__(network, options)
        self._warm_start = WarmStart()
        self._costs = CostTable()
        self._price = np.zeros(0)

    def place(self, problem: Problem) -> Solution:
        if not len(problem.size):
            return Solution(np.zeros(problem.demand.shape, dtype=bool), "optimal", 0.0, 0.0)
        deadline = deadline_of(problem)
        delays = self._warm_start.delays(problem.network)
        in_place = self._warm_start.in_place(problem)
        exact = sticky = Assignment.of(problem, delays, self.options.replicas, self._costs)
        if problem.live and in_place.any():
            sticky = exact.favouring(in_place, delays.hop_ms)
        if isinstance(problem, RunningProblem):
            sticky = _charged(sticky, transfer_costs_ms(problem, delays), in_place)

        if (count := slots(problem.network.capacity, problem.size)) is not None:
            placement, optimal = self._transport(sticky, count, in_place, deadline)
            bound = None if optimal and sticky is exact else -math.inf
        elif problem.live:
            placement, bound = _rounded(exact, sticky, in_place, deadline)
        else:
            placement, bound = _proven(exact, in_place, deadline)
        self._warm_start.remember(problem, placement)
        objective = exact.value(placement)
        status, gap = status_and_gap(objective, objective if bound is None else bound)
        return Solution(placement, status, objective, gap)

    def _transport(
        self, task: Assignment, count: Floats, in_place: Flags, deadline: float
    ) -> tuple[Flags, bool]:
        """Equal sizes: the optimum and True, or a feasible placement if time runs out."""
        sites, held = len(count), np.array(in_place.T, order="C")
        nudge = _NUDGE * task.least_cost()
        cost, replicas = task.cost.T - nudge * held, min(task.replicas, sites)
        if task.shortfall is not None:
            # The origin is a set of unlimited sites, which win ties against all but a holder.
            origin = np.repeat(task.shortfall[:, None] - nudge / 8, replicas, axis=1)
            missing = np.arange(replicas) < replicas - held.sum(axis=1)[:, None]
            cost, held = np.hstack([cost, origin]), np.hstack([held, missing])
            count = np.append(count, np.full(replicas, math.inf))
        elif task.replicas > sites or task.cost.max() == math.inf:
            _check(task)
            held &= np.isfinite(cost)

        price = self._price if len(self._price) == len(count) else np.zeros(len(count))
        transport = TransportationSolver(cost, count, replicas, held, price, nudge / 64)
        now = time.monotonic()
        try:
            optimal = transport.solve(now + 0.75 * (deadline - now))
        except NoRoomError:
            self._price = np.zeros(0)
            _check(task)
            raise no_placement(task.problem, task.replicas, proven=True) from None
        self._price = price
        if optimal:
            return held[:, :sites].T, True
        _check(task)
        if (placement := task.search(held[:, :sites].T, deadline)) is None:
            raise no_placement(task.problem, task.replicas, proven=False)
        return placement, False


def _charged(task: Assignment, transfer_ms: Floats, in_place: Flags) -> Assignment:
    """Transfers decide where a missing replica goes, and whether one moves, but leave T alone."""
    assert task.shortfall is not None
    lacking = in_place.sum(axis=0) < task.replicas
    saving = np.maximum(task.shortfall - task.cost, 0)
    charge = np.where(lacking, np.minimum(transfer_ms, _MOST_CHARGED * saving), transfer_ms)
    return replace(task, cost=np.asfortranarray(task.cost + charge))


def _check(task: Assignment) -> None:
    if task.shortfall is None:
        check_room(task.problem, task.replicas, np.isfinite(task.cost))


def _rounded(
    exact: Assignment, sticky: Assignment, in_place: Flags, deadline: float
) -> tuple[Flags, float]:
    """Unequal sizes, live: search from what is in place, and from HiGHS' linear relaxation."""
    best = sticky.search(in_place, deadline)
    assert best is not None
    if not worth_trying(exact.cost.size, deadline):
        return best, -math.inf
    relaxed = exact.program().relaxed((time.monotonic() + deadline) / 2)
    margin = _CLEARLY * exact.value(best)
    if relaxed.placement is not None and relaxed.bound < exact.value(best) - margin:
        unwanted = in_place & ~exact.problem.demand.any(axis=0)
        other = sticky.search(exact.without_idle(relaxed.placement, in_place) | unwanted, deadline)
        assert other is not None
        transfers = max(int((other & ~in_place).sum() - (best & ~in_place).sum()), 0)
        margin += _PER_TRANSFER * transfers * exact.value(best) / max(best.sum(), best.shape[1])
        if sticky.value(other) < sticky.value(best) - margin:
            best = other
    return best, relaxed.bound


def _proven(task: Assignment, in_place: Flags, deadline: float) -> tuple[Flags, float]:
    """Unequal sizes: HiGHS' optimum, starting from a repair of what is in place."""
    _check(task)
    started = time.monotonic()
    best, bound = task.search(in_place, deadline), -math.inf
    if best is None or worth_trying(task.cost.size, deadline):
        answer = task.program().best(deadline, best)
        bound = answer.bound
        if answer.placement is not None and (
            best is None or task.value(answer.placement) < task.value(best) * (1 - 1e-12)
        ):
            best = answer.placement
    if best is None:
        raise no_placement(task.problem, task.replicas, proven=bound == math.inf)
    if status_and_gap(task.value(best), bound)[0] == "optimal" and (in_place & ~best).any():
        # Breaking ties is worth a few times the solve, but not the whole time limit.
        now = time.monotonic()
        best = _most_kept(task, best, in_place, min(deadline, now + 1 + 3 * (now - started)))
    return task.without_idle(best, in_place), bound


def _most_kept(task: Assignment, optimum: Flags, in_place: Flags, deadline: float) -> Flags:
    """Of the placements as good as `optimum`, the one that keeps most of what is in place."""
    program = task.program()
    limit = task.value(optimum) * (1 + 1e-12)
    program.then_minimise(np.where(in_place, -1.0, 0.0)[program.allowed], limit)
    kept = program.best(deadline, optimum).placement
    if kept is None or task.value(kept) > limit:
        return optimum
    return kept if (kept & in_place).sum() > (optimum & in_place).sum() else optimum


STRATEGY = Crcbp
