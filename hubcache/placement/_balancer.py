"""Splits traffic over replicas and paths by the links' prices.

If all traffic took the cheapest path, it would swing from one full link to the next. So units are
hashed into lanes, and each site has, for each lane, a tree of paths that lead to it. The tree also
ranks the replicas. A round moves a few lanes to the tree that is cheapest now, and only where that
lowers the total cost even if the loads are off by their noise. The total falls with every move, so
under steady load the moves end. This is flow deviation (Fratta, Gerla and Kleinrock, 1973).
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence, Set
from dataclasses import dataclass

import numpy as np

from hubcache.placement._links import Ends, LinkLoad, Links
from hubcache.placement._load_meter import LoadMeter, Mean
from hubcache.placement._model import Flags, Floats, Network

LANES = 16

_BUSY, _IDLE = 0.2, 0.1
"""Load starts to count when some link's utilisation passes the first, and ends below the second."""
_FULL, _MOST_HIDDEN = 0.85, 3.0
"""A real link that is this busy may be asked for up to this many times what it carries."""
_OVERLOADED = 1.15
_DEMAND_MEMORY, _CAUTION_MEMORY = 4, 8
"""As multiples of the memory of the loads."""
_SAMPLE = 96
_MOVES_PER_ROUND = 4
_LEAST_NOISE, _MOST_NOISE = 0.005, 0.06
"""As shares of a load. A reading that is further off than the second is a change, not noise."""
_MOST_CAUTION = 4.0
_FORGOTTEN = 0.02
_LEAST_SAVING = 0.02
_REPRICE_RATIO = 1.3

_InUse = Callable[[], Set[tuple[int, int]]]


@dataclass(frozen=True, eq=False)
class Tree:
    """The paths from every site, and from the core, to one site."""

    cost_ms: Sequence[float]
    """From each node, at the prices for which the tree was made."""
    link: Sequence[int]
    """The first link from each node, or -1 at the site itself and where there is no path."""

    def source(self, holders: Collection[int]) -> int | None:
        """The best holder, or None where the origin is better."""
        cost_ms = self.cost_ms
        best = min(holders, key=lambda holder: (cost_ms[holder], holder), default=None)
        return best if best is not None and cost_ms[best] < cost_ms[-1] else None


