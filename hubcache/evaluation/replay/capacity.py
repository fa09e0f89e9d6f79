"""How many times a trace's demand a cluster can carry, under each strategy and at best."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hubcache._errors import InputError
from hubcache.evaluation.replay.belady import belady
from hubcache.evaluation.replay.routes import Routes
from hubcache.evaluation.replay.sweep import REPLAY_ONLY, Run, RunResult
from hubcache.evaluation.replay.traffic import Traffic
from hubcache.evaluation.traces.rows import Request
from hubcache.placement import Network, Options, Strategy, create_strategy
from hubcache.placement._links import Links
from hubcache.placement._model import Floats
from hubcache.topologies import Cluster

_TOLERANCE = 0.02
_MOST_ROUNDS = 5
_FIRST_GUESS = 0.7
"""Of the bound."""

Sweep = Callable[[Sequence[Run]], list[RunResult]]


@dataclass(frozen=True)
class Bound:
    """No strategy can carry more, because of what has to enter these sites."""

    demand_multiple: float
    sites: list[str]


def capacity_bound(cluster: Cluster, requests: Iterable[Request]) -> Bound:
    """The tightest of some cuts: every site, the sites without a backhaul, each branch, each site.

    What enters a set of sites is at least what one cache of their pooled size would miss if it knew
    the future. Raises InputError where the question has no answer.
    """
    network, links = Network.of(cluster), Links(cluster)
    if np.isinf(links.rate_mbps).all():
        raise InputError("no link or backhaul has a `rate_mbps`, so nothing limits the demand")
    numbers: dict[str, int] = {}
    columns = array("d")
    first_s = last_s = math.nan
    for last_s, site, video, size in requests:
        first_s = first_s if columns else last_s
        columns.extend((site, numbers.setdefault(video, len(numbers)), size))
    if not last_s > first_s:
        raise InputError("the requests span no time, so they are no rate of demand")
    table, names = np.frombuffer(columns).reshape(-1, 3), list(numbers)
    best = Bound(math.inf, [])
    for inside in _cuts(network):
        most_bytes = _inflow_mbps(links, inside) * 1e6 / 8 * (last_s - first_s)
        asked = table[np.isin(table[:, 0], inside)]
        if most_bytes >= best.demand_multiple * asked[:, 2].sum() or not len(asked):
            continue
        rows = zip(map(int, asked[:, 1]), map(float, asked[:, 2]), strict=True)
        pooled = ((0.0, 0, names[video], size) for video, size in rows)
        needed = belady(pooled, float(network.capacity[inside].sum())).backhaul_bytes
        if most_bytes < best.demand_multiple * needed:
            best = Bound(most_bytes / needed, [cluster.sites[site].name for site in inside])
    return best


def _cuts(network: Network) -> Iterator[list[int]]:
    sites = range(len(network.capacity))
    routes = Routes(Strategy(network, Options()))
    behind = {site: [site] for site in sites if site != network.hub}
    for site in behind:
        for link in routes.between(network.hub, site).links[1:]:
            behind[routes.links.senders[link]].append(site)
    yield [site for site in behind if math.isinf(network.backhaul_ms[site])]
    if np.isfinite(network.backhaul_ms).any():
        yield list(sites)
    yield from map(sorted, behind.values())
    yield from ([site] for site, branch in behind.items() if len(branch) > 1)


def _inflow_mbps(links: Links, inside: Sequence[int]) -> float:
    """A shared radio carries most when its fastest link has all the air."""
    fastest: dict[int, float] = {}
    for link, (sender, receiver) in enumerate(zip(links.senders, links.receivers, strict=True)):
        if receiver in inside and sender not in inside:
            channel = int(links.channel[link])
            fastest[channel] = max(fastest.get(channel, 0), float(links.rate_mbps[link]))
    return sum(fastest.values())


@dataclass
class _Search:
    """A strategy that follows load decides differently at each multiple. So it is run again at the
    multiple that its last run could carry, until the two agree."""

    run: Run
    busy_hour: bool
    result: RunResult | None = None

    @property
    def traffic(self) -> Traffic:
        assert self.result and self.result.figures.traffic
        return self.result.figures.traffic

    @property
    def utilisation(self) -> Floats:
        return self.traffic.peak_utilisation if self.busy_hour else self.traffic.mean_utilisation

    @property
    def multiple(self) -> float:
        busiest = float(self.utilisation.max())
        return 1 / busiest if busiest else math.inf

    @property
    def settled(self) -> bool:
        assert self.result
        run = self.result.run
        if run.strategy in REPLAY_ONLY or math.isinf(self.multiple):
            return True
        follows = create_strategy(run.strategy, Network.of(run.cluster), run.options).follows_load
        return not follows or abs(run.multiple / self.multiple - 1) <= _TOLERANCE

    def busiest_link(self) -> dict[str, Any] | None:
        """On a shared radio, the link that takes most of its airtime."""
        links = self.traffic.links
        link = int(np.lexsort((self.traffic.total_bytes / links.rate_mbps, self.utilisation))[-1])
        sender, receiver = links.ends[link]
        found = {"from": sender, "to": receiver, "radio": links.radios[link]}
        return found if self.utilisation[link] else None


def capacities(
    runs: Sequence[Run], bound: Bound, sweep: Sweep, busy_hour: bool = True
) -> list[tuple[RunResult, dict[str, Any]]]:
    """For each run, its replay at the multiple that it can carry on average, and its figures."""
    guess = bound.demand_multiple * _FIRST_GUESS if math.isfinite(bound.demand_multiple) else 1.0
    searches = [
        (_Search(result.run, False, result), _Search(result.run, True, result))
        for result in sweep([replace(run, multiple=guess) for run in runs])
    ]
    for _ in range(_MOST_ROUNDS - 1):
        if unsettled := [s for pair in searches for s in pair[: 1 + busy_hour] if not s.settled]:
            again = sweep([replace(search.run, multiple=search.multiple) for search in unsettled])
            for search, result in zip(unsettled, again, strict=True):
                search.result = result
    return [
        (mean.result, _figures(mean, busy, busy_hour)) for mean, busy in searches if mean.result
    ]


def _figures(mean: _Search, busy: _Search, busy_hour: bool) -> dict[str, Any]:
    assert mean.result
    figures = {
        "demand_multiple": finite(mean.multiple),
        "busiest_link": mean.busiest_link(),
        **mean.result.figures.numbers(),
        "links": mean.traffic.rows(),
    }
    if busy_hour:
        figures |= {
            "busy_hour_multiple": finite(busy.multiple),
            "busy_hour_link": busy.busiest_link(),
        }
    return figures


def finite(multiple: float) -> float | None:
    return multiple if math.isfinite(multiple) else None
