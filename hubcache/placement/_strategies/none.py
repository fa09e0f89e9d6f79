"""The baseline with no caching."""

from hubcache.placement._strategy import Strategy


class NoCaching(Strategy):
    """Nothing is stored anywhere, so every fetch crosses the backhaul."""

    keeps_passing = False


STRATEGY = NoCaching