class Balancer:
    """Tell it of each fetch that leaves a site with `note`, and of the loads with `measure`."""

    def __init__(self, network: Network, links: Links, steers: bool, live: bool) -> None:
        """Unless it `steers`, it only works out the loads and the prices. Links that are `live`
        hide what they cannot carry, and have transfers that a move disturbs."""
        sites, count = links.core, len(links.ends)
        self.links = links
        self.trees: list[list[Tree]] | None = None
        """By site and lane. None while the links are idle, and the least weight decides."""
        self.network = network
        """As the strategy should see it: with prices for distances, unless the links are idle."""
        self.moves = 0
        self.plain_hop: Callable[[int, int], int | None] = lambda node, site: None
        """The next node from a node to a site as traffic goes now, where paths tie."""
        self._idle_network = network
        self._steers = steers
        self._live = live
        self._meter = LoadMeter(count, live)
        self._settled_load = Mean(count)
        self._caution = np.ones(sites)
        """Multiplies the noise for a site whose moves have undone each other."""
        self._since_moved = np.zeros(sites)
        self._last_shift = np.zeros((sites, count))
        self._demand = Mean(sites)
        self._bytes = [0.0] * sites
        self._recent: list[deque[tuple[int, float]]] = [deque(maxlen=_SAMPLE) for _ in range(sites)]
        self._offered_mbps = np.zeros(count)
        self._priced_ms = links.weight_ms
        self._since_priced = 1.0
        self._changed: set[tuple[int, int]] = set()

    def loads(self) -> dict[Ends, LinkLoad]:
        return self.links.loads(self._offered_mbps)

    def set_network(self, network: Network, links: Links) -> None:
        """A lane keeps its tree unless that uses a link which is down, or lacks one now up."""
        back = (np.isinf(self.links.weight_ms) & np.isfinite(links.weight_ms)).any()
        self.links, self._idle_network, self.network = links, network, network
        if self.trees is None:
            return
        self._caution[:], self._since_moved[:] = 1, 0
        self._reprice(self._settled_load.value)
        down = set(np.flatnonzero(np.isinf(links.weight_ms)).tolist())
        for site, best in enumerate(self._best_trees(self._offered_mbps)):
            for lane, tree in enumerate(self.trees[site]):
                cut_off = back and tree.link.count(-1) > best.link.count(-1)
                if cut_off or not down.isdisjoint(tree.link):
                    self._move(site, lane, best)

    def note(self, site: int, holders_mask: int, size: float) -> None:
        self._bytes[site] += size
        self._recent[site].append((holders_mask, size))

    def gateway(self, tree: Tree) -> int | None:
        link = tree.link[self.links.core]
        return None if link < 0 else self.links.receivers[link]

    def path(self, tree: Tree, node: int) -> tuple[int, ...]:
        """The links from a node to the tree's site."""
        links = []
        while (link := tree.link[node]) >= 0:
            links.append(link)
            node = self.links.receivers[link]
        return tuple(links)

    def take_changes(self) -> set[tuple[int, int]]:
        """Each site and lane whose tree has changed."""
        changed, self._changed = self._changed, set()
        return changed

    def measure(
        self,
        load_mbps: Floats,
        seconds: float,
        kept: float,
        scale: float = 1.0,
        in_use: _InUse = frozenset,
    ) -> None:
        """Take the mean loads of the last `seconds`, of which a share `kept` of the past outlives.

        `scale` multiplies the noted bytes. Lanes that are `in_use`, by site, move last.
        """
        meter = self._meter
        meter.add(load_mbps, seconds, kept)
        self._offered_mbps = meter.load.value
        if not self._steers:
            return
        demand_mbps = np.array(self._bytes) * (scale * 8e-6 / seconds)
        self._bytes = [0.0] * len(self._bytes)
        # A live reading has far fewer requests in it than a replay's.
        self._demand.add(demand_mbps, seconds, kept ** (1 / _DEMAND_MEMORY) if self._live else kept)
        busiest = meter.boost * self.links.utilisation(meter.load.value).max(initial=0)
        if busiest < (_BUSY if self.trees is None else _IDLE):
            self._rest()
            return
        if self.trees is None:
            # The idle time before would only dilute the means.
            meter.load.add(load_mbps, seconds, 0)
            self._demand.add(demand_mbps, seconds, 0)
            self._start()
        self._caution **= kept ** (1 / _CAUTION_MEMORY)
        self._since_moved *= kept
        flows = [
            _Flows(self.links, self.network.hub, recent, mbps / LANES)
            for recent, mbps in zip(self._recent, self._demand.value.tolist(), strict=True)
        ]
        self._offered_mbps = self._with_hidden_demand(flows) if self._live else meter.load.value
        in_use = functools.cache(in_use)
        for site, best in enumerate(self._best_trees(self._offered_mbps * meter.boost)):
            for _ in range(_MOVES_PER_ROUND if flows[site].mbps else 0):
                if not self._improve(site, best, flows[site], in_use):
                    break
        self._follow_prices(seconds, kept)

    def _start(self) -> None:
        count = len(self.links.ends)
        self.trees = []
        for site, tree in enumerate(self._best_trees(np.zeros(count))):
            hops = ((node, self.plain_hop(node, site)) for node in range(len(tree.link)))
            links = [
                tree.link[node]
                if hop is None or tree.link[node] < 0
                else self.links.index[node, hop]
                for node, hop in hops
            ]
            self.trees.append([Tree(tree.cost_ms, links)] * LANES)
        self._changed |= set(itertools.product(range(self.links.core), range(LANES)))
        self._settled_load = Mean(count)
        self._reprice(self._meter.load.value * self._meter.boost)

    def _rest(self) -> None:
        if self.trees is not None:
            self._changed |= set(itertools.product(range(self.links.core), range(LANES)))
            self.trees, self.network = None, self._idle_network
            self._priced_ms = self.links.weight_ms

    def _with_hidden_demand(self, flows: Sequence["_Flows"]) -> Floats:
        """On a full link, what the sites ask for stands in for what it carries."""
        assert self.trees
        load, carried = self._meter.load.value, self._meter.latest.value
        if not (full := self.links.utilisation(carried) > _FULL).any():
            return load
        lanes = zip(flows, self.trees, strict=True)
        asked = sum(flow.of(tree) for flow, trees in lanes for tree in trees)
        return np.where(full, np.maximum(np.minimum(asked, carried * _MOST_HIDDEN), load), load)

    def _improve(self, site: int, best: Tree, flows: "_Flows", in_use: _InUse) -> bool:
        """Move one of the site's dearest lanes to `best`, if that pays."""
        assert self.trees
        links, trees, boost = self.links, self.trees[site], self._meter.boost
        up, load = np.isfinite(links.weight_ms), self._offered_mbps * boost
        price_ms = np.where(up, links.price_ms(load), 0)
        cost = {tree: float((flows.of(tree) * price_ms).sum()) for tree in dict.fromkeys(trees)}
        worst = max(cost, key=cost.__getitem__)
        shift, least_saving = flows.of(best) - flows.of(worst), _LEAST_SAVING * cost[worst]
        if -(shift * price_ms).sum() <= least_saving:
            return False
        lanes = [lane for lane, tree in enumerate(trees) if tree is worst]
        busy = {lane for lane in range(LANES) if (site, lane) in in_use()}
        # An idle lane takes only the transfers to come, which is too late for an overloaded link.
        urgent = (
            busy.intersection(lanes)
            and links.utilisation(self._offered_mbps)[shift < 0].max() > _OVERLOADED
        )
        if urgent and self._pays(site, shift * (LANES / len(busy)), least_saving):
            lane, shift = min(busy.intersection(lanes)), shift * (LANES / len(busy))
        elif self._pays(site, shift, least_saving):
            lane = min(lanes, key=busy.__contains__)
        else:
            return False
        self._move(site, lane, best)
        undoes = (shift * self._last_shift[site]).sum() < 0 and self._since_moved[site] > _FORGOTTEN
        if undoes and self._live:
            self._caution[site] = min(2 * self._caution[site], _MOST_CAUTION)
        self._last_shift[site], self._since_moved[site] = shift, 1
        self._meter.shift(shift)
        self._offered_mbps = np.maximum(self._offered_mbps + shift, 0)
        return True

    def _pays(self, site: int, shift_mbps: Floats, least_saving: float) -> bool:
        """Whether a move lowers the total cost, even if the loads are off the worse way."""
        links, boost = self.links, self._meter.boost
        busy = links.by_channel(self._offered_mbps * boost)
        change = links.by_channel(shift_mbps * boost)
        noise = boost * np.sqrt(links.by_channel(self._meter.noise**2 / links.rate_mbps))
        doubt = np.clip(noise, _LEAST_NOISE * busy, _MOST_NOISE * busy) * self._caution[site]
        busy += np.sign(change) * doubt
        queueing = links.queueing_cost(busy + change) - links.queueing_cost(busy)
        moved = shift_mbps != 0
        return (
            -(queueing / boost + float((shift_mbps[moved] * links.weight_ms[moved]).sum()))
            > least_saving
        )

    def _follow_prices(self, seconds: float, kept: float) -> None:
        """Placement hears of prices that have stayed changed, since it pays to act on them."""
        busy_mbps = self._offered_mbps * self._meter.boost
        self._settled_load.add(busy_mbps, seconds, kept ** (1 / _DEMAND_MEMORY))
        self._since_priced *= kept
        if self._since_priced < 0.5:
            ratio = self.links.price_ms(self._settled_load.value).clip(1e-9, 1e200)
            ratio /= self._priced_ms.clip(1e-9, 1e200)
            if max(ratio.max(), 1 / ratio.min()) > _REPRICE_RATIO:
                self._reprice(self._settled_load.value)

    def _move(self, site: int, lane: int, tree: Tree) -> None:
        assert self.trees
        self.trees[site][lane] = tree
        self._changed.add((site, lane))
        self.moves += 1

    def _best_trees(self, load_mbps: Floats) -> list[Tree]:
        cost_ms, following = self.links.paths(self.links.price_ms(load_mbps))
        index = self.links.index
        return [
            Tree(costs, [index.get(step, -1) for step in enumerate(nodes)])
            for costs, nodes in zip(cost_ms[:-1].tolist(), following[:-1].tolist(), strict=True)
        ]

    def _reprice(self, load_mbps: Floats) -> None:
        self._priced_ms, self._since_priced = self.links.price_ms(load_mbps), 1.0
        self.network = self.links.priced(self._idle_network, self._priced_ms)


