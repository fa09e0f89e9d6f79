"""Classic policies that only a replay can run, as they cache at sites that a fetch crosses."""

import bisect
import itertools
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterable

from hubcache.evaluation.replay.engine import Figures, figures_of
from hubcache.evaluation.replay.routes import Route, Routes
from hubcache.evaluation.replay.traffic import Meter
from hubcache.evaluation.traces.rows import Request
from hubcache.placement import Network, Options, Strategy


class _LruSites:
    """An LRU cache at each site. A subclass says which of them a request tries."""

    def __init__(self, network: Network) -> None:
        plain = Strategy(network, Options())
        self._routes = Routes(plain)
        self._capacity: list[float] = network.capacity.tolist()
        self._contents: list[OrderedDict[str, float]] = [OrderedDict() for _ in self._capacity]
        self._used = [0.0] * len(self._capacity)
        self._kept = self._dropped = 0
        self._paths = []
        """For each site, the sites from it to its gateway."""
        for site in range(len(self._capacity)):
            route = self._routes.between(plain.gateways(site)[0][0], site)
            self._paths.append([site, *(self._routes.links.senders[k] for k in route.links[::-1])])

    def replay(self, requests: Iterable[Request]) -> Figures:
        meter = Meter(self._routes)
        for _, site, unit, size in itertools.chain.from_iterable(meter.batches(requests)):
            edge = self._routes.serving[site]
            route = self._serve(edge, unit, size)
            if edge != site:
                route = self._routes.onward(route, site)
            route.requests += 1
            route.requested_bytes += size
        routes = list(self._routes.taken.values())
        return figures_of(routes, meter.traffic(), self._kept, 0, self._dropped)

    def _serve(self, site: int, unit: str, size: float) -> Route:
        raise NotImplementedError

    def _hits(self, site: int, unit: str, size: float) -> bool:
        """Look in a cache, which keeps the unit if it lacks it."""
        contents = self._contents[site]
        if unit in contents:
            contents.move_to_end(unit)
            return True
        if size <= self._capacity[site]:
            while contents and self._used[site] + size > self._capacity[site]:
                self._used[site] -= contents.popitem(last=False)[1]
                self._dropped += 1
            contents[unit] = size
            self._used[site] += size
            self._kept += 1
        return False


class _OnPath(_LruSites):
    """A request tries each site on the way to the gateway, and all those before the hit keep it."""

    def _serve(self, site: int, unit: str, size: float) -> Route:
        for server in self._paths[site]:
            if self._hits(server, unit, size):
                return self._routes.between(server, site)
        return self._routes.between(server, site, from_origin=True)


class _Hashing(_LruSites):
    """Each branch from a gateway is one cache: a title's hash picks its site, by their sizes."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        branches: dict[tuple[int, ...], list[int]] = {}
        for site, path in enumerate(self._paths):
            if self._capacity[site] or len(path) == 1:
                branches.setdefault(tuple(path[-2:]), []).append(site)
        self._members = [branches.get(tuple(path[-2:]), [path[-1]]) for path in self._paths]
        self._limits = [
            list(itertools.accumulate(min(self._capacity[m], 1e18) for m in members))
            for members in self._members
        ]

    def _serve(self, site: int, unit: str, size: float) -> Route:
        limits, gateway = self._limits[site], self._paths[site][-1]
        point = zlib.crc32(unit.encode(errors="replace")) / 2**32 * limits[-1]
        keeper = self._members[site][bisect.bisect_left(limits, point)]
        if keeper != gateway and self._hits(keeper, unit, size):
            return self._routes.between(keeper, site)
        return self._routes.through(gateway, keeper, site, not self._hits(gateway, unit, size))


BASELINES: dict[str, Callable[[Network, Iterable[Request]], Figures]] = {
    "lru-on-path": lambda network, requests: _OnPath(network).replay(requests),
    "hashing": lambda network, requests: _Hashing(network).replay(requests),
}
