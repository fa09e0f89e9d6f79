"""What a strategy is given, and what it gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._paths import Weights, configured_weights, distances_ms

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Network:
    """The cluster as numbers. Sites are numbered in the order of `cluster.sites`."""

    cluster: Cluster
    hub: int
    distance_ms: Floats
    """[r, s] is the weight of the best path from r to s, or infinity where there is none."""
    capacity: Floats
    """The room to plan with: infinite for an unlimited cache, and 0 while an edge is down."""
    backhaul_ms: Floats
    """The weight of each site's own link to the core, or infinity where it has none."""
    alive: Flags = field(default_factory=lambda: np.ones(0, dtype=bool))
    """Whether each site's edge is running. Left out, all are."""
    idle: "Network | None" = None
    """Where the distances are prices under load: the same network with its links idle."""

    def __post_init__(self) -> None:
        if len(self.alive) != len(self.capacity):
            object.__setattr__(self, "alive", np.ones(len(self.capacity), dtype=bool))

    @classmethod
    def of(cls, cluster: Cluster, weights: Weights | None = None) -> Self:
        """`weights` gives milliseconds by (sender, receiver), in place of the configured links."""
        names = [site.name for site in cluster.sites]
        backhauls = [cluster.backhaul_of(site) for site in cluster.sites]
        return cls(
            cluster=cluster,
            hub=names.index(cluster.hub),
            distance_ms=distances_ms(
                names, configured_weights(cluster) if weights is None else weights
            ),
            capacity=np.array([cluster.capacity_of(site) for site in cluster.sites], dtype=float),
            backhaul_ms=np.array(
                [cluster.weight_ms(b.delay_ms, b.rate_mbps) if b else math.inf for b in backhauls]
            ),
            alive=np.array([site.has_edge for site in cluster.sites]),
        )

    @property
    def miss_ms(self) -> Floats:
        """What each site pays for a video that no cache holds. Infinite without a backhaul."""
        cheapest: Floats = (self.distance_ms + self.backhaul_ms[:, None]).min(axis=0)
        return cheapest


def serving_edge(network: Network, site: int) -> int:
    """As in the controller: the site's own, or else the nearest, with ties going by name."""
    sites = network.cluster.sites
    if sites[site].has_edge:
        return site
    edges = (number for number, other in enumerate(sites) if other.has_edge)
    return min(edges, key=lambda edge: (network.distance_ms[edge, site], sites[edge].name))


def through_edges(network: Network) -> Network:
    """For demand counted at the viewers' sites: one with no edge is reached by way of another's."""
    distance_ms = network.distance_ms.copy()
    for site in range(len(distance_ms)):
        if (edge := serving_edge(network, site)) != site:
            distance_ms[:, site] = network.distance_ms[:, edge] + network.distance_ms[edge, site]
    return replace(network, distance_ms=distance_ms)


@dataclass(frozen=True, eq=False)
class Problem:
    """Demand to place. Live, its videos are units, and they change from one call to the next."""

    network: Network
    videos: Sequence[str]
    size: Floats
    demand: Floats
    """[s, v] is how much site s wants video v: users, or recent requests."""
    current: Flags | None = None
    """[r, v] is set where r already holds v."""
    time_limit_s: float = 60.0
    live: bool = False
    """A running cluster is waiting, so a quick good answer beats a proven one."""

    @classmethod
    def of(cls, cluster: Cluster, time_limit_s: float = 60.0) -> Self:
        """The problem that a cluster file's `videos` and `requests` state."""
        row = {site.name: index for index, site in enumerate(cluster.sites)}
        column = {video.name: index for index, video in enumerate(cluster.videos)}
        demand = np.zeros((len(row), len(column)))
        for request in cluster.requests:
            demand[row[request.site], column[request.video]] += request.count
        size = np.array([video.size for video in cluster.videos], dtype=float)
        network = through_edges(Network.of(cluster))
        return cls(network, list(column), size, demand, time_limit_s=time_limit_s)

    def with_request(
        self, site: str, video: str, count: float = 1, size: float | None = None
    ) -> Self:
        """The problem after `count` more users at `site` want `video`. A new one needs a `size`."""
        row = self._row(site)
        if not (math.isfinite(count) and count >= 0):
            raise InputError(f"count: should be 0 or more, got {count!r}")
        if video in self.videos:
            demand = self.demand.astype(float)
            demand[row, self.videos.index(video)] += count
            return replace(self, demand=demand)
        if size is None or not 0 < size < math.inf:
            raise InputError(f"the video {video!r} is new, so it needs a size above 0")
        one_more = ((0, 0), (0, 1))
        demand = np.pad(self.demand.astype(float), one_more)
        demand[row, -1] = count
        return replace(
            self,
            videos=[*self.videos, video],
            size=np.append(self.size, size),
            demand=demand,
            current=None if self.current is None else np.pad(self.current, one_more),
        )

    def without_request(self, site: str, video: str, count: float = 1) -> Self:
        """The problem after `count` users at `site` stop wanting `video`."""
        if video not in self.videos:
            raise InputError(f"unknown video {video!r}{suggestion(video, self.videos)}")
        at = self._row(site), self.videos.index(video)
        demand = self.demand.astype(float)
        if not 0 <= count <= demand[at] * (1 + 1e-9):
            raise InputError(
                f"cannot take {count:g} from a demand of {demand[at]:g} for {video!r} at {site!r}"
            )
        demand[at] = max(demand[at] - count, 0.0)
        return replace(self, demand=demand)

    def _row(self, site: str) -> int:
        names = [each.name for each in self.network.cluster.sites]
        if site not in names:
            raise InputError(f"unknown site {site!r}{suggestion(site, names)}")
        return names.index(site)

    def holders(self, placement: Flags) -> dict[str, list[str]]:
        """The names of the sites that hold each video."""
        names = [site.name for site in self.network.cluster.sites]
        return {
            video: [names[site] for site in np.flatnonzero(held)]
            for video, held in zip(self.videos, placement.T, strict=True)
        }

    def total_delay(self, placement: Flags) -> float:
        """What users feel: each pays its nearest replica's distance, or a miss if that is less."""
        sites, videos = np.nonzero(self.demand)
        delay = self.network.miss_ms[sites]
        for holder in np.flatnonzero(placement.any(axis=1)):
            held = placement[holder, videos]
            delay[held] = np.minimum(delay[held], self.network.distance_ms[holder, sites[held]])
        return float(delay @ self.demand[sites, videos])


@dataclass(frozen=True, eq=False)
class Solution:
    """Where every video should be, and how good that is known to be."""

    placement: Flags
    """[r, v] is set where r should hold v."""
    status: Literal["optimal", "feasible"] = "feasible"
    objective: float | None = None
    """The value that the strategy minimises, where that is not the total delay."""
    gap: float | None = None
    """How far the objective may be above the optimum, as a share of it, where a bound is known."""
    details: dict[str, float] = field(default_factory=dict)
    """Figures that explain the plan, such as a split. They appear in `solve` and in the status."""


def checked_placement(problem: Problem, placement: Flags, network: Network) -> Flags:
    """Raises ValueError for one that the caches of `network` cannot hold."""
    if np.shape(placement) != problem.demand.shape:
        raise ValueError(f"the placement is {np.shape(placement)}, not {problem.demand.shape}")
    placement = np.asarray(placement, dtype=bool)
    overfull = placement @ problem.size > network.capacity * (1 + 1e-9)
    if overfull.any():
        name = network.cluster.sites[int(overfull.argmax())].name
        raise ValueError(f"the placement overfills the cache of {name}")
    return placement
