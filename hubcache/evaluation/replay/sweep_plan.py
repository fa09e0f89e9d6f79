"""From what a user asks to compare, to the runs of a sweep."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hubcache._errors import InputError
from hubcache._units import parse_size
from hubcache.evaluation.replay.options import option_keys, share_options
from hubcache.evaluation.replay.sweep import BOUND, REPLAY_ONLY, Run
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.rows import Request
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, create_strategy
from hubcache.placement._choice import StrategyChoice
from hubcache.placement._registry import is_known, unknown_strategy
from hubcache.topologies import Cluster

USUAL_STRATEGIES = ("none", "lru", "lru-nearest", "adaptive", BOUND)


@dataclass(frozen=True)
class Naming:
    """What errors call each setting."""

    strategies: str
    options: str
    cache: str
    hub_cache: str


FLAGS = Naming("--strategy", "--option", "--cache", "--hub-cache")
FILE_KEYS = Naming("strategies", "options", "cache", "hub_cache")


@dataclass(frozen=True)
class Comparison:
    """The strategies and seeds that are to be compared on some demand."""

    cluster: Cluster
    requests: Iterable[Request]
    strategies: Sequence[str | StrategyChoice] = USUAL_STRATEGIES
    options: Mapping[str, Any] = field(default_factory=dict)
    """Each goes to all the strategies that have it, or as `LABEL.KEY` to one."""
    own_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By strategy, from the cluster or scenario file. `options` override them."""
    cache: str | None = None
    """A size for every site, or a percentage of the catalogue. Default: the cluster's own."""
    hub_cache: str | None = None
    seeds: Sequence[int] = (1,)
    replan_s: float | None = None
    naming: Naming = FLAGS
    catalogues: dict[object, float] = field(default_factory=dict)
    """The sizes of catalogues, for comparisons that share their demand to share."""

    def runs(self) -> list[Run]:
        """Raises InputError now for what would stop a run later."""
        size = None if self.cache is None else self._size(self.naming.cache, self.cache)
        cluster, runs = self._resized(size), []
        for choice in self._choices:
            name = choice.name
            if name not in REPLAY_ONLY:
                create_strategy(name, Network.of(cluster), self._options_of(choice, 0))
            for seed in self.seeds if self.depends_on_seed else self.seeds[:1]:
                given = (self._seeded(seed), name, self._options_of(choice, seed), self.replan_s)
                runs.append(Run(cluster, *given, seed, self.cache, size, label=choice.label))
        return runs

    @cached_property
    def depends_on_seed(self) -> bool:
        return (
            isinstance(self.requests, Workload)
            or (isinstance(self.requests, Trace) and self.requests.is_spread)
            or any(self._options_of(c, 0) != self._options_of(c, 1) for c in self._choices)
        )

    @property
    def catalogue_size(self) -> float:
        """The sizes of all the videos that are asked for, summed."""
        requests = self._seeded(self.seeds[0])
        key = requests if isinstance(requests, Trace | Workload) else object()
        if key not in self.catalogues:
            self.catalogues[key] = math.fsum({video: size for *_, video, size in requests}.values())
        return self.catalogues[key]

    @cached_property
    def _choices(self) -> list[StrategyChoice]:
        choices: dict[str, StrategyChoice] = {}
        for choice in map(StrategyChoice.of, self.strategies):
            if not (choice.name in REPLAY_ONLY or is_known(choice.name)):
                raise InputError(
                    f"{self.naming.strategies}: {unknown_strategy(choice.name, *REPLAY_ONLY)}"
                )
            if choices.setdefault(choice.label, choice) != choice:
                raise InputError(
                    f"{self.naming.strategies}: two are called {choice.label!r}; label them apart"
                )
            if choice.name in REPLAY_ONLY and choice.options:
                raise InputError(f"{self.naming.strategies}: {choice.name} has no options")
        return list(choices.values())

    @cached_property
    def _shared_options(self) -> dict[str, dict[str, Any]]:
        return share_options(self.options, self._choices, self.naming.options)

    def _options_of(self, choice: StrategyChoice, seed: int) -> dict[str, Any]:
        return {
            **({"seed": seed} if "seed" in option_keys(choice) else {}),
            **self.own_options.get(choice.name, {}),
            **choice.options,
            **self._shared_options[choice.label],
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
            sizes[cluster.hub] = (
                None if unlimited else self._size(self.naming.hub_cache, self.hub_cache)
            )
        sites = tuple(
            site.model_copy(update={"cache": sizes.get(site.name, site.cache)})
            for site in cluster.sites
        )
        return cluster.model_copy(update={"sites": sites})
