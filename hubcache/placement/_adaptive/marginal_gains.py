"""What one more replica would save the whole cluster on each request."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hubcache.placement._adaptive.forecast import Singles
from hubcache.placement._caches import sites_in
from hubcache.placement._delays import Delays
from hubcache.placement._model import Network

_MAX_CELLS = 1_000_000


class MarginalGain(NamedTuple):
    """A replica at one site, beside a given set of other holders."""

    server: int
    """Where the site would otherwise fetch from: a holder, or its gateway."""
    own_ms: float
    """The delay that it saves on a request at the site."""
    own_fetches: float
    """The backhaul fetches that it saves on that request: 0 or 1."""
    shared_ms: float
    """The same two, on average over the requests of the whole cluster."""
    shared_fetches: float
    by_site: bytes
    """The same two for each site, as an array's bytes, since those are quick to join."""


class MarginalGains(dict[int, MarginalGain]):
    """One site's marginal gains by the mask of the holders, with or without the site itself."""

    def __init__(self, site: int, network: Network, delays: Delays, share: Singles) -> None:
        self._site = site
        self._share = share
        self._distance_ms = delays.distance_ms
        self._miss_ms = delays.miss_ms
        cost = network.distance_ms[:, site] + network.backhaul_ms
        self._gateway = int(cost.argmin()) if np.isfinite(cost.min()) else network.hub
        self.backhaul_ms = float(delays.miss_ms[site] - delays.distance_ms[self._gateway, site])
        """What a replica at its gateway saves the site on a miss."""
        self._limit = max(256, _MAX_CELLS // len(share) ** 2)

    def __missing__(self, mask: int) -> MarginalGain:
        site, server, before_ms = self._site, self._gateway, self._miss_ms
        if others := sorted(sites_in(mask & ~(1 << site))):
            distance_ms = self._distance_ms.take(others, axis=0)
            before_ms = np.minimum(distance_ms.min(axis=0), before_ms)
            if before_ms[site] < self._miss_ms[site]:
                server = others[distance_ms[:, site].argmin()]
        saved_ms = np.maximum(before_ms - self._distance_ms[site], 0)
        saved = np.array([saved_ms, (saved_ms > 0) & (before_ms >= self._miss_ms)], np.float32)
        own_ms, own_fetches = saved[:, site].tolist()
        shared_ms, shared_fetches = saved.dot(self._share).tolist()
        if len(self) >= self._limit:
            self.clear()
        self[mask] = MarginalGain(
            server, own_ms, own_fetches, shared_ms, shared_fetches, saved.tobytes()
        )
        return self[mask]

    def savings(self, masks: Iterable[int], rates: Singles) -> Singles:
        """The delay, and the backhaul fetches, that the site's replica of each unit saves."""
        joined = b"".join([self[mask].by_site for mask in masks])
        by_site = np.frombuffer(joined, np.float32).reshape(len(rates), 2, len(self._share))
        savings: Singles = np.einsum("uks,us->ku", by_site, rates)
        return savings
