"""What viewers want now, which the planner, the prefetches and the relays all follow."""

from collections import Counter
from collections.abc import Collection
from typing import TypeVar

from hubcache.controller.content.catalogue import Catalogue
from hubcache.controller.content.planning import PlanningLoop
from hubcache.controller.content.prefetch import Prefetches
from hubcache.controller.content.replicas import Replicas
from hubcache.controller.content.viewers import Viewer

_Key = TypeVar("_Key")


class Wishes:
    """A viewer counts once for each unit that they want. The one they leave becomes history."""

    def __init__(
        self,
        planning: PlanningLoop,
        catalogue: Catalogue,
        replicas: Replicas,
        prefetches: Prefetches,
    ) -> None:
        strategy = planning.planner.strategy
        self._planning = planning
        self._catalogue = catalogue
        self._replicas = replicas
        self._prefetches = prefetches
        self._ahead = strategy.keeps_passing and strategy.network.cluster.caching.prefetch_units > 0
        self._by_site: dict[str, Counter[int]] = {}
        self._steady: Counter[str] = Counter()
        """The viewers of each unit who have no other rendition to switch to."""

    def sites(self, key: str) -> Collection[int]:
        """Where viewers want a unit."""
        return self._by_site.get(key, ())

    def may_all_switch(self, key: str) -> bool:
        """Whether a unit has viewers, and each of them may leave it at any segment."""
        return key in self._by_site and key not in self._steady

    def follow(self, now: float, before: Viewer | None, after: Viewer | None) -> None:
        unmoved = before and after and (before.site, before.wanted) == (after.site, after.wanted)
        if unmoved and after and after.span is None:
            return
        old = {(before.site, unit.key): unit for unit in before.wanted} if before else {}
        new = {(after.site, unit.key): unit for unit in after.wanted} if after else {}
        planner, submit = self._planning.planner, self._planning.submit
        for site, key in new.keys() - old.keys():
            submit(planner.add_viewer, site, key, new[site, key].size_bytes)
            if key not in self._by_site:
                self._by_site[key] = Counter()
                self._first_or_last(key)
            self._by_site[key][site] += 1
            if after and not after.ladder:
                self._steady[key] += 1
        if after and self._ahead:
            self._prefetches.want(after, (unit for at, unit in new.items() if at not in old))
        if before and (after is None or after.unit.key != before.unit.key):
            size = (self._catalogue.get(before.unit.key) or before.unit).size_bytes
            submit(planner.demand.record, now, before.site, before.unit.key, size)
        for site, key in old.keys() - new.keys():
            submit(planner.remove_viewer, now, site, key)
            _take_one(self._by_site[key], site)
            if before and not before.ladder:
                _take_one(self._steady, key)
            if not self._by_site[key]:
                del self._by_site[key]
                self._prefetches.stop(key)
                self._first_or_last(key)

    def _first_or_last(self, key: str) -> None:
        """A partial replica relays only while someone wants its unit."""
        if self._replicas.relaying:
            self._replicas.changed.add(key)


def _take_one(counts: Counter[_Key], key: _Key) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]
