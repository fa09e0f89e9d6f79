"""From what a user asks to compare, to the runs of a sweep."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._units import parse_size
from hubcache.evaluation.replay.sweep import BOUND, REPLAY_ONLY, Run
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.rows import Request
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, create_strategy, strategy_names
from hubcache.placement._registry import strategy_type
from hubcache.topologies import Cluster

USUAL_STRATEGIES = ("none", "lru", "lru-nearest", "adaptive", BOUND)


@dataclass(frozen=True)
class Comparison:
    """The strategies, cache sizes and seeds that are to be compared on some demand."""

    cluster: Cluster
    requests: Iterable[Request]
    strategies: Sequence[str] = USUAL_STRATEGIES
    options: Mapping[str, Any] = field(default_factory=dict)
    """Each goes to all the strategies that have it."""
    own_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By strategy, from the cluster or scenario file. `options` override them."""
    caches: Sequence[str] = ()
    """Sizes for every site, or percentages of the catalogue. Default: the cluster's own."""
    hub_cache: str | None = None
    seeds: Sequence[int] = (1,)
    replan_s: float | None = None

    def runs(self) -> list[Run]:
        """Raises InputError now for what would stop a run later."""
        names = list(dict.fromkeys(self.strategies))
        self._check(names)
        runs = []
        for cache in dict.fromkeys(self.caches) or [None]:
            size = None if cache is None else self._size("--cache", cache)
            cluster = self._resized(size)
            for name in names:
                if name not in REPLAY_ONLY:
                    create_strategy(name, Network.of(cluster), self._options_of(name, 0))
                for seed in self.seeds if self.depends_on_seed else self.seeds[:1]:
                    requests, options = self._seeded(seed), self._options_of(name, seed)
                    runs.append(
                        Run(cluster, requests, name, options, self.replan_s, seed, cache, size)
                    )
        return runs

    @cached_property
    def depends_on_seed(self) -> bool:
        return (
            isinstance(self.requests, Workload)
            or (isinstance(self.requests, Trace) and self.requests.is_spread)
            or any(self._options_of(n, 0) != self._options_of(n, 1) for n in self.strategies)
        )

    @cached_property
    def catalogue_size(self) -> float:
        """The sizes of all the videos that are asked for, summed."""
        return math.fsum(
            {video: size for _, _, video, size in self._seeded(self.seeds[0])}.values()
        )

    def _check(self, names: Sequence[str]) -> None:
        known = [*strategy_names(), *REPLAY_ONLY]
        for name in names:
            if name not in known:
                raise InputError(
                    f"--strategy: unknown strategy {name!r}; choose from {', '.join(known)}"
                )
        taken = [key for name in names for key in _fields(name)]
        for key in self.options:
            if key not in taken:
                raise InputError(
                    f"--option: {key!r} is not an option of {' or '.join(names)}"
                    f"{suggestion(key, taken)}"
                )

    def _options_of(self, name: str, seed: int) -> dict[str, Any]:
        fields = _fields(name)
        given = {key: value for key, value in self.options.items() if key in fields}
        return {
            **({"seed": seed} if "seed" in fields else {}),
            **self.own_options.get(name, {}),
            **given,
        }

    def _seeded(self, seed: int) -> Iterable[Request]:
        if isinstance(self.requests, Trace | Workload):
            return replace(self.requests, seed=seed)
        return self.requests

    def _size(self, flag: str, text: str) -> float:
        try:
            if text.strip().endswith("%"):
                percent = parse_size(text.strip()[:-1])
            else:
                return parse_size(text)
        except ValueError as error:
            raise InputError(f"{flag}: {error}; a share of the catalogue is written 1%") from None
        return percent * self.catalogue_size / 100

    def _resized(self, size: float | None) -> Cluster:
        cluster = self.cluster
        sizes: dict[str, float | None] = {}
        if size is not None:
            sizes = {site.name: size for site in cluster.sites if site.has_edge}
        if self.hub_cache is not None:
            unlimited = self.hub_cache.strip().lower() == "unlimited"
            sizes[cluster.hub] = None if unlimited else self._size("--hub-cache", self.hub_cache)
        sites = tuple(
            site.model_copy(update={"cache": sizes.get(site.name, site.cache)})
            for site in cluster.sites
        )
        return cluster.model_copy(update={"sites": sites})


def _fields(name: str) -> list[str]:
    return [] if name in REPLAY_ONLY else list(strategy_type(name).options_type.model_fields)
