"""The bytes on each link of a replay, over the whole trace and hour by hour."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from hubcache.evaluation.replay.routes import Routes
from hubcache.evaluation.traces.rows import Request
from hubcache.placement._links import Links
from hubcache.placement._model import Floats

HOUR_S = 3600.0

_SHORTEST_BATCH, _LONGEST_BATCH = 16, 512
_BATCHES_SO_FAR = 8
_MEMORY_BATCHES = 6
"""Loads are smoothed over requests, since a trace is too sparse to do it over seconds."""


@dataclass(frozen=True, eq=False)
class Traffic:
    """What crossed each of `links`, with fills, at the trace's own demand."""

    links: Links
    duration_s: float
    total_bytes: Floats
    peak_utilisation: Floats
    """Of each link's channel, in the hour of the trace in which that was highest."""

    @property
    def mean_utilisation(self) -> Floats:
        return self.links.utilisation(self.total_bytes * 8e-6 / (self.duration_s or math.inf))

    def rows(self) -> list[dict[str, Any]]:
        """One for each direction of each radio link."""
        columns = self.links.ends[: self.links.radio_links], self.total_bytes.tolist()
        return [{"from": a, "to": b, "bytes": size} for (a, b), size in zip(*columns, strict=False)]


class Meter:
    """Cuts the requests into batches, and reads the routes' tallies after each."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._links = links = routes.links
        self._started_at = self._now = self._read_at = self._hour_ends_at = math.nan
        self._at_reading = self._at_hour = self._peak = np.zeros(len(links.ends))
        self._unread = 0
        self._batch = _SHORTEST_BATCH

    def batches(self, requests: Iterable[Request]) -> Iterator[list[Request]]:
        """None of them spans the end of an hour."""
        remaining, seen = iter(requests), 0
        rated = np.isfinite(self._links.rate_mbps).any()
        while batch := list(itertools.islice(remaining, self._batch)):
            if not seen:
                self._started_at = self._read_at = batch[0][0]
                self._hour_ends_at = self._started_at + HOUR_S if rated else math.inf
            seen += len(batch)
            self._batch = min(max(seen // _BATCHES_SO_FAR, _SHORTEST_BATCH), _LONGEST_BATCH)
            while batch:
                if batch[0][0] >= self._hour_ends_at:
                    self._end_hour()
                    self._hour_ends_at += HOUR_S * (
                        (batch[0][0] - self._hour_ends_at) // HOUR_S + 1
                    )
                cut = max(bisect.bisect_left(batch, self._hour_ends_at, key=itemgetter(0)), 1)
                self._now, self._unread = batch[cut - 1][0], self._unread + cut
                part, batch = (batch, []) if cut == len(batch) else (batch[:cut], batch[cut:])
                yield part

    def read(self) -> tuple[Floats, float, float] | None:
        """Once a reading is due: the mean loads since the last, its age, and the past's weight."""
        seconds = self._now - self._read_at
        if seconds <= 0 or self._unread < self._batch / 2 or math.isinf(self._hour_ends_at):
            return None
        total = self._routes.link_bytes()
        load_mbps = (total - self._at_reading) * 8e-6 / seconds
        kept = math.exp(-self._unread / self._batch / _MEMORY_BATCHES)
        self._at_reading, self._read_at, self._unread = total, self._now, 0
        return load_mbps, seconds, kept

    def traffic(self) -> Traffic:
        duration_s = self._now - self._started_at if self._now > self._started_at else 0.0
        self._end_hour(min(duration_s, HOUR_S) or math.inf)
        return Traffic(self._links, duration_s, self._at_hour, self._peak)

    def _end_hour(self, seconds: float = HOUR_S) -> None:
        total = self._routes.link_bytes()
        busy = self._links.utilisation((total - self._at_hour) * 8e-6 / seconds)
        self._at_hour, self._peak = total, np.maximum(self._peak, busy)
