"""Linear and integer programs, solved by HiGHS."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hubcache.placement._model import Floats
from hubcache.placement._solvers.highs_run import run, run_in_child

Indices = NDArray[np.intp]

# HiGHS' tolerances are absolute, so costs are scaled to about these sizes.
_TYPICAL_COST = 2.0**8
_LARGEST_COST = 2.0**40
# An integer program with more variables than this runs in a child, unless time is no object.
_LARGE = 8_000
_DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class LpResult:
    values: Floats | None
    """The best point found, if any."""
    bound: float
    """No point costs less. Infinite where there is no point at all."""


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

    def solve(
        self, deadline: float, start: Floats | None = None, relaxed: bool = False
    ) -> LpResult:
        """Stop at `deadline` on the monotonic clock.

        `start` gives good values for the first variables, and `relaxed` drops integrality.
        """
        cost, upper, kinds = map(np.concatenate, zip(*self._columns, strict=True))
        lower_rows, upper_rows = map(np.concatenate, zip(*self._rows, strict=True))
        if not len(cost):
            holds = bool((lower_rows <= 0).all() and (upper_rows >= 0).all())
            return LpResult(cost, self.offset) if holds else LpResult(None, math.inf)
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(variables, kind="stable")
        scale = _scale(cost)
        model = {
            "cost": cost * scale,
            "upper": upper,
            "integer": kinds * (not relaxed),
            "row_lower": lower_rows,
            "row_upper": upper_rows,
            "starts": np.searchsorted(variables[order], np.arange(len(cost) + 1)).astype(np.int32),
            "rows": rows[order].astype(np.int32),
            "values": values[order].astype(float),
            "start": start,
        }
        may_overrun = not relaxed and len(cost) > _LARGE and deadline < time.monotonic() + _DAY_S
        point, bound = (run_in_child if may_overrun else run)(model, deadline)
        return LpResult(point, self.offset + bound / scale)


def _scale(cost: Floats) -> float:
    """A power of two, so that HiGHS still sees whole-number costs as such and prunes by them."""
    sizes = np.sort(np.abs(cost[cost != 0]))
    if not len(sizes):
        return 1.0
    wanted = min(
        _TYPICAL_COST / float(sizes[len(sizes) // 2]), _LARGEST_COST / float(sizes[-1]), 1e300
    )
    return 2.0 ** round(math.log2(wanted))
