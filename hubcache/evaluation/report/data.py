"""The figures of a report: which there are, how each is written, and their spread over seeds."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from scipy.special import stdtrit

from hubcache._units import format_size

Row = Mapping[str, Any]

BOUND = "belady"
"""The strategy whose rows are a lower bound and not a contender."""


@dataclass(frozen=True)
class Metric:
    key: str
    label: str
    unit: Literal["ms", "bytes", "count", "share", "kbps", "ratio", "score"]
    headline: bool = False
    """Plotted and compared."""
    more_is_better: bool = False


VIEWING = (
    Metric("qoe", "QoE score", "score", headline=True, more_is_better=True),
    Metric("mean_bitrate_kbps", "Mean bitrate", "kbps", headline=True, more_is_better=True),
    Metric("rebuffer_ratio", "Rebuffering", "ratio", headline=True),
    Metric("startup_ms", "Start-up delay", "ms", headline=True),
    Metric("bitrate_switches", "Bitrate switches", "count"),
    Metric("seek_ms", "Delay after a seek", "ms"),
    Metric("views_without_picture", "Views without a picture", "count"),
)
METRICS = (
    *VIEWING,
    Metric("mean_delay_ms", "Mean delay", "ms", headline=True),
    Metric("mean_fetch_ms", "Mean fetch time", "ms", headline=True),
    Metric("p50_delay_ms", "Median delay", "ms"),
    Metric("p50_fetch_ms", "Median fetch time", "ms"),
    Metric("p95_delay_ms", "95th percentile delay", "ms", headline=True),
    Metric("p95_fetch_ms", "95th percentile fetch time", "ms", headline=True),
    Metric("p99_delay_ms", "99th percentile delay", "ms"),
    Metric("backhaul_bytes", "Backhaul traffic", "bytes", headline=True),
    Metric("fill_backhaul_bytes", "Backhaul traffic of fills", "bytes"),
    Metric("radio_bytes", "Radio traffic", "bytes", headline=True),
    Metric("busiest_link_bytes", "Busiest link", "bytes", headline=True),
    Metric("fill_radio_bytes", "Radio traffic of fills", "bytes"),
    Metric("requests", "Requests", "count"),
    Metric("requested_bytes", "Requested", "bytes"),
    Metric("segments", "Segments", "count"),
    Metric("delivered_bytes", "Delivered", "bytes"),
    Metric("failed", "Failed segments", "count"),
    Metric("corrupt", "Corrupt segments", "count"),
    Metric("retries", "Retries", "count"),
    Metric("stalls", "Stalls", "count"),
    Metric("steered_packets", "Steered packets", "count"),
    Metric("replicas_kept", "Replicas kept in passing", "count"),
    Metric("replicas_filled", "Replicas filled", "count"),
    Metric("replicas_dropped", "Replicas dropped", "count"),
)
SOURCES = (
    Metric("local_hits", "Own site", "share"),
    Metric("peer_hits", "Peer", "share"),
    Metric("hub_hits", "Hub", "share"),
    Metric("origin_fetches", "Origin", "share"),
)


@dataclass(frozen=True)
class Estimate:
    mean: float
    margin: float | None
    """Half the width of the 95% confidence interval, by Student's t. None for a single value."""

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Estimate | None":
        known = [value for value in values if value is not None and math.isfinite(value)]
        if len(known) < 2:
            return cls(known[0], None) if known else None
        error = statistics.stdev(known) / math.sqrt(len(known))
        return cls(statistics.fmean(known), float(stdtrit(len(known) - 1, 0.975)) * error)


class Results:
    """Rows of a sweep, grouped by strategy and cache size."""

    def __init__(self, rows: Sequence[Row]) -> None:
        rows = [_with_busiest_link(row) for row in rows]
        self.strategies = sorted(
            dict.fromkeys(r["strategy"] for r in rows), key=lambda s: s == BOUND
        )
        self.contenders = [name for name in self.strategies if name != BOUND]
        sizes = {row.get("cache"): row.get("cache_size") for row in rows}
        self.cache_sizes = dict(sorted(sizes.items(), key=lambda item: item[1] or 0))
        self.caches: list[str | None] = list(self.cache_sizes)
        self.seeds = list(dict.fromkeys(row.get("seed") for row in rows))
        self.metrics = [m for m in METRICS if any(row.get(m.key) is not None for row in rows)]
        self.headlines = [metric for metric in self.metrics if metric.headline]
        self.has_sources = any(row.get(source.key) for row in rows for source in SOURCES)
        # A trace without sizes, or with small ones, counts videos and not bytes.
        self.in_bytes = not any(
            row.get("requests") and (row.get("requested_bytes") or math.inf) < 100 * row["requests"]
            for row in rows
        )
        self._groups: dict[tuple[str, str | None], list[Row]] = {}
        for row in rows:
            self._groups.setdefault((row["strategy"], row.get("cache")), []).append(row)

    def estimate(self, strategy: str, cache: str | None, metric: Metric) -> Estimate | None:
        return Estimate.of(_value(row, metric) for row in self._groups.get((strategy, cache), ()))

    def change(
        self, strategy: str, baseline: str, cache: str | None, metric: Metric
    ) -> Estimate | None:
        """The change from the baseline, seed by seed, as both saw the same requests.

        It is relative, but a difference for a score or a ratio, whose baseline may well be zero.
        """
        base = {r.get("seed"): r.get(metric.key) for r in self._groups.get((baseline, cache), ())}
        pairs = [
            (row[metric.key], reference)
            for row in self._groups.get((strategy, cache), ())
            if row.get(metric.key) is not None
            and (reference := base.get(row.get("seed"))) is not None
        ]
        if metric.unit in ("score", "ratio"):
            return Estimate.of(value - reference for value, reference in pairs)
        return Estimate.of(value / reference - 1 for value, reference in pairs if reference)

    def blank_views(self, strategy: str, cache: str | None) -> int:
        rows = self._groups.get((strategy, cache), ())
        return sum(row.get("views_without_picture", 0) for row in rows)

    def write(self, value: float, metric: Metric) -> str:
        if metric.unit == "share":
            return f"{value:.1%}"
        if metric.unit == "ratio":
            return f"{value:.2%}"
        if metric.unit == "score":
            return f"{value:z.3f}".replace("-", "−")
        if metric.unit == "kbps":
            return f"{value:,.0f} kbit/s"
        if metric.unit == "ms":
            return f"{value:,.{2 if value < 10 else 1}f} ms"
        if metric.unit == "bytes" and self.in_bytes:
            return format_size(value, decimals=2 if _leads_with_one_digit(value) else 1)
        return f"{value:,.0f}" if value >= 100 or value == round(value) else f"{value:.1f}"


def _with_busiest_link(row: Row) -> Row:
    loads = [link["bytes"] for link in row.get("links") or ()]
    return {**row, "busiest_link_bytes": max(loads, default=None)}


def _leads_with_one_digit(value: float) -> bool:
    return len(f"{value:.0f}") % 3 == 1


def _value(row: Row, metric: Metric) -> float | None:
    if metric.unit != "share":
        return row.get(metric.key)
    total = sum(row.get(source.key) or 0 for source in SOURCES)
    return (row.get(metric.key) or 0) / total if total else None
