"""The edges of a replay: what they really hold while they follow a strategy's orders."""

from collections import OrderedDict

from hubcache.evaluation._routes import Route, Routes
from hubcache.placement._caches import Action, Caches
from hubcache.placement._strategy import Strategy


class Edges:
    """The plan in `caches`, less the replicas that await their bytes, plus the spare copies.

    As at a live edge, room that the plan leaves free is an LRU cache of what passes by and what
    the plan lets go. Such a copy serves its own site, and at a gateway whoever asks there.
    """

    def __init__(self, strategy: Strategy, caches: Caches, routes: Routes) -> None:
        self.awaited: dict[str, int] = {}
        """By unit, the mask of the sites told to keep it that its bytes have yet to pass."""
        self.spare_masks: dict[str, int] = {}
        self.counts: dict[Action, int] = {"keep": 0, "fill": 0, "drop": 0}
        self._keeps_passing = strategy.keeps_passing
        self._hub_bit = 1 << strategy.network.hub
        self._capacity: list[float] = strategy.network.capacity.tolist()
        self._caches = caches
        self._routes = routes
        self._spare: list[OrderedDict[str, float]] = [OrderedDict() for _ in self._capacity]
        self._spare_bytes = [0.0] * len(self._capacity)

    def route(self, site: int, unit: str, planned: int) -> Route:
        """The way that a fetch takes, where `planned` is the mask of the unit's replicas."""
        spare = self.spare_masks.get(unit, 0)
        ready = planned & ~self.awaited.get(unit, 0) | spare & (1 << site | self._hub_bit)
        route = self._routes.find(site, ready)
        if spare >> route.server & 1:
            self._spare[route.server].move_to_end(unit)
            return self._routes.between(route.server, site)
        return route

    def passed(self, site: int, unit: str, size: float, route: Route) -> None:
        """The unit's bytes have taken `route` to `site`."""
        if unit in self.awaited:
            self._arrived(unit, route.passes)
        if self._keeps_passing:
            self._keep_spare(site, unit, size)
            if route.kind == "origin":
                self._keep_spare(route.server, unit, size)

    def follow(self, passing: str, passes: int) -> None:
        """Carry out the changes, while the unit `passing` goes through the edges in `passes`."""
        caches = self._caches
        fills, released = [], []
        for action, site, unit, size in caches._changes:
            self.counts[action] += 1
            if action == "drop":
                if self.awaited and self.awaited.get(unit, 0) >> site & 1:
                    self._arrived(unit, 1 << site)
                else:
                    released.append((site, unit, size))
            elif unit in self._spare[site]:
                self._drop_spare(site, unit)
            elif not (unit == passing and passes >> site & 1):
                self.awaited[unit] = self.awaited.get(unit, 0) | 1 << site
                if action == "fill":
                    fills.append((site, unit, size))
        if self.awaited:
            self._fill(fills, released)
        if self._keeps_passing:
            for site, unit, size in released:
                self._keep_spare(site, unit, size)
            if self.spare_masks:
                for _, site, _, _ in caches._changes:
                    self._trim(site)
        caches._changes.clear()

    def _fill(
        self, fills: list[tuple[int, str, float]], released: list[tuple[int, str, float]]
    ) -> None:
        """The controller makes before it breaks, so a replica on its way out is still a source."""
        leaving: dict[str, int] = {}
        for site, unit, _ in released:
            leaving[unit] = leaving.get(unit, 0) | 1 << site
            if unit in self.awaited:  # dropped and taken back in one step, so it never left
                self._arrived(unit, 1 << site)
        for site, unit, size in fills:
            if self.awaited.get(unit, 0) >> site & 1:
                route = self.route(site, unit, self._caches._masks[unit] | leaving.get(unit, 0))
                route.fill_bytes += size
                self.passed(site, unit, size, route)

    def _arrived(self, unit: str, sites: int) -> None:
        if still := self.awaited.pop(unit) & ~sites:
            self.awaited[unit] = still

    def _keep_spare(self, site: int, unit: str, size: float) -> None:
        if (
            size <= self._capacity[site] - self._caches._used[site]
            and unit not in self._caches._contents[site]
            and unit not in self._spare[site]
        ):
            self._spare[site][unit] = size
            self._spare_bytes[site] += size
            self.spare_masks[unit] = self.spare_masks.get(unit, 0) | 1 << site
            self._trim(site)

    def _trim(self, site: int) -> None:
        spare = self._spare[site]
        while spare and self._spare_bytes[site] > self._capacity[site] - self._caches._used[site]:
            self._drop_spare(site, next(iter(spare)))

    def _drop_spare(self, site: int, unit: str) -> None:
        size = self._spare[site].pop(unit)
        self._spare_bytes[site] = self._spare_bytes[site] - size if self._spare[site] else 0.0
        if others := self.spare_masks.pop(unit) ^ 1 << site:
            self.spare_masks[unit] = others
