"""What the testbed's viewers see, for Prometheus. No controller or edge can know it."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hubcache._errors import HubcacheError
from hubcache.emulation.hosts.records import Missed, Played
from hubcache.emulation.qoe import Scorer, Tally, as_the_worst
from hubcache.emulation.scenario.scenario import Scenario

NAMED_VIEWERS = 100
"""The rest share one label, so that a large audience makes no more series."""

# Each counter: its name, the field of a tally that it shows, the factor to base units, its help.
_COUNTERS = (
    ("played_seconds", "played_s", 1, "Video played."),
    ("played_bytes", "played_kbit", 125, "Its size at the renditions' nominal bitrates."),
    ("bitrate_switches", "switches", 1, "Changes of rendition within a view."),
    ("starts", "starts", 1, "Views that got a picture."),
    ("startup_seconds", "startup_s", 1, "Their waits for the first picture."),
    ("stalls", "stalls", 1, "Times that the buffer ran dry."),
    ("stall_seconds", "stall_s", 1, "The length of those stalls."),
    ("missed_segments", "missed", 1, "Video segments that were wanted and never came."),
    ("lost_seconds", "lost_s", 1, "Their length, and the time spent waiting for them."),
)


class ViewerMetrics(Collector):
    """A running tally for each viewer. One thread may add records while others scrape."""

    def __init__(self, scenario: Scenario) -> None:
        self._scorer = Scorer.of(scenario)
        users = scenario.user_names
        self._labels = {u: u if n < NAMED_VIEWERS else "others" for n, u in enumerate(users)}
        self._tallies = {label: Tally() for label in self._labels.values()}
        self._lock = threading.Lock()

    def add(self, records: Iterable[Played | Missed]) -> None:
        with self._lock:
            for record in records:
                self._scorer.add(record, self._tallies[self._labels[record.user]])

    def collect(self) -> Iterable[Metric]:
        with self._lock:
            return [*self._counters(), *self._scores()]

    def _counters(self) -> Iterator[Metric]:
        for name, field, factor, text in _COUNTERS:
            family = CounterMetricFamily(f"hubcache_viewer_{name}", text, labels=["viewer"])
            for label, tally in self._tallies.items():
                family.add_metric([label], getattr(tally, field) * factor)
            yield family

    def _scores(self) -> Iterator[Metric]:
        text = "The linear QoE score so far, in Mbit/s a segment."
        each = GaugeMetricFamily("hubcache_viewer_qoe", text, labels=["viewer"])
        overall = GaugeMetricFamily("hubcache_audience_qoe", text)
        scored = {
            label: tally if tally.played_s else as_the_worst(tally, self._tallies.values())
            for label, tally in self._tallies.items()
            if tally.segments
        }
        for label, tally in scored.items():
            each.add_metric([label], tally.qoe or 0)
        if scored:
            overall.add_metric([], Tally.total(list(scored.values())).qoe or 0)
        yield from (each, overall)


@contextmanager
def exported(metrics: ViewerMetrics, port: int) -> Iterator[str]:
    """Serve them on the machine's loopback, and give the address. Port 0 takes any free one."""
    registry = CollectorRegistry()
    registry.register(metrics)
    try:
        server, _ = start_http_server(port, "127.0.0.1", registry)
    except OSError as error:
        raise HubcacheError(f"cannot listen on 127.0.0.1:{port}: {error.strerror}") from None
    with server:
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
