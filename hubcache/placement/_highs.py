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

# HiGHS' tolerances are absolute, so costs are scaled to make the largest about this big.
_LARGEST_COST = 2.0**16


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

    def solve(
        self,
        deadline: float,
        start: Floats | None = None,
        relaxed: bool = False,
        **options: float | str,
    ) -> Outcome:
        """Stop at `deadline` on the monotonic clock. `relaxed` drops integrality."""
        cost, upper, kinds = map(np.concatenate, zip(*self._columns, strict=True))
        lower_rows, upper_rows = map(np.concatenate, zip(*self._rows, strict=True))
        if not len(cost):
            holds = bool((lower_rows <= 0).all() and (upper_rows >= 0).all())
            return Outcome(cost if holds else None, 0.0 if holds else math.inf, proven=True)
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(variables, kind="stable")
        integer = bool(kinds.any()) and not relaxed
        # A power of two keeps whole-number costs recognisable, which HiGHS uses to prune.
        scale = 2.0 ** round(math.log2(_LARGEST_COST / (np.abs(cost).max() or 1.0)))

        highs = highspy.Highs()
        settings = {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0, **options}
        for name, value in settings.items():
            highs.setOptionValue(name, value)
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
        highs.run()
        return _outcome(highs, integer, scale)


def _outcome(highs: Any, integer: bool, scale: float) -> Outcome:
    status, info, known = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    if status in (known.kInfeasible, known.kUnboundedOrInfeasible):
        return Outcome(None, math.inf, proven=True)
    if status in (known.kLoadError, known.kModelError):
        raise HubcacheError(f"HiGHS refused the model: {highs.modelStatusToString(status)}")
    proven = status == known.kOptimal
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    values = np.array(highs.getSolution().col_value) if found else None
    if integer:
        return Outcome(values, info.mip_dual_bound / scale, proven)
    return Outcome(values, info.objective_function_value / scale if proven else -math.inf, proven)
