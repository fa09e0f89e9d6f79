"""Puts a utility on replicas: the forecast of demand, times what each request would save."""

from collections.abc import Sequence

import numpy as np

from hubcache.placement._adaptive.forecast import Forecast
from hubcache.placement._adaptive.marginal_gains import MarginalGains
from hubcache.placement._caches import Caches
from hubcache.placement._delays import Delays
from hubcache.placement._model import Floats, Network

Ranking = list[tuple[float, str]]
"""Units with their utility, the least first."""

# Gains are worked out afresh when the sites' shares of requests have drifted, but not often.
_SHARE_DRIFT = 0.1
_LONGEST_REST = 20_000
_LEAST_MISS_MS = 1e-3


class UtilityModel:
    """Utility is in milliseconds saved per request to the cluster, for the room of a mean unit.

    A fetch takes as long whatever its size, so a small unit saves more delay for its room. Its
    backhaul bytes shrink with its room, so that part of the utility does not depend on size.
    """

    def __init__(self, network: Network, backhaul_weight: float) -> None:
        self.forecast = Forecast(len(network.capacity))
        self.mean_size = 1.0
        self._backhaul_weight = backhaul_weight
        self.survey(network)

    def survey(self, network: Network) -> None:
        self.network = network
        self.delays = Delays.of(network)
        idle = Delays.of(network.idle) if network.idle else self.delays
        miss_ms = max(float(idle.miss_ms.mean()), _LEAST_MISS_MS)
        self.fetch_ms = self._backhaul_weight * miss_ms
        """What a backhaul fetch of a mean unit costs, besides its delay."""
        self.congestion = max(1 - miss_ms / max(float(self.delays.miss_ms.mean()), miss_ms), 0)
        """The share of a miss's cost that is due to load, and so goes by bytes, not by fetches."""
        self._share, self._surveyed_at = self.forecast.share, self.forecast.clock
        self.gains = [
            MarginalGains(site, network, self.delays, self._share)
            for site in range(len(self._share))
        ]

    def learn(self) -> None:
        self.forecast.learn()
        clock = self.forecast.clock
        rested = clock - self._surveyed_at > min(clock // 2, _LONGEST_REST)
        if rested and np.abs(self.forecast.share - self._share).sum() > _SHARE_DRIFT:
            self.survey(self.network)

    def utility(
        self, caches: Caches, site: int, units: Sequence[str], horizon: float | None = None
    ) -> Floats:
        """That of each of the site's replicas: now, or summed over the next `horizon` requests."""
        rates = self.forecast.rates(units, horizon)
        saved_ms, fetches = self.gains[site].savings(
            map(caches.state.masks.__getitem__, units), rates
        )
        size = np.fromiter(map(caches.state.contents[site].__getitem__, units), float, len(units))
        per_ms = self.mean_size / size
        per_ms += (1 - per_ms) * self.congestion
        utility: Floats = saved_ms * per_ms + fetches * self.fetch_ms
        return utility

    def ranking(self, caches: Caches, site: int, share: float = 0.5) -> Ranking:
        """The `share` of the site's replicas that are worth least, and a few more."""
        units = caches.state.units(site)
        utility = self.utility(caches, site, units)
        order = np.argsort(utility, kind="stable")[: int(len(units) * share) + 16]
        least = map(units.__getitem__, order.tolist())
        return list(zip(utility[order].tolist(), least, strict=True))