class _Flows:
    """What one lane of a site puts on each link under a tree, by the site's latest fetches."""

    def __init__(
        self, links: Links, hub: int, recent: Iterable[tuple[int, float]], mbps: float
    ) -> None:
        self._links = links
        self._hub = hub
        self._known: dict[Tree, Floats] = {}
        shares: dict[int, float] = {}
        for mask, size in recent:
            shares[mask] = shares.get(mask, 0) + size
        total = sum(shares.values())
        self.mbps = mbps if total else 0.0
        self._rates = np.array(list(shares.values())) * (self.mbps / (total or 1))
        width = links.core // 8 + 1
        bits = np.frombuffer(b"".join(mask.to_bytes(width, "little") for mask in shares), np.uint8)
        holders = np.unpackbits(bits.reshape(-1, width), axis=1, bitorder="little")
        self._holders: Flags = holders[:, : links.core + 1].astype(bool)
        self._holders[:, -1] = True

    def of(self, tree: Tree) -> Floats:
        if tree not in self._known:
            cost_ms = np.where(self._holders, tree.cost_ms, math.inf)
            # With no backhaul, the origin stands at the hub.
            sources = np.where(np.isinf(cost_ms.min(axis=1)), self._hub, cost_ms.argmin(axis=1))
            load, receivers = [0.0] * len(self._links.ends), self._links.receivers
            for node, mbps in enumerate(np.bincount(sources, self._rates).tolist()):
                while mbps and (link := tree.link[node]) >= 0:
                    load[link] += mbps
                    node = receivers[link]
            self._known[tree] = np.array(load)
        return self._known[tree]
