"""One site's replicas, in the order in which they give way."""

import math
from heapq import heappop, heappush

from hubcache.placement._adaptive.utility import Appraiser, Ranking
from hubcache.placement._caches import Caches, sites_in

_TRIAL_SHARE = 0.25
"""The most of a cache that a unit on trial may take."""
_TRIAL_BOOST = 8
"""It displaces nothing that is worth this many times as much."""
_WEAR = 0.33
"""A ranking is worn once this share of the cache has been replaced."""


class Shelf:
    """Ranking takes a pass over the site's replicas, so it is done only when room is wanted, and
    then stands until `expire`. A replica that gains in worth meanwhile is spared."""

    def __init__(
        self, site: int, capacity: float, appraiser: Appraiser, all: list["Shelf"]
    ) -> None:
        self.site = site
        self.capacity = capacity
        self.spared: set[str] = set()
        self.expired_at = 0
        self.evicted = 0.0
        """The bytes that admissions have pushed out, ever."""
        self.worn = False
        """Whether so much has been replaced that the ranking should expire early."""
        self._worn_at = _WEAR * capacity
        self._appraiser = appraiser
        self._all = all
        self._queue: Ranking | None = None

    @property
    def ranked(self) -> bool:
        return self._queue is not None

    def expire(self) -> None:
        self._queue, self.worn = None, False
        self._worn_at = self.evicted + _WEAR * self.capacity
        self.expired_at = self._appraiser.forecast.clock
        self.spared.clear()

    def bar(self, caches: Caches, size: float) -> float:
        """The worth that a unit of this size has to beat."""
        if caches._used[self.site] + size <= self.capacity:
            return 0.0
        if size > self.capacity:
            return math.inf
        queue = self._queue
        if queue is None:
            queue = self._queue = self._appraiser.ranking(caches, self.site)
        while queue:
            worth, unit = queue[0]
            if unit not in self.spared:
                return worth
            heappop(queue)
        self.worn = True
        return math.inf

    def admit(self, caches: Caches, unit: str, size: float, worth: float) -> bool:
        """Keep a unit that has just beaten `bar`, if it also beats all that has to go for it."""
        site, queue = self.site, self._queue
        if queue is None:
            self.spared.add(unit)
        else:
            excess = caches._used[site] + size - self.capacity
            if excess > 0:
                if caches._contents[site][queue[0][1]] >= excess:
                    self._evict(caches, heappop(queue)[1])
                elif not self._make_room(caches, queue, size, excess, worth):
                    return False
            heappush(queue, (worth, unit))
        caches._add("keep", site, unit, size)
        return True

    def try_out(self, caches: Caches, unit: str, size: float, worth: float) -> bool:
        """Keep a unit that falls short of the bar, as the next to go. Repeats often come within a
        few requests, which is sooner than the forecast can see."""
        queue = self._queue
        if queue is None or size > _TRIAL_SHARE * self.capacity:
            return False
        excess = caches._used[self.site] + size - self.capacity
        if not self._make_room(caches, queue, size, excess, worth * _TRIAL_BOOST):
            return False
        heappush(queue, (worth, unit))
        caches._add("keep", self.site, unit, size)
        return True

    def _make_room(
        self, caches: Caches, queue: Ranking, size: float, excess: float, worth: float
    ) -> bool:
        contents = caches._contents[self.site]
        victims, gain = [], worth * size
        while excess > 0 and gain > 0 and self.bar(caches, size) < worth:
            victims.append(victim := heappop(queue))
            excess -= contents[victim[1]]
            gain -= contents[victim[1]] * victim[0]
        enough = excess <= 0 < gain
        for victim in victims:
            if enough:
                self._evict(caches, victim[1])
            else:
                heappush(queue, victim)
        return enough

    def _evict(self, caches: Caches, unit: str) -> None:
        self.evicted += caches._contents[self.site][unit]
        if self.evicted > self._worn_at:
            self.worn = True
        caches.drop(self.site, unit)
        if unit in caches._masks:
            for holder in sites_in(caches._masks[unit]):
                self._all[holder].spared.add(unit)
