"""The interface of a strategy."""

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from hubcache._documents import Document
from hubcache.placement._caches import Caches
from hubcache.placement._links import Ends, LinkLoad
from hubcache.placement._model import Network, Problem, Solution


class Options(Document):
    """A strategy's settings. Subclass it and add fields with defaults."""

    # Left out of dumps, which a strategy may hand to code that knows only its own options.
    keep_passing: bool | None = Field(default=None, exclude=True)
    """False leaves only what the strategy itself placed. Default: its `keeps_passing`."""


class Strategy:
    """Decides what each site holds and where each fetch goes.

    A planning strategy overrides `place`, and a reactive one overrides `observe`. The same object
    serves `solve`, `replay` and the live controller. It does no I/O and reads the time only from
    its arguments. `source` and `gateways` may run while another method does, so they only read.
    """

    options_type: ClassVar[type[Options]] = Options
    keeps_passing: ClassVar[bool] = True
    """Whether room that the strategy leaves free keeps what passes by, and takes prefetches.
    The option `keep_passing` overrides it for one object."""
    merges_misses: ClassVar[bool] = True
    """Whether viewers who miss on the same bytes at the same moment share one fetch."""
    follows_load: bool = False
    """Whether the network's distances are prices while links are busy, and traffic is split."""
    link_loads: Mapping[Ends, LinkLoad] = MappingProxyType({})
    """The latest, by the names of sender and receiver. A backhaul's sender is None."""

    def __init__(self, network: Network, options: Any) -> None:
        """`options` is an `options_type`. Raise InputError if the cluster does not suit."""
        self.network = network
        self.options = options
        follow_keep_passing(self, options)

    def place(self, problem: Problem) -> Solution | None:
        """Where every video should be, or None to leave the caches as they are."""
        return None

    def observe(self, caches: Caches, now: float, site: int, unit: str, size: float) -> None:
        """A user at `site` asks for `unit`. `caches` is as the request finds it."""

    def resync(self, caches: Caches, network: Network) -> None:
        """The links, the capacities or the caches changed other than through this strategy."""
        self.network = network

    def source(self, site: int, holders: Collection[int]) -> int | None:
        """The holder that a miss at `site` goes to, or None for the site's gateways.

        `holders` leaves out `site` itself. By default it is the nearest, unless the origin is.
        """
        distance = self.network.distance_ms[:, site]
        nearest = min(holders, key=lambda holder: (distance[holder], holder), default=None)
        if nearest is None or distance[nearest] >= (distance + self.network.backhaul_ms).min():
            return None
        return nearest

    def gateways(self, site: int) -> Sequence[tuple[int, float]]:
        """The sites with a backhaul that take the other misses of `site`, each with its share."""
        cost = self.network.distance_ms[:, site] + self.network.backhaul_ms
        return [(int(cost.argmin()) if np.isfinite(cost.min()) else self.network.hub, 1.0)]


def follow_keep_passing(strategy: Strategy, options: object) -> None:
    if isinstance(options, Options) and "keep_passing" in options.model_fields_set:
        vars(strategy).update(keeps_passing=options.keep_passing, _alone=not options.keep_passing)


def runs_alone(strategy: Strategy) -> bool:
    """Whether it was given `keep_passing: false`, and so is to have its plan and nothing else."""
    return bool(vars(strategy).get("_alone"))
