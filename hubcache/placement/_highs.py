"""Linear and integer programs, solved by HiGHS."""

import math
import time
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hubcache._errors import HubcacheError
from hubcache.placement._model import Floats

Indices = NDArray[np.intp]

# HiGHS' tolerances are absolute, so costs are scaled to about these sizes.
_TYPICAL_COST = 2.0**8
_LARGEST_COST = 2.0**40


@dataclass(frozen=True, eq=False)
class Outcome:
    values: Floats | None
    """The best point found, if any."""
    bound: float
    """No point costs less. Infinite where there is no point at all."""
    proven: bool
    """The search ended by itself, and not at a limit."""


class Program:
    """A minimisation over variables from 0 up, assembled a block at a time."""

    def __init__(self) -> None:
        self.offset = 0.0
        """A constant term of the objective."""
        self._columns: list[tuple[Floats, Floats, NDArray[np.int32]]] = []
        self._rows: list[tuple[Floats, Floats]] = []
        self._entries: list[tuple[NDArray[Any], ...]] = []

    def variables(self, cost: Floats, upper: ArrayLike = 1.0, integer: bool = False) -> Indices:
        first = sum(len(block[0]) for block in self._columns)
        kinds = np.full(len(cost), integer, dtype=np.int32)
        self._columns.append((cost, np.full(len(cost), upper, dtype=float), kinds))
        return np.arange(first, first + len(cost))

    def rows(
        self, count: int, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> Indices:
        first = sum(len(block[0]) for block in self._rows)
        self._rows.append((np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)))
        return np.arange(first, first + count)

    def add(self, rows: ArrayLike, variables: Indices, coefficients: ArrayLike = 1.0) -> None:
        self._entries.append(tuple(np.broadcast_arrays(rows, variables, coefficients)))

    def then_minimise(self, cost: Floats, limit: float) -> None:
        """Hold the objective at `limit` or less, and minimise `cost` in its place."""
        before, upper, kinds = map(np.concatenate, zip(*self._columns, strict=True))
        scale = _scale(before)
        row = self.rows(1, upper=(limit - self.offset) * scale)
        self.add(row, np.arange(len(before)), before * scale)
        self._columns, self.offset = [(cost, upper, kinds)], 0.0

    def solve(self, deadline: float, start: Floats | None = None, relaxed: bool = False) -> Outcome:
        """Stop at `deadline` on the monotonic clock.

        `start` gives good values for the first variables, and `relaxed` drops integrality.
        """
        cost, upper, kinds = map(np.concatenate, zip(*self._columns, strict=True))
        lower_rows, upper_rows = map(np.concatenate, zip(*self._rows, strict=True))
        if not len(cost):
            holds = bool((lower_rows <= 0).all() and (upper_rows >= 0).all())
            return Outcome(cost if holds else None, self.offset if holds else math.inf, proven=True)
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(variables, kind="stable")
        integer = bool(kinds.any()) and not relaxed
        scale = _scale(cost)

        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.setOptionValue("mip_rel_gap", 0.0)
        if relaxed:
            highs.setOptionValue("presolve", "off")  # it takes longer than these programs do
        highs.passModel(
            *(len(cost), len(lower_rows), len(values)),
            *(highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize, 0.0),
            *(cost * scale, np.zeros(len(cost)), upper, lower_rows, upper_rows),
            np.searchsorted(variables[order], np.arange(len(cost) + 1)).astype(np.int32),
            rows[order].astype(np.int32),
            values[order].astype(float),
            kinds * integer,
        )
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        left_s = deadline - time.monotonic()
        if left_s <= 0:
            return Outcome(None, -math.inf, proven=False)
        highs.setOptionValue("time_limit", left_s)
        if highs.run() == highspy.HighsStatus.kError:
            # HiGHS refuses a thread count other than the one that the caller's own use of it set.
            highs.setOptionValue("threads", 0)
            highs.run()
        return _outcome(highs, integer, scale, self.offset)


def _scale(cost: Floats) -> float:
    """A power of two, so that HiGHS still sees whole-number costs as such and prunes by them."""
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    wanted = min(_TYPICAL_COST / np.median(sizes), _LARGEST_COST / sizes.max(), 1e300)
    return 2.0 ** round(math.log2(wanted))


def _outcome(highs: Any, integer: bool, scale: float, offset: float) -> Outcome:
    status, info, known = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    if status in (known.kInfeasible, known.kUnboundedOrInfeasible):
        return Outcome(None, math.inf, proven=True)
    if status in (known.kLoadError, known.kModelError):
        raise HubcacheError(f"HiGHS refused the model: {highs.modelStatusToString(status)}")
    proven = status == known.kOptimal
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    values = np.array(highs.getSolution().col_value) if found else None
    if proven:
        return Outcome(values, offset + info.objective_function_value / scale, proven)
    stopped_in_search = integer and status == known.kTimeLimit and info.mip_node_count >= 0
    bound = offset + info.mip_dual_bound / scale if stopped_in_search else -math.inf
    return Outcome(values, bound if bound < math.inf else -math.inf, proven)
