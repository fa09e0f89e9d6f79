"""An edge's Prometheus metrics.

Counts are plain numbers, which keeps the library's locks off the path of a hit.
They become metric families only when scraped.
"""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from hubcache._messages import Source

Hit = Literal["planned", "opportunistic"]
"""Whether the copy that answered was pinned by the strategy, or lay in spare room."""

HITS: tuple[Hit, ...] = get_args(Hit)
SOURCES: tuple[Source, ...] = get_args(Source)
FETCH_BUCKETS_S = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)

UNCACHED_CAUSES = (
    "no_store",
    "private",
    "set_cookie",
    "vary",
    "authorization",
    "token",
    "cookie",
    "no_freshness",
    "status",
    "unframed",
    "cors",
    "no_room",
)

_PREFIX = "hubcache_edge_"


class SourceCounts:
    """Players' requests that were answered from one source."""

    __slots__ = ("buckets", "seconds", "sent_bytes")

    def __init__(self) -> None:
        self.buckets = [0] * (len(FETCH_BUCKETS_S) + 1)
        self.seconds = 0.0
        self.sent_bytes = 0

    @property
    def requests(self) -> int:
        return sum(self.buckets)

    def observe(self, sent_bytes: int, seconds: float) -> None:
        self.buckets[bisect_left(FETCH_BUCKETS_S, seconds)] += 1
        self.seconds += seconds
        self.sent_bytes += sent_bytes


class EdgeMetrics(Collector):
    """Plain counts, which cost little on a request and become metrics only at a scrape."""

    def __init__(self) -> None:
        self.players = {source: SourceCounts() for source in SOURCES}
        self.hits = _zeros(*HITS)
        self.failed_requests = 0
        self.stale_replies = 0
        self.uncached = _zeros(*UNCACHED_CAUSES)
        self.peer_requests = _zeros("hit", "fetched", "absent", "mirror", "busy")
        self.peer_sent_bytes = 0
        self.fills = _zeros("done", "failed", "cancelled")
        self.fill_bytes = 0
        self.wasted_prefetch_bytes = 0
        self.evictions = _zeros("room", "replaced", "purged", "released", "damaged")
        self.origin_requests = 0
        self.origin_bytes = 0
        self.origin_errors = _zeros("unreachable", "status", "truncated")
        self.peer_errors = 0
        self.resumes = 0
        self.disk_errors = 0
        self.manifests = _zeros("parsed", "refused")
        self.reloads = _zeros("ok", "failed")
        self._gauges: list[tuple[str, str, Callable[[], float]]] = []

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        self._gauges.append((name, meaning, read))

    def text(self) -> str:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry).decode()

    def collect(self) -> Iterator[Metric]:
        requests: dict[str, int] = {s: counts.requests for s, counts in self.players.items()}
        sent: dict[str, int] = {s: counts.sent_bytes for s, counts in self.players.items()}
        for name, meaning, label, values in (
            ("requests", "Players' requests, by where the bytes were found.", "source", requests),
            ("hits", "Players' requests that any cache answered.", "kind", self.hits),
            ("sent_bytes", "Body bytes sent to players.", "source", sent),
            ("peer_requests", "Requests from other edges.", "result", self.peer_requests),
            ("fills", "Fills and prefetches of units that have ended.", "result", self.fills),
            ("evictions", "Segments removed from the cache.", "reason", self.evictions),
            ("origin_errors", "Failed requests to an origin.", "reason", self.origin_errors),
            ("uncached_replies", "Fetched replies that were not stored.", "cause", self.uncached),
            ("manifests", "New or changed manifests read.", "result", self.manifests),
            ("reloads", "Reloads of the cluster file.", "result", self.reloads),
        ):
            yield _labelled(name, meaning, label, values)
        for name, meaning, value in (
            ("failed_requests", "Players' requests that no source answered.", self.failed_requests),
            ("stale_replies", "Stale copies served for want of the origin.", self.stale_replies),
            ("peer_sent_bytes", "Body bytes sent to other edges.", self.peer_sent_bytes),
            ("peer_errors", "Failed or broken requests to other edges.", self.peer_errors),
            ("fill_bytes", "Body bytes fetched by fills and prefetches.", self.fill_bytes),
            ("wasted_prefetch_bytes", "Filled bytes removed unread.", self.wasted_prefetch_bytes),
            ("origin_requests", "Requests sent to an origin.", self.origin_requests),
            ("origin_bytes", "Body bytes received from an origin.", self.origin_bytes),
            ("resumes", "Broken transfers that were taken up again.", self.resumes),
            ("disk_errors", "Failed writes to the cache directory.", self.disk_errors),
        ):
            yield CounterMetricFamily(_PREFIX + name, meaning, value)
        for name, meaning, read in self._gauges:
            yield GaugeMetricFamily(_PREFIX + name, meaning, read())
        yield self._latency()

    def _latency(self) -> Metric:
        family = HistogramMetricFamily(
            _PREFIX + "fetch_duration_seconds",
            "Time from a player's request to the last byte being sent.",
            labels=["source"],
        )
        bounds = [*map(str, FETCH_BUCKETS_S), "+Inf"]
        for source, counts in self.players.items():
            buckets = list(zip(bounds, itertools.accumulate(counts.buckets), strict=True))
            family.add_metric([source], buckets, counts.seconds)
        return family


def _zeros(*labels: str) -> dict[str, int]:
    return dict.fromkeys(labels, 0)


def _labelled(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(_PREFIX + name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
