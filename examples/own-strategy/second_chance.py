from collections import Counter

from hubcache.placement import Caches, Network, Options, Strategy


class SecondChance(Strategy):
    """LRU at each site, but a video gets in only once the site has asked for it before."""

    keeps_passing = False

    def __init__(self, network: Network, options: Options) -> None:
        super().__init__(network, options)
        self.asked = Counter()

    def observe(self, caches: Caches, now: float, site: int, unit: str, size: float) -> None:
        self.asked[site, unit] += 1
        room = self.network.capacity[site]
        if site in caches.holders(unit):
            caches.state.contents[site].move_to_end(unit)
        elif self.asked[site, unit] > 1 and size <= room:
            while caches.used(site) + size > room:
                caches.drop(site, next(iter(caches.contents(site))))
            caches.keep(site, unit, size)
