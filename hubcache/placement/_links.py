"""The links as numbers, and what their capacity is worth at a given load.

A link's price is its marginal delay: what one more segment costs everyone who shares the link. At
utilisation u that is the delay plus the segment's sending time times 1 / (1 - u)^2 (Gallager, IEEE
Trans. Commun. 1977). An idle link's price is therefore its weight. Past `_KNEE` the curve goes on
as a power, so that links which are asked for more than they carry can still be told apart.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hubcache.placement._model import Floats, Network
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._paths import Weights, configured_weights

_KNEE = 0.9
_POWER = 2 * _KNEE / (1 - _KNEE)
"""The curve has no kink with this."""
_MOST_UTILISATION = 8.0
_HOP_MS = 1e-4
"""Added to each link on a path, so that ties go to fewer hops and no cycle is free."""

Ends = tuple[str | None, str]
"""A sender and a receiver. A backhaul's sender is None."""


@dataclass(frozen=True, slots=True)
class LinkLoad:
    """One direction of a radio link, or a backhaul, as it is now."""

    load_mbps: float
    capacity_mbps: float
    """Infinite where it is not known."""
    utilisation: float
    """The share of its airtime that is asked for, with that of the links which share its radio."""
    price_ms: float
    """What a segment over it costs: its weight when idle, and far more as it fills."""


class Links:
    """Each direction of each radio link, and then each backhaul as a link from the core.

    Nodes are the sites' numbers, and `core` comes after them. Links that take turns on the air are
    one channel, and every other link is a channel of its own.
    """

    def __init__(
        self,
        cluster: Cluster,
        weights: Weights | None = None,
        rates_mbps: Mapping[Ends, float | None] | None = None,
    ) -> None:
        """`weights` has the links that work, and `rates_mbps` those that are not as configured."""
        number = {site.name: index for index, site in enumerate(cluster.sites)}
        self.core = len(number)
        weight_of: dict[Ends, float] = {}
        rate_of: dict[Ends, float | None] = {}
        working = configured_weights(cluster) if weights is None else weights
        for sender, receiver, link in cluster.directions():
            weight_of[sender, receiver] = working.get((sender, receiver), math.inf)
            rate_of[sender, receiver] = link.rate_mbps
        self.radio_links = len(weight_of)
        for site in cluster.sites:
            if backhaul := cluster.backhaul_of(site):
                weight_of[None, site.name] = cluster.weight_ms(
                    backhaul.delay_ms, backhaul.rate_mbps
                )
                rate_of[None, site.name] = backhaul.rate_mbps
        rate_of.update(rates_mbps or {})
        self.ends = list(weight_of)
        self.senders = [self.core if a is None else number[a] for a, _ in self.ends]
        self.receivers = [number[b] for _, b in self.ends]
        self.index = {
            pair: i for i, pair in enumerate(zip(self.senders, self.receivers, strict=True))
        }
        self.weight_ms = np.array(list(weight_of.values()), dtype=float)
        self.rate_mbps = np.array([rate_of[ends] or math.inf for ends in self.ends], dtype=float)
        radio_of: dict[Ends, str] = {
            way: name for name, ways in cluster.shared_airtime().items() for way in ways
        }
        self.radios = [radio_of.get(ends) for ends in self.ends]
        """The shared radio that each link is on, if any."""
        first: dict[object, int] = {}
        self.channel = np.array(
            [first.setdefault(radio or i, i) for i, radio in enumerate(self.radios)], dtype=np.intp
        )
        """Each link's channel, numbered as the first link on it."""
        self._segment_kbit = cluster.segment_size * 8 / 1000

    def utilisation(self, load_mbps: Floats) -> Floats:
        """That of each link's channel."""
        return self.by_channel(load_mbps)[self.channel]

    def by_channel(self, load_mbps: Floats) -> Floats:
        """The utilisation of each channel at its first link, and 0 at its others."""
        airtime = np.bincount(self.channel, load_mbps / self.rate_mbps, len(self.ends))
        return airtime.astype(float, copy=False)

    def price_ms(self, load_mbps: Floats) -> Floats:
        busy = np.minimum(self.utilisation(load_mbps), _MOST_UTILISATION)
        slope = np.maximum(busy / _KNEE, 1) ** _POWER / (1 - np.minimum(busy, _KNEE)) ** 2
        price: Floats = self.weight_ms + self._segment_kbit / self.rate_mbps * (slope - 1)
        return price

    def queueing_cost(self, utilisation: Floats) -> float:
        """The total of which a price, less the weight, is the derivative. Takes `by_channel`."""
        busy = np.maximum(utilisation, 0)
        past = (np.maximum(busy / _KNEE, 1) ** (_POWER + 1) - 1) * _KNEE / (_POWER + 1)
        cost = 1 / (1 - np.minimum(busy, _KNEE)) - 1 + past / (1 - _KNEE) ** 2 - busy
        return float(cost.sum()) * self._segment_kbit

    def loads(self, load_mbps: Floats) -> dict[Ends, LinkLoad]:
        columns = (load_mbps, self.rate_mbps, self.utilisation(load_mbps), self.price_ms(load_mbps))
        return dict(zip(self.ends, map(LinkLoad, *(c.tolist() for c in columns)), strict=True))

    def priced(self, idle: Network, price_ms: Floats) -> Network:
        """The network with these prices in place of the links' weights."""
        backhaul_ms = np.full(self.core, math.inf)
        backhaul_ms[self.receivers[self.radio_links :]] = price_ms[self.radio_links :]
        distance_ms = np.ascontiguousarray(self.paths(price_ms)[0][:-1, :-1].T)
        return replace(idle, distance_ms=distance_ms, backhaul_ms=backhaul_ms, idle=idle)

    def paths(self, price_ms: Floats) -> tuple[Floats, NDArray[np.int32]]:
        """[target, node] is the least price from a node to a target, and the node's next hop."""
        from scipy.sparse import csr_array  # slow to import, and only busy links need it
        from scipy.sparse.csgraph import dijkstra

        up = np.isfinite(price_ms)
        backward = (np.array(self.receivers)[up], np.array(self.senders)[up])
        graph = csr_array((price_ms[up] + _HOP_MS, backward), shape=(self.core + 1,) * 2)
        cost_ms, following = dijkstra(graph, return_predecessors=True)
        return cost_ms, following
