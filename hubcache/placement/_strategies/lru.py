"""The classic baseline: LRU at each site and at the hub, with no help from other sites."""

from collections.abc import Collection
from typing import Any

from hubcache.placement._caches import Caches, sites_in
from hubcache.placement._model import Network
from hubcache.placement._strategy import Strategy

_MAX_REMEMBERED_SERVERS = 4096


class Lru(Strategy):
    """A hit refreshes the copy that served it, the requesting site keeps whatever it fetches, and
    the hub keeps what comes from the origin."""

    keeps_passing = False

    def __init__(self, network: Network, options: Any) -> None:
        super().__init__(network, options)
        self._survey()

    def source(self, site: int, holders: Collection[int]) -> int | None:
        return None

    def observe(self, caches: Caches, now: float, site: int, unit: str, size: float) -> None:
        state = caches.state
        contents = state.contents
        if unit in contents[site]:
            contents[site].move_to_end(unit)
            return
        mask = state.masks.get(unit, 0)
        server = self._servers[site].get(mask)
        if server is None:
            server = self._find_server(site, mask)
        if unit in contents[server]:
            contents[server].move_to_end(unit)
            server = site
        for keeper in (site,) if server == site else (server, site):
            limit = self._capacity[keeper] - size
            if limit >= 0:
                while state.used[keeper] > limit:
                    caches.drop(keeper, next(iter(contents[keeper])))
                caches.keep(keeper, unit, size)

    def resync(self, caches: Caches, network: Network) -> None:
        super().resync(caches, network)
        self._survey()
        for site, capacity in enumerate(self._capacity):
            while caches.used(site) > capacity:
                caches.drop(site, next(iter(caches.contents(site))))

    def _survey(self) -> None:
        self._capacity: list[float] = self.network.capacity.tolist()
        self._servers: list[dict[int, int]] = [{} for _ in self._capacity]

    def _find_server(self, site: int, mask: int) -> int:
        """The holder or the gateway that a miss goes to."""
        server = self.source(site, sites_in(mask))
        if server is None:
            server = self.gateways(site)[0][0]
        known = self._servers[site]
        if len(known) >= _MAX_REMEMBERED_SERVERS:
            known.clear()
        known[mask] = server
        return server


STRATEGY = Lru
