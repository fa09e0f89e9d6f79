"""Queues work for the planner, which runs off the event loop, one step at a time."""

import logging
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from hubcache.placement._caches import Change
from hubcache.placement._model import Network, Solution
from hubcache.placement._planner import Planner
from hubcache.telemetry._controller_metrics import ControllerMetrics

_log = logging.getLogger(__name__)

_MAX_BACKLOG = 100_000
_MIN_SOLVE_GAP_S = 0.05

Job = Callable[[], None]


@dataclass
class Failures:
    """How often the strategy has raised or overfilled a cache, and how it first did."""

    message: str = ""
    traceback: str = ""
    count: int = 0

    def note(self, error: BaseException, count: int = 1) -> None:
        if not self.count:
            self.message = _summary(error)
            self.traceback = "".join(traceback.format_exception(error))
        self.count += count


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


@dataclass
class PlanResult:
    """What one step of the planner came to."""

    changes: Sequence[Change] = ()
    new_network: bool = False
    solution: Solution | None = None
    solve_s: float | None = None
    first_error: BaseException | None = None
    errors: int = 0
    answered: Sequence[Job] = ()
    """From `when_planned`, to call once the changes are followed."""


class PlanningLoop:
    """Hands the planner its work in steps. All that arrives during one is taken by the next."""

    def __init__(self, planner: Planner, metrics: ControllerMetrics) -> None:
        self.planner = planner
        self.solves = 0
        self.last_solve = PlanResult()
        self.error: str | None = None
        self.failures = Failures()
        self._metrics = metrics
        self._awaiting_plan: list[Job] = []
        self._jobs: list[Job] = []
        self._network: Network | None = None
        self._running = False
        self._unsolved = False
        self._solve_after = 0.0

    @property
    def backlog(self) -> int:
        return len(self._jobs)

    @property
    def overloaded(self) -> bool:
        return len(self._jobs) >= _MAX_BACKLOG

    @property
    def idle(self) -> bool:
        return not (self._running or self._jobs or self._network or self._unsolved)

    def submit(self, method: Callable[..., None], *arguments: object) -> None:
        self._jobs.append(partial(method, *arguments))
        self._unsolved = self.planner.plans

    def when_planned(self, callback: Job) -> None:
        """Call back once the plan has taken in all that has been submitted."""
        self._awaiting_plan.append(callback)

    def set_network(self, network: Network) -> None:
        self._network = network
        self._unsolved = self.planner.plans

    def next_step(self, now: float) -> Callable[[], PlanResult] | None:
        """Work for another thread, if there is any. Hand its result to `finished`."""
        solve = self._unsolved and now >= self._solve_after
        if self._running or not (self._jobs or self._network or solve):
            return None
        result = PlanResult(new_network=self._network is not None)
        if solve or not self.planner.plans:
            result.answered, self._awaiting_plan = self._awaiting_plan, []
        step = partial(self._step, now, self._network, self._jobs, solve, result)
        self._running, self._network, self._jobs = True, None, []
        self._unsolved &= not solve
        return step

    def finished(self, now: float, result: PlanResult) -> None:
        self._running = False
        if result.solve_s is not None:
            # Resting leaves most of the processor to the switches and the edges' reports.
            self._solve_after = now + max(_MIN_SOLVE_GAP_S, 2 * result.solve_s)
        if error := result.first_error:
            self._metrics.solve_failures.inc()
            if (message := _summary(error)) != self.error:
                _log.error(
                    "the strategy failed, so the last plan stays: %s",
                    message,
                    exc_info=None if self.failures.count else error,
                )
            self.error = message
            self.failures.note(error, result.errors)
        elif result.solution or not self.planner.plans:
            self.error = None
        if result.solution and result.solve_s is not None:
            self._metrics.solve_seconds.observe(result.solve_s)
            self.solves, self.last_solve = self.solves + 1, result

    def _step(
        self, now: float, network: Network | None, jobs: list[Job], solve: bool, result: PlanResult
    ) -> PlanResult:
        def replan() -> None:
            started = time.perf_counter()
            try:
                result.solution = self.planner.replan(now)
            finally:
                result.solve_s = time.perf_counter() - started

        def collect() -> None:
            result.changes = self.planner.take_changes(now)

        if network:
            jobs.insert(0, partial(self.planner.set_network, network))
        if solve:
            jobs.append(replan)
        for job in (*jobs, collect):
            try:
                job()
            except (Exception, SystemExit) as error:  # a strategy may be anyone's code
                if not result.errors:
                    _log.debug("the strategy failed", exc_info=True)
                    result.first_error = error
                result.errors += 1
        return result
