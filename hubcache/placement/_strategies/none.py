"""The baseline with no caching."""

from hubcache.placement._caches import Caches
from hubcache.placement._model import Network
from hubcache.placement._strategy import Strategy


class NoCaching(Strategy):
    """Nothing is stored or shared, so every fetch crosses the backhaul."""

    keeps_passing = False
    merges_misses = False

    def resync(self, caches: Caches, network: Network) -> None:
        super().resync(caches, network)
        for site in range(len(network.capacity)):
            for unit in list(caches.contents(site)):
                caches.drop(site, unit)


STRATEGY = NoCaching
