"""Predicts each unit's requests at each site, and learns how from the requests that follow.

The model is a self-exciting (Hawkes) process. A request raises the rate of the next ones, at its
own site and across the cluster, by amounts that fade at several speeds. The amounts are fitted by
online expectation-maximisation, apart for rare and for popular units.

The clock counts requests. So it needs no unit of time, and it slows down at night.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from hubcache.placement._adaptive.renditions import Renditions, stretch_of
from hubcache.placement._model import Floats

Indices = NDArray[np.intp]
Singles = NDArray[np.float32]

HALF_LIVES = 32 * 4.0 ** np.arange(8)

_FADING = (-math.log(2) / HALF_LIVES).astype(np.float32)
# exp() is slow where its result underflows.
_FADED = np.float32(-30)
_STEPS_PER_OCTAVE = 4
_FADING_BY_STEP = [
    np.exp(np.maximum(_FADING * np.float32(2 ** ((step + 0.5) / _STEPS_PER_OCTAVE) - 1), _FADED))
    for step in range(64 * _STEPS_PER_OCTAVE)
]
# The kinds of evidence: the site's own requests, everyone's, and the latest one alone.
_OWN, _POOLED, _LATEST = range(3)
_PRIOR = np.tile(-_FADING / (3 * len(HALF_LIVES)), (3, 1)).astype(float)
"""Before any learning, a request leads to one more, equally likely at each speed and place."""
_PRIOR_REQUESTS = 0.2
_CLASS_LIMITS = np.array([1.2, 2.2, 3.5, 6, 12, 30, 100])
"""Units are classed by their count at the slowest speed."""
_CLASSES = len(_CLASS_LIMITS) + 1
_MEMORY_SHARE = 0.1
_MAX_MEMORY = 30_000
_SHARE_MEMORY = 4000


class Forecast:
    """Requests gather in `batch`, and count from the next `learn`. Rates are per request."""

    def __init__(self, sites: int) -> None:
        self.rows: dict[str, int] = {}
        """By unit or, where it is one of a video's renditions, by its stretch of the video."""
        self.renditions = Renditions()
        self.batch: dict[int, int] = {}
        """The requests since the last `learn`, by `row * sites + site`."""
        self.clock = 0
        self.share = np.full(sites, 1 / sites, dtype=np.float32)
        """Each site's part of recent requests."""
        self._sites = sites
        self._free: list[int] = []
        self._site_requests = np.full(sites, 1 / sites)
        # [row, site, speed] as of the row's stamp. After the sites come _POOLED and _LATEST.
        self._counts: Singles = np.zeros((0, sites + 2, len(HALF_LIVES)), dtype=np.float32)
        self._stamp: Indices = np.zeros(0, dtype=np.intp)
        self._class: Indices = np.zeros(0, dtype=np.intp)
        shape = (_CLASSES, *_PRIOR.shape)
        self._mass = np.zeros(shape)
        """The evidence of all units, summed by class."""
        self._exposure = np.zeros(shape)
        self._explained = np.zeros(shape)
        self._fit()

    def add(self, unit: str) -> int:
        """Give a new unit its row."""
        row = self.rows[unit] = self._free.pop() if self._free else len(self.rows)
        if row == len(self._stamp):
            more = (0, row // 2 + 64)
            self._counts = np.pad(self._counts, (more, (0, 0), (0, 0)))
            self._stamp, self._class = np.pad(self._stamp, more), np.pad(self._class, more)
        return row

    def rates(self, units: Sequence[str], horizon: float | None = None) -> Singles:
        """[unit, site] is the rate now or, given a `horizon`, the requests expected within it."""
        rows = self._rows_of(list(map(stretch_of, units)) if self.renditions else units)
        weights = self._weights.take(self._class[rows], axis=0) * self._fading(rows)[:, None]
        if self.renditions:
            weights *= np.fromiter(map(self.renditions.share, units), np.float32)[:, None, None]
        if horizon is not None:
            weights *= np.expm1(_FADING * np.float32(horizon)) / _FADING
        counts = self._counts.take(rows, axis=0)
        own = np.einsum("usk,uk->us", counts[:, :-2], weights[:, _OWN])
        pooled = np.einsum("ujk,ujk->u", counts[:, -2:], weights[:, _POOLED:])
        rates: Singles = own + pooled[:, None] * self.share
        return rates

    def rate(self, row: int, site: int, repeats: int, cached: bool) -> tuple[float, float]:
        """A unit's rate after `repeats` more requests at `site`: there, and shared over all sites.

        What the other sites' own requests add is left out for a `cached` unit, since its replicas
        are mostly at those sites.
        """
        kind = self._class.item(row)
        step = int(_STEPS_PER_OCTAVE * math.log2(self.clock - self._stamp.item(row) + 1))
        weights = self._faded_weights.get(key := step * _CLASSES + kind)
        if weights is None:
            weights = self._faded_weights[key] = (self._weights[kind] * _FADING_BY_STEP[step]).T
        part = self._counts[row].dot(weights).item
        own, shared = part(site, _OWN), part(-2, _POOLED) + part(-1, _LATEST)
        if not cached:
            shared += part(-2, _OWN) - own
        own_jump, shared_jump = self._jumps[kind]
        return own + repeats * own_jump, shared + repeats * shared_jump

    def learn(self) -> None:
        """Score the forecast against the batch, refit it, and then count the batch."""
        if not self.batch:
            return
        keys = np.fromiter(self.batch, np.intp, len(self.batch))
        repeats = np.fromiter(self.batch.values(), np.float32, len(keys))
        self.batch.clear()
        requests = int(repeats.sum())
        row, site = np.divmod(keys, self._sites)
        rows, position = np.unique(row, return_inverse=True)
        counts = self._counts.take(rows, axis=0) * self._fading(rows)[:, None]
        classes = self._class[rows]

        # A site's repeats within a batch count as one, since it can keep the unit from the first.
        causes = counts[position[:, None], self._planes(site)] * self._weights[classes[position]]
        causes[:, _POOLED:] *= self.share[site, None, None]
        causes /= causes.sum(axis=(1, 2), keepdims=True) + np.float32(1e-30)
        kept = math.exp(-requests / min(64 + self.clock * _MEMORY_SHARE, _MAX_MEMORY))
        self._explained = kept * self._explained + _by_class(classes[position], causes)
        self._exposure = kept * self._exposure + requests * self._mass
        self._fit()

        self._mass -= self._mass_of(classes, counts)
        fading = np.exp(np.maximum(_FADING * requests, _FADED))
        self._mass *= fading
        counts *= fading
        # The batch's requests came at any time within it.
        fresh = np.expm1(_FADING * requests) / (_FADING * requests)
        # A burst at one site says less about the future than as many separate requests.
        damped = np.sqrt(repeats)
        counts[position, site] += damped[:, None] * fresh
        counts[:, -2] += np.bincount(position, damped)[:, None] * fresh
        counts[:, -1] = fresh
        classes = np.searchsorted(_CLASS_LIMITS, counts[:, -2, -1])
        self._mass = np.maximum(self._mass, 0) + self._mass_of(classes, counts)
        self.clock += requests
        self._counts[rows], self._stamp[rows], self._class[rows] = counts, self.clock, classes

        self._site_requests *= math.exp(-requests / _SHARE_MEMORY)
        self._site_requests += np.bincount(site, repeats, self._sites)
        self.share = (self._site_requests / self._site_requests.sum()).astype(np.float32)

    def forget(self, count: int, spared: Collection[str]) -> None:
        """Free the rows of the `count` least wanted units not in `spared`. The batch is empty."""
        if self.renditions:
            spared = set(map(stretch_of, spared))
        units = [unit for unit in self.rows if unit not in spared]
        rows = self._rows_of(units)
        weights = self._weights[self._class[rows]]
        pooled = self._counts[rows, -2] * (weights[:, _OWN] + weights[:, _POOLED])
        rate = ((pooled + self._counts[rows, -1] * weights[:, _LATEST]) * self._fading(rows)).sum(1)
        weakest = np.argsort(rate, kind="stable")[:count]
        rows = rows[weakest]
        counts = self._counts[rows] * self._fading(rows)[:, None]
        self._mass = np.maximum(self._mass - self._mass_of(self._class[rows], counts), 0)
        self._counts[rows], self._class[rows] = 0, 0
        self._free += [self.rows.pop(units[index]) for index in weakest.tolist()]
        self.renditions.keep_only(self.rows)

    def _fit(self) -> None:
        """Each class leans on all classes together, and those on the prior, until it has data."""
        common = (self._explained.sum(axis=0) + _PRIOR_REQUESTS) / (
            self._exposure.sum(axis=0) + _PRIOR_REQUESTS / _PRIOR
        )
        weights = (self._explained + _PRIOR_REQUESTS) / (self._exposure + _PRIOR_REQUESTS / common)
        self._weights = weights.astype(np.float32)
        self._faded_weights: dict[int, Singles] = {}
        self._jumps = [(own, pooled + latest) for own, pooled, latest in weights.sum(2).tolist()]
        self.first_request_rate = self._jumps[0]
        """The `rate` of a unit after its first request."""

    def _rows_of(self, units: Sequence[str]) -> Indices:
        return np.fromiter(map(self.rows.__getitem__, units), np.intp, len(units))

    def _fading(self, rows: Indices) -> Singles:
        age = (self.clock - self._stamp[rows]).astype(np.float32)
        fading: Singles = np.exp(np.maximum(age[:, None] * _FADING, _FADED))
        return fading

    def _planes(self, site: Indices) -> Indices:
        planes = np.empty((len(site), 3), dtype=np.intp)
        planes[:, _OWN], planes[:, _POOLED:] = site, (-2, -1)
        return planes

    @staticmethod
    def _mass_of(classes: Indices, counts: Singles) -> Floats:
        """Summed over the sites, a unit's own requests are its pooled ones."""
        return _by_class(classes, counts[:, (-2, -2, -1)])


def _by_class(classes: Indices, values: Singles) -> Floats:
    # A matrix product would wake BLAS's threads, which then spin on the other cores.
    cells = classes[:, None] * _PRIOR.size + np.arange(_PRIOR.size)
    sums = np.bincount(cells.ravel(), values.ravel(), _CLASSES * _PRIOR.size)
    return sums.astype(float).reshape(_CLASSES, *_PRIOR.shape)
