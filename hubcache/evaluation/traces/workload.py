"""Seeded synthetic demand for video: heavy-tailed, drifting, bursty, diurnal and partly local."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hubcache._errors import InputError
from hubcache.evaluation.traces.rows import Request
from hubcache.placement._model import Floats
from hubcache.topologies import Cluster

Integers = NDArray[np.int64]

DAY_S = 86_400.0

_BUSIEST_TO_QUIETEST = 103 / 28
_DAILY_SWING = 0.7
_CHUNK = 16_384
_RANGES = {
    "requests": (1, 50_000_000),
    "titles": (1, 50_000_000),
    "days": (0.001, 3650),
    "zipf": (0, 10),
    "lifetime_days": (0, 3650),
    "locality": (0, 1),
    "burstiness": (0, 0.9),
    "size": (0.001, 10**15),
    "size_spread": (0, 4),
}


def user_sites(cluster: Cluster) -> tuple[int, ...]:
    """Every site but the hub, unless it is the only one."""
    return tuple(i for i, site in enumerate(cluster.sites) if site.name != cluster.hub) or (0,)


@dataclass(frozen=True)
class Workload:
    """The defaults are calibrated to a measured 14-day trace; docs/replay.md has the comparison.

    Each title is released at some moment, and its viewers then thin out. Each request may set off
    more for the same title soon after, mostly at the same site.
    """

    sites: tuple[int, ...] = tuple(range(7))
    """The numbers of the sites that have users."""
    requests: int = 495_414
    titles: int = 135_000
    """The library. Most of its tail is never asked for at the default number of requests."""
    days: float = 14.0
    zipf: float = 0.985
    lifetime_days: float = 0.6
    """The median over titles of the time in which half of a title's viewers come. 0: no drift."""
    locality: float = 0.34
    """The mean share of a title's viewers who are at its home site, beyond that site's due."""
    burstiness: float = 0.125
    """The share of requests that follow from another."""
    size: float = 1.0
    """The mean over titles."""
    size_spread: float = 0.0
    """The standard deviation of the logarithm of sizes. 0 makes them equal."""
    seed: int = 1
    head: float = 10.0
    """Flattens the top of the ranking: popularity goes as (rank + head) ** -zipf."""
    knee: float = 20_000
    """Past about this rank, popularity falls by a further factor of `knee_drop`."""
    knee_drop: float = 2.0
    lifetime_spread: float = 0.55
    tail_longevity: float = 0.14
    """Hits fade sooner than the tail: lifetime goes as (rank / 1000) ** tail_longevity."""
    burst_gap_s: float = 650.0
    burst_gap_spread: float = 2.2
    burst_locality: float = 0.7

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if not least <= (value := getattr(self, name)) <= most:
                words = name.replace("_", "-")
                raise InputError(f"{words}: should be from {least:,} to {most:,}, got {value:g}")

    def __iter__(self) -> Iterator[Request]:
        columns = self.columns()
        for start in range(0, self.requests, _CHUNK):
            time_s, site, title, size = (c[start : start + _CHUNK].tolist() for c in columns)
            yield from zip(time_s, site, [f"v{number}" for number in title], size, strict=True)

    def columns(self) -> tuple[Floats, Integers, Integers, Floats]:
        """The time, site, title and size of each request, in time order."""
        random = np.random.default_rng(self.seed)
        share = random.permutation(np.linspace(1, _BUSIEST_TO_QUIETEST, len(self.sites)))
        share /= share.sum()
        time_s, site, title = self._with_bursts(random, share, *self._arrivals(random, share))
        # Time wraps around, so that the first day is like any other.
        time_s = self._by_the_clock(time_s % (self.days * DAY_S))
        order = np.argsort(time_s, kind="stable")
        # Names are dealt at random, so that they say nothing about popularity.
        title = random.permutation(self.titles)[title[order]]
        size = self._sizes(random)[title]
        return time_s[order].round(3), np.array(self.sites)[site[order]], title, size

    def _arrivals(
        self, random: np.random.Generator, share: Floats
    ) -> tuple[Floats, Integers, Integers]:
        """The requests that no other sets off."""
        count = max(1, round(self.requests * (1 - self.burstiness)))
        rank = np.arange(1, self.titles + 1)
        weight = (rank + self.head) ** -self.zipf
        weight /= self.knee_drop ** (1 - 1 / (1 + (rank / self.knee) ** 2))
        title = np.repeat(np.arange(self.titles), random.multinomial(count, weight / weight.sum()))
        span_s = self.days * DAY_S
        if self.lifetime_days:
            release_s = random.uniform(0, span_s, self.titles)
            life_s = (
                self.lifetime_days * DAY_S * random.lognormal(0, self.lifetime_spread, self.titles)
            )
            life_s *= ((rank + self.head) / 1000) ** self.tail_longevity
            time_s = release_s[title] + life_s[title] * random.pareto(1.0, count)
        else:
            time_s = random.uniform(0, span_s, count)
        home = random.choice(len(share), self.titles, p=share)
        loyalty = random.beta(self.locality + 1e-9, 1 - self.locality + 1e-9, self.titles)
        anywhere = random.choice(len(share), count, p=share)
        return time_s, np.where(random.random(count) < loyalty[title], home[title], anywhere), title

    def _with_bursts(
        self,
        random: np.random.Generator,
        share: Floats,
        time_s: Floats,
        site: Integers,
        title: Integers,
    ) -> tuple[Floats, Integers, Integers]:
        generations = [(time_s, site, title)]
        missing = self.requests - len(time_s)
        while missing:
            count = min(missing, max(1, round(len(time_s) * self.burstiness)))
            cause = random.integers(len(time_s), size=count)
            gap_s = self.burst_gap_s * random.lognormal(0, self.burst_gap_spread, count)
            anywhere = random.choice(len(share), count, p=share)
            site = np.where(random.random(count) < self.burst_locality, site[cause], anywhere)
            time_s, title = time_s[cause] + gap_s, title[cause]
            generations.append((time_s, site, title))
            missing -= count
        times, sites, titles = zip(*generations, strict=True)
        return np.concatenate(times), np.concatenate(sites), np.concatenate(titles)

    def _by_the_clock(self, even_s: Floats) -> Floats:
        """Stretch the nights and squeeze the days."""
        clock_s = np.linspace(0, self.days * DAY_S, 96 * int(self.days + 1) + 1)
        turn = 2 * np.pi / DAY_S
        load = clock_s - _DAILY_SWING * np.sin(turn * clock_s) / turn
        return np.interp(even_s, load * clock_s[-1] / load[-1], clock_s)

    def _sizes(self, random: np.random.Generator) -> Floats:
        if not self.size_spread:
            return np.full(self.titles, float(self.size))
        sizes = random.lognormal(-(self.size_spread**2) / 2, self.size_spread, self.titles)
        return np.maximum((sizes * self.size).round(3), 0.001)
