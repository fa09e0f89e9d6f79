"""Keeps what passes by where it saves the cluster most, by a forecast that it learns as it goes."""

import math
from typing import Annotated

from pydantic import Field

from hubcache.placement._adaptive.eviction import Shelf
from hubcache.placement._adaptive.rebalancer import Mover
from hubcache.placement._adaptive.utility import Appraiser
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

    def __init__(self, network: Network, options: AdaptiveOptions) -> None:
        super().__init__(network, options)
        self._sites = len(network.capacity)
        self._appraiser = Appraiser(network, options.backhaul_weight)
        self._forecast = self._appraiser.forecast
        self._mover = Mover(self._appraiser, options.transfer_weight)
        self._shelves: list[Shelf] = []
        for site, capacity in enumerate(network.capacity.tolist()):
            self._shelves.append(Shelf(site, capacity, self._appraiser, self._shelves))
        self._batch_size = self._batch_limit = self._shortest_batch = 1
        self._fetches = 0

    def observe(self, caches: Caches, now: float, site: int, unit: str, size: float) -> None:
        if self._batch_size >= self._batch_limit:
            self._end_batch(caches)
        self._batch_size += 1
        forecast = self._forecast
        row = forecast.rows.get(unit)
        known = row is not None
        if row is None:
            row = forecast.add(unit)
        key = row * self._sites + site
        repeats = forecast.batch[key] = forecast.batch.get(key, 0) + 1
        mask = caches._masks.get(unit, 0)
        if mask >> site & 1:
            self._shelves[site].spared.add(unit)
        elif size > 0:
            own, shared = forecast.rate(row, site, repeats, mask != 0) if known else forecast.debut
            self._consider(caches, site, unit, size, mask, own, shared)

    def resync(self, caches: Caches, network: Network) -> None:
        if network is not self.network:
            super().resync(caches, network)
            self._appraiser.survey(network)
        forecast = self._forecast
        for shelf, capacity in zip(self._shelves, network.capacity.tolist(), strict=True):
            shelf.capacity = capacity
            for unit in caches.contents(shelf.site):
                if unit not in forecast.rows:  # adopted, so someone there has asked for it
                    forecast.batch[forecast.add(unit) * self._sites + shelf.site] = 1
        self._appraiser.learn()
        for shelf in self._shelves:
            if caches.used(shelf.site) > shelf.capacity:
                for _, unit in self._appraiser.ranking(caches, shelf.site, share=1):
                    if caches.used(shelf.site) > shelf.capacity:
                        caches.drop(shelf.site, unit)
            shelf.expire()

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
        appraiser, shelf = self._appraiser, self._shelves[site]
        self._fetches += 1
        weight = self._fetches if self._fetches < _SIZE_MEMORY else _SIZE_MEMORY
        appraiser.mean_size += (size - appraiser.mean_size) / weight
        per_ms, per_fetch = appraiser.mean_size / size, appraiser.fetch_ms
        offers = appraiser.offers[site]
        server, own_ms, own_fetches, shared_ms, shared_fetches, _ = offers[mask]
        here = (own * own_ms + shared * shared_ms) * per_ms
        here += (own * own_fetches + shared * shared_fetches) * per_fetch
        bar = shelf.bar(caches, size)
        upstream = self._shelves[server]
        if mask >> server & 1 or server == site:
            upstream.spared.add(unit)
            if here > bar:
                shelf.admit(caches, unit, size, here)
        else:
            # From the origin it passes the gateway too. Where it gains more gets the first copy.
            offer = appraiser.offers[server][mask]
            there = (own * offers.backhaul_ms + shared * offer.shared_ms) * per_ms
            there += (own + shared * offer.shared_fetches) * per_fetch
            gain_there = there - upstream.bar(caches, size)
            if gain_there > 0 and gain_there > here - bar:
                if upstream.admit(caches, unit, size, there):
                    offer = offers[mask | 1 << server]
                    here = (own * offer.own_ms + shared * offer.shared_ms) * per_ms
                if here > bar and here > shelf.bar(caches, size):
                    shelf.admit(caches, unit, size, here)
            else:
                if here > bar and shelf.admit(caches, unit, size, here):
                    offer = appraiser.offers[server][mask | 1 << site]
                    there = shared * (offer.shared_ms * per_ms + offer.shared_fetches * per_fetch)
                if gain_there > 0 and there > upstream.bar(caches, size):
                    upstream.admit(caches, unit, size, there)
        if not mask and unit not in caches._masks and not shelf.try_out(caches, unit, size, here):
            upstream.try_out(caches, unit, size, here)
        if shelf.worn or upstream.worn:
            self._batch_limit = self._shortest_batch

    def _end_batch(self, caches: Caches) -> None:
        forecast, shelves = self._forecast, self._shelves
        self._appraiser.learn()
        history = min(self.network.cluster.controller.max_units, _MAX_HISTORY_CELLS // self._sites)
        if (excess := len(forecast.rows) - len(caches._masks) - history) > 0:
            forecast.forget(excess + history // 8, caches._masks)

        held = [len(contents) for contents in caches._contents]
        replicas = sum(held[shelf.site] for shelf in shelves if shelf.capacity < math.inf)
        if moving := bool(caches._masks) and self._mover.due(replicas):
            self._mover.move(caches, shelves)

        clock, caching = forecast.clock, sum(shelf.capacity > 0 for shelf in shelves)
        self._batch_size = 0
        self._batch_limit = min(max(clock // _BATCHES_SO_FAR, 1), _LONGEST_BATCH)
        self._shortest_batch = min(self._batch_limit, _SHORTEST_BATCH)
        for shelf in shelves:
            life = max(int(held[shelf.site] * caching * _RANKING_LIFE), self._shortest_batch)
            if shelf.ranked:
                self._batch_limit = min(self._batch_limit, life)
            young = clock - shelf.expired_at < 0.75 * min(life, clock // _BATCHES_SO_FAR)
            if moving or shelf.worn or not (shelf.ranked and young):
                shelf.expire()


STRATEGY = Adaptive
