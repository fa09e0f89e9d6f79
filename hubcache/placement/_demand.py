"""A running estimate of who wants what."""

from collections.abc import Collection, Mapping

import numpy as np

from hubcache.placement._model import Floats

_REBASE_HALF_LIVES = 64


class Demand:
    """Past requests, fading with a half-life, plus one for each viewer who wants a unit now.

    Instead of fading every count as time passes, a later request is recorded with a larger weight.
    """

    def __init__(self, sites: int, half_life_s: float) -> None:
        self._half_life_s = half_life_s
        self._epoch: float | None = None
        self._rows: dict[str, int] = {}
        self._free: list[int] = []
        self._past = np.zeros((64, sites))
        self._viewers = np.zeros((64, sites))
        self._size = np.zeros(64)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, unit: str) -> bool:
        return unit in self._rows

    def record(self, now: float, site: int, unit: str, size: float, count: float = 1.0) -> None:
        if self._epoch is None or now - self._epoch > _REBASE_HALF_LIVES * self._half_life_s:
            self._past *= self._fading(now)
            self._epoch = now
        row = self._row(unit, size)
        self._past[row, site] += count / self._fading(now)

    def add_viewer(self, site: int, unit: str, size: float) -> None:
        row = self._row(unit, size)
        self._viewers[row, site] += 1

    def remove_viewer(self, site: int, unit: str) -> None:
        row = self._rows.get(unit)
        if row is not None and self._viewers[row, site] > 0:
            self._viewers[row, site] -= 1

    def resize(self, unit: str, size: float) -> None:
        if unit in self._rows:
            self._size[self._rows[unit]] = size

    def forget(self, unit: str) -> None:
        row = self._rows.pop(unit, None)
        if row is not None:
            self._past[row] = self._viewers[row] = 0
            self._free.append(row)

    def of(self, now: float, unit: str) -> Floats:
        """The unit's demand at each site. Another thread may call this."""
        row = self._rows.get(unit)
        if row is None:
            return np.zeros(self._past.shape[1])
        demand: Floats = self._past[row] * self._fading(now) + self._viewers[row]
        return demand

    def table(self, now: float) -> tuple[list[str], Floats, Floats]:
        """Every unit, their sizes, and their demand as [site, unit]."""
        known = self._rows.copy()
        rows = np.fromiter(known.values(), dtype=np.intp, count=len(known))
        demand = self._past[rows] * self._fading(now) + self._viewers[rows]
        return list(known), self._size[rows], np.ascontiguousarray(demand.T)

    def weakest(self, now: float, count: int, spared: Collection[str]) -> list[str]:
        """The `count` least wanted units, taking those in `spared` last."""
        units, _, demand = self.table(now)
        order = np.lexsort((demand.sum(axis=0), [unit in spared for unit in units]))
        return [units[column] for column in order[:count]]

    def inherit(self, now: float, other: "Demand", sites: Mapping[int, int]) -> None:
        """Take over another estimate's past requests. `sites` maps its sites to ours."""
        for unit, row in other._rows.copy().items():
            for theirs in np.flatnonzero(other._past[row]).tolist():
                if theirs in sites:
                    count = other._past[row, theirs] * other._fading(now)
                    self.record(now, sites[theirs], unit, other._size[row], count)

    def _fading(self, now: float) -> float:
        epoch = now if self._epoch is None else self._epoch
        return float(2.0 ** min((epoch - now) / self._half_life_s, _REBASE_HALF_LIVES))

    def _row(self, unit: str, size: float) -> int:
        row = self._rows.get(unit)
        if row is None:
            row = self._free.pop() if self._free else len(self._rows)
            if row == len(self._size):
                self._past, self._viewers, self._size = (
                    np.concatenate([array, np.zeros_like(array)])
                    for array in (self._past, self._viewers, self._size)
                )
            self._rows[unit] = row
        self._size[row] = size
        return row
