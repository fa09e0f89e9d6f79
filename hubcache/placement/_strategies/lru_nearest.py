"""The best classic policy: LRU, with each miss sent to the nearest holder."""

from collections.abc import Collection

from hubcache.placement._strategies.lru import Lru
from hubcache.placement._strategy import Strategy


class LruNearest(Lru):
    """Stores as `lru` does, and steers as every other strategy does."""

    def source(self, site: int, holders: Collection[int]) -> int | None:
        return Strategy.source(self, site, holders)


STRATEGY = LruNearest
