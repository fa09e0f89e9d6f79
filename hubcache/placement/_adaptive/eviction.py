"""One site's replicas, in the order in which they give way."""

import math
from heapq import heappop, heappush

from hubcache.placement._adaptive.utility import Ranking, UtilityModel
from hubcache.placement._caches import Caches, sites_in

_PROBATION_SHARE = 0.25
"""The most of a cache that a unit on probation may take."""
_PROBATION_BOOST = 8
"""It displaces nothing that is worth this many times as much."""
_STALE_SHARE = 0.33
"""A ranking is stale once this share of the cache has been replaced."""


class EvictionQueue:
    """Ranking takes a pass over the site's replicas, so it is done only when room is wanted, and
    then stands until `expire`. A replica that gains in utility meanwhile is spared."""

    def __init__(
        self, site: int, capacity: float, model: UtilityModel, all: list["EvictionQueue"]
    ) -> None:
        self.site = site
        self.capacity = capacity
        self.spared: set[str] = set()
        self.expired_at = 0
        self.evicted = 0.0
        """The bytes that admissions have pushed out, ever."""
        self.ranking_stale = False
        """Whether so much has been replaced that the ranking should expire early."""
        self._stale_at = _STALE_SHARE * capacity
        self._model = model
        self._all = all
        self._heap: Ranking | None = None

    @property
    def ranked(self) -> bool:
        return self._heap is not None

    def expire(self) -> None:
        self._heap, self.ranking_stale = None, False
        self._stale_at = self.evicted + _STALE_SHARE * self.capacity
        self.expired_at = self._model.forecast.clock
        self.spared.clear()

    def admission_threshold(self, caches: Caches, size: float) -> float:
        """The utility that a unit of this size has to beat."""
        if caches.state.used[self.site] + size <= self.capacity:
            return 0.0
        if size > self.capacity:
            return math.inf
        heap = self._heap
        if heap is None:
            heap = self._heap = self._model.ranking(caches, self.site)
        while heap:
            utility, unit = heap[0]
            if unit not in self.spared:
                return utility
            heappop(heap)
        self.ranking_stale = True
        return math.inf

    def admit(self, caches: Caches, unit: str, size: float, utility: float) -> bool:
        """Keep a unit that has just beaten the threshold, if it also beats all that must go."""
        site, heap = self.site, self._heap
        if heap is None:
            self.spared.add(unit)
        else:
            excess = caches.state.used[site] + size - self.capacity
            if excess > 0:
                if caches.state.contents[site][heap[0][1]] >= excess:
                    self._evict(caches, heappop(heap)[1])
                elif not self._make_room(caches, heap, size, excess, utility):
                    return False
            heappush(heap, (utility, unit))
        caches.keep(site, unit, size)
        return True

    def admit_on_probation(self, caches: Caches, unit: str, size: float, utility: float) -> bool:
        """Keep a unit that falls short of the threshold, as the next to go. Repeats often come
        within a few requests, which is sooner than the forecast can see."""
        heap = self._heap
        if heap is None or size > _PROBATION_SHARE * self.capacity:
            return False
        excess = caches.state.used[self.site] + size - self.capacity
        if not self._make_room(caches, heap, size, excess, utility * _PROBATION_BOOST):
            return False
        heappush(heap, (utility, unit))
        caches.keep(self.site, unit, size)
        return True

    def _make_room(
        self, caches: Caches, heap: Ranking, size: float, excess: float, utility: float
    ) -> bool:
        contents = caches.state.contents[self.site]
        victims, gain = [], utility * size
        while excess > 0 and gain > 0 and self.admission_threshold(caches, size) < utility:
            victims.append(victim := heappop(heap))
            excess -= contents[victim[1]]
            gain -= contents[victim[1]] * victim[0]
        enough = excess <= 0 < gain
        for victim in victims:
            if enough:
                self._evict(caches, victim[1])
            else:
                heappush(heap, victim)
        return enough

    def _evict(self, caches: Caches, unit: str) -> None:
        self.evicted += caches.state.contents[self.site][unit]
        if self.evicted > self._stale_at:
            self.ranking_stale = True
        caches.drop(self.site, unit)
        if unit in caches.state.masks:
            for holder in sites_in(caches.state.masks[unit]):
                self._all[holder].spared.add(unit)
