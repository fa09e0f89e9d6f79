"""Keeps what passes by where it saves the cluster most, by a forecast that it learns as it goes."""

import math
from typing import Annotated

from pydantic import Field

from hubcache.placement._adaptive.eviction import EvictionQueue
from hubcache.placement._adaptive.rebalancer import Rebalancer
from hubcache.placement._adaptive.renditions import stretch_of
from hubcache.placement._adaptive.utility import UtilityModel
from hubcache.placement._caches import Caches
from hubcache.placement._model import Network
from hubcache.placement._strategy import Options, Strategy

_SHORTEST_BATCH = 64
_LONGEST_BATCH = 4096
_BATCHES_SO_FAR = 16
"""From a cold start, a batch is at most this fraction of the requests so far."""
_RANKING_LIFE = 0.75
"""A ranking stands for this many requests for each replica that the cluster holds."""
_SIZE_MEMORY = 10_000
_MAX_HISTORY_CELLS = 2_000_000


class AdaptiveOptions(Options):
    backhaul_weight: Annotated[float, Field(ge=0, le=1e6)] = 0.8
    """What a backhaul fetch costs besides its delay, as a multiple of the mean delay of a miss."""
    transfer_weight: Annotated[float, Field(ge=0, le=1e6)] = 0.5
    """What a fill costs, as a multiple of the delay of a fetch over the same path."""


