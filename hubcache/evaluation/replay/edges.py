"""The edges of a replay: what they really hold while they follow a strategy's orders."""

from collections import OrderedDict

from hubcache._errors import HubcacheError
from hubcache.evaluation.replay.routes import Route, Routes
from hubcache.placement._caches import Caches, Step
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
        self.filled = self.dropped = 0
        self.spare_hits = 0
        """The requests that a spare copy served. Fills are not requests."""
        self._keeps_passing = strategy.keeps_passing
        self._hub_bit = 1 << strategy.network.hub
        self._capacity: list[float] = strategy.network.capacity.tolist()
        self._most = [capacity * (1 + 1e-9) for capacity in self._capacity]
        self._names = [site.name for site in strategy.network.cluster.sites]
        self._caches = caches
        self._used, self._changes = caches.state.used, caches.state.changes
        self._routes = routes
        self._spare: list[OrderedDict[str, float]] = [OrderedDict() for _ in self._capacity]
        self._spare_bytes = [0.0] * len(self._capacity)

    def route(self, site: int, unit: str, size: float, planned: int, fill: bool = False) -> Route:
        """The way that a fetch takes, where `planned` is the mask of the unit's replicas."""
        spare = self.spare_masks.get(unit, 0)
        ready = planned & ~self.awaited.get(unit, 0) | spare & (1 << site | self._hub_bit)
        route = self._routes.find(site, ready, unit, size)
        if spare >> route.server & 1:
            self._spare[route.server].move_to_end(unit)
            self.spare_hits += not fill
            return self._routes.at_gateway(route, site)
        return route

    def passed(self, site: int, unit: str, size: float, route: Route) -> None:
        """The unit's bytes have taken `route` to `site`."""
        if unit in self.awaited:
            self._arrived(unit, route.passes)
        if self._keeps_passing:
            # Caches are mostly full, so the room is checked before a call is paid for.
            if size <= self._capacity[site] - self._used[site]:
                self._keep_spare(site, unit, size)
            server = route.server
            if route.kind == "origin" and size <= self._capacity[server] - self._used[server]:
                self._keep_spare(server, unit, size)

    def follow(self, passing: str, passes: int) -> None:
        """Carry out the changes, while the unit `passing` goes through the edges in `passes`."""
        changes, awaited = self._changes, self.awaited
        fills, released = [], []
        for change in changes:
            action, site, unit, _ = change
            if action == "drop":
                self.dropped += 1
                if awaited and awaited.get(unit, 0) >> site & 1:
                    self._arrived(unit, 1 << site)
                else:
                    released.append(change)
                continue
            if self._used[site] > self._most[site]:
                self.check_room()
            if action == "fill":
                self.filled += 1
            if unit in self._spare[site]:
                self._drop_spare(site, unit)
            elif not (unit == passing and passes >> site & 1):
                awaited[unit] = awaited.get(unit, 0) | 1 << site
                if action == "fill":
                    fills.append(change)
        if awaited:
            self._fill(fills, released)
        if self._keeps_passing:
            for _, site, unit, size in released:
                if size <= self._capacity[site] - self._used[site]:
                    self._keep_spare(site, unit, size)
            if self.spare_masks:
                for _, site, _, _ in changes:
                    self._trim(site)
        changes.clear()

    def check_room(self) -> None:
        """Fail the run if the strategy has put more in a cache than it holds."""
        for name, used, most in zip(self._names, self._used, self._most, strict=True):
            if used > most:
                raise HubcacheError(
                    f"the strategy overfills the cache of {name}: {used:g} in room for {most:g}"
                )

    @property
    def kept(self) -> int:
        """Every replica that there is or was has been either kept or filled."""
        return sum(map(len, self._caches.state.contents)) + self.dropped - self.filled

    def _fill(self, fills: list[Step], released: list[Step]) -> None:
        """The controller makes before it breaks, so a replica on its way out is still a source."""
        leaving: dict[str, int] = {}
        for _, site, unit, _ in released:
            leaving[unit] = leaving.get(unit, 0) | 1 << site
            if unit in self.awaited:  # dropped and taken back in one step, so it never left
                self._arrived(unit, 1 << site)
        for _, site, unit, size in fills:
            if self.awaited.get(unit, 0) >> site & 1:
                planned = self._caches.state.masks[unit] | leaving.get(unit, 0)
                route = self.route(site, unit, size, planned, fill=True)
                route.fill_bytes += size
                self.passed(site, unit, size, route)

    def _arrived(self, unit: str, sites: int) -> None:
        if still := self.awaited.pop(unit) & ~sites:
            self.awaited[unit] = still

    def _keep_spare(self, site: int, unit: str, size: float) -> None:
        """The site has room for it."""
        if unit not in self._caches.state.contents[site] and unit not in self._spare[site]:
            self._spare[site][unit] = size
            self._spare_bytes[site] += size
            self.spare_masks[unit] = self.spare_masks.get(unit, 0) | 1 << site
            self._trim(site)

    def _trim(self, site: int) -> None:
        spare = self._spare[site]
        while spare and self._spare_bytes[site] > self._capacity[site] - self._used[site]:
            self._drop_spare(site, next(iter(spare)))

    def _drop_spare(self, site: int, unit: str) -> None:
        size = self._spare[site].pop(unit)
        self._spare_bytes[site] = self._spare_bytes[site] - size if self._spare[site] else 0.0
        if others := self.spare_masks.pop(unit) ^ 1 << site:
            self.spare_masks[unit] = others