class Adaptive(Strategy):
    """Each request decides on admission with a few sums. The array work is done between batches."""

    options_type = AdaptiveOptions
    follows_load = True

    def __init__(self, network: Network, options: AdaptiveOptions) -> None:
        super().__init__(network, options)
        self._sites = len(network.capacity)
        self._model = UtilityModel(network, options.backhaul_weight)
        self._forecast = self._model.forecast
        self._rebalancer = Rebalancer(self._model, options.transfer_weight)
        self._queues: list[EvictionQueue] = []
        for site, capacity in enumerate(network.capacity.tolist()):
            self._queues.append(EvictionQueue(site, capacity, self._model, self._queues))
        self._batch_size = self._batch_limit = self._shortest_batch = 1
        self._fetches = 0

    def observe(self, caches: Caches, now: float, site: int, unit: str, size: float) -> None:
        if self._batch_size >= self._batch_limit:
            self._end_batch(caches)
        self._batch_size += 1
        forecast = self._forecast
        stretch = forecast.renditions.count(unit) if "#" in unit else unit
        row = forecast.rows.get(stretch)
        known = row is not None
        if row is None:
            row = forecast.add(stretch)
        key = row * self._sites + site
        repeats = forecast.batch[key] = forecast.batch.get(key, 0) + 1
        mask = caches.state.masks.get(unit, 0)
        if mask >> site & 1:
            self._queues[site].spared.add(unit)
        elif size > 0:
            own, shared = (
                forecast.rate(row, site, repeats, mask != 0)
                if known
                else forecast.first_request_rate
            )
            if stretch is not unit:
                share = forecast.renditions.share(unit)
                own, shared = own * share, shared * share
            self._consider(caches, site, unit, size, mask, own, shared)

    def resync(self, caches: Caches, network: Network) -> None:
        if network is not self.network:
            super().resync(caches, network)
            self._model.survey(network)
        forecast = self._forecast
        for queue, capacity in zip(self._queues, network.capacity.tolist(), strict=True):
            queue.capacity = capacity
            for unit in caches.contents(queue.site):
                if stretch_of(unit) not in forecast.rows:  # adopted, so someone there has asked
                    stretch = forecast.renditions.count(unit) if "#" in unit else unit
                    forecast.batch[forecast.add(stretch) * self._sites + queue.site] = 1
        self._model.learn()
        for queue in self._queues:
            if caches.used(queue.site) > queue.capacity:
                for _, unit in self._model.ranking(caches, queue.site, share=1):
                    if caches.used(queue.site) > queue.capacity:
                        caches.drop(queue.site, unit)
            queue.expire()

    def _consider(
        self,
        caches: Caches,
        site: int,
        unit: str,
        size: float,
        mask: int,
        own: float,
        shared: float,
    ) -> None:
        """Offer a fetched unit to the edges that it passes. It is expected at the rate `own` at
        `site`, and at the rate `shared` over all sites."""
        model, queue = self._model, self._queues[site]
        self._fetches += 1
        weight = self._fetches if self._fetches < _SIZE_MEMORY else _SIZE_MEMORY
        model.mean_size += (size - model.mean_size) / weight
        per_ms = model.mean_size / size
        if model.congestion:
            per_ms += (1 - per_ms) * model.congestion
        per_fetch = model.fetch_ms
        gains = model.gains[site]
        server, own_ms, own_fetches, shared_ms, shared_fetches, _ = gains[mask]
        here = (own * own_ms + shared * shared_ms) * per_ms
        here += (own * own_fetches + shared * shared_fetches) * per_fetch
        threshold = queue.admission_threshold(caches, size)
        upstream = self._queues[server]
        if mask >> server & 1 or server == site:
            upstream.spared.add(unit)
            if here > threshold:
                queue.admit(caches, unit, size, here)
        else:
            # From the origin it passes the gateway too. Where it gains more gets the first copy.
            gain = model.gains[server][mask]
            there = (own * gains.backhaul_ms + shared * gain.shared_ms) * per_ms
            there += (own + shared * gain.shared_fetches) * per_fetch
            gain_there = there - upstream.admission_threshold(caches, size)
            if gain_there > 0 and gain_there > here - threshold:
                if upstream.admit(caches, unit, size, there):
                    gain = gains[mask | 1 << server]
                    here = (own * gain.own_ms + shared * gain.shared_ms) * per_ms
                if here > threshold and here > queue.admission_threshold(caches, size):
                    queue.admit(caches, unit, size, here)
            else:
                if here > threshold and queue.admit(caches, unit, size, here):
                    gain = model.gains[server][mask | 1 << site]
                    there = shared * (gain.shared_ms * per_ms + gain.shared_fetches * per_fetch)
                if gain_there > 0 and there > upstream.admission_threshold(caches, size):
                    upstream.admit(caches, unit, size, there)
        unkept = not mask and unit not in caches.state.masks
        if unkept and not queue.admit_on_probation(caches, unit, size, here):
            upstream.admit_on_probation(caches, unit, size, here)
        if queue.ranking_stale or upstream.ranking_stale:
            self._batch_limit = self._shortest_batch

    def _end_batch(self, caches: Caches) -> None:
        forecast, queues = self._forecast, self._queues
        self._model.learn()
        history = min(self.network.cluster.controller.max_units, _MAX_HISTORY_CELLS // self._sites)
        if (excess := len(forecast.rows) - len(caches.state.masks) - history) > 0:
            forecast.forget(excess + history // 8, caches.state.masks)

        held = [len(contents) for contents in caches.state.contents]
        replicas = sum(held[queue.site] for queue in queues if queue.capacity < math.inf)
        if moving := bool(caches.state.masks) and self._rebalancer.due(replicas):
            self._rebalancer.move(caches, queues)

        clock, caching = forecast.clock, sum(queue.capacity > 0 for queue in queues)
        self._batch_size = 0
        self._batch_limit = min(max(clock // _BATCHES_SO_FAR, 1), _LONGEST_BATCH)
        self._shortest_batch = min(self._batch_limit, _SHORTEST_BATCH)
        for queue in queues:
            life = max(int(held[queue.site] * caching * _RANKING_LIFE), self._shortest_batch)
            if queue.ranked:
                self._batch_limit = min(self._batch_limit, life)
            young = clock - queue.expired_at < 0.75 * min(life, clock // _BATCHES_SO_FAR)
            if moving or queue.ranking_stale or not (queue.ranked and young):
                queue.expire()


STRATEGY = Adaptive
