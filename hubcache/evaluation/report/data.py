"""The figures of a report: which there are, how each is written, and their spread over seeds."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from hubcache._units import format_size, parse_size

Row = Mapping[str, Any]
Point = tuple[Any, ...]
"""A value for each key of the grid."""

BOUND = "belady"
"""The strategy whose rows are a lower bound and not a contender."""


@dataclass(frozen=True)
class Metric:
    key: str
    label: str
    unit: Literal["ms", "bytes", "count", "share", "kbps", "ratio", "score", "times"]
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
    Metric("demand_multiple", "Demand carried", "times", headline=True, more_is_better=True),
    Metric("busy_hour_multiple", "In the busy hour", "times", headline=True, more_is_better=True),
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
    Metric("planned_hits", "Hits on planned replicas", "count"),
    Metric("opportunistic_hits", "Hits on what was kept in passing", "count"),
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
        from scipy.special import stdtrit  # slow to import, and a run's own process never needs it

        error = statistics.stdev(known) / math.sqrt(len(known))
        return cls(statistics.fmean(known), float(stdtrit(len(known) - 1, 0.975)) * error)


class Results:
    """Rows of a sweep, grouped by strategy and by the point of the grid."""

    def __init__(self, rows: Sequence[Row], grid: Sequence[str] = ("cache",)) -> None:
        self.grid = list(grid)
        rows = [_with_busiest_link(row) for row in rows]
        self.strategies = sorted(
            dict.fromkeys(r["strategy"] for r in rows), key=lambda s: s == BOUND
        )
        self.contenders = [name for name in self.strategies if name != BOUND]
        self.places = {self.point(row): _place(row, grid) for row in rows}
        """Where each point lies along the grid's first key, if that is a number."""
        points = list(self.places)
        if all(place is not None for place in self.places.values()):
            points.sort(key=lambda point: self.places[point] or 0)
        self.panels: dict[str, list[Point]] = {}
        """The points that differ only in the first key, by a title that gives the others."""
        for point in points:
            self.panels.setdefault(_title(self.grid[1:], point[1:]), []).append(point)
        self.points = [point for panel in self.panels.values() for point in panel]
        self.seeds = list(dict.fromkeys(row.get("seed") for row in rows))
        self.metrics = [m for m in METRICS if any(row.get(m.key) is not None for row in rows)]
        self.headlines = [metric for metric in self.metrics if metric.headline]
        self.has_sources = any(row.get(source.key) for row in rows for source in SOURCES)
        # A trace without sizes, or with small ones, counts videos and not bytes.
        self.in_bytes = not any(
            row.get("requests") and (row.get("requested_bytes") or math.inf) < 100 * row["requests"]
            for row in rows
        )
        self._groups: dict[tuple[str, Point], list[Row]] = {}
        for row in rows:
            self._groups.setdefault((row["strategy"], self.point(row)), []).append(row)

    def point(self, row: Row) -> Point:
        return tuple(row.get(key) for key in self.grid)

    def title(self, point: Point) -> str:
        """Empty where there is no grid."""
        return _title(self.grid, point)

    def has(self, points: Sequence[Point], metric: Metric) -> bool:
        return any(self.estimate(s, point, metric) for s in self.strategies for point in points)

    def estimate(self, strategy: str, point: Point, metric: Metric) -> Estimate | None:
        return Estimate.of(_value(row, metric) for row in self._groups.get((strategy, point), ()))

    def change(self, strategy: str, baseline: str, point: Point, metric: Metric) -> Estimate | None:
        """The change from the baseline, seed by seed, as both saw the same requests.

        It is relative, but a difference for a score or a ratio, whose baseline may well be zero.
        """
        base = {r.get("seed"): r.get(metric.key) for r in self._groups.get((baseline, point), ())}
        pairs = [
            (row[metric.key], reference)
            for row in self._groups.get((strategy, point), ())
            if row.get(metric.key) is not None
            and (reference := base.get(row.get("seed"))) is not None
        ]
        if metric.unit in ("score", "ratio"):
            return Estimate.of(value - reference for value, reference in pairs)
        return Estimate.of(value / reference - 1 for value, reference in pairs if reference)

    def blank_views(self, strategy: str, point: Point) -> int:
        rows = self._groups.get((strategy, point), ())
        return sum(row.get("views_without_picture", 0) for row in rows)

    def write(self, value: float, metric: Metric) -> str:
        if metric.unit == "share":
            return f"{value:.1%}"
        if metric.unit == "ratio":
            return f"{value:.2%}"
        if metric.unit == "score":
            return f"{value:z.3f}".replace("-", "−")
        if metric.unit == "times":
            return f"{value:,.{2 if value < 100 else 0}f}×"
        if metric.unit == "kbps":
            return f"{value:,.0f} kbit/s"
        if metric.unit == "ms":
            return f"{value:,.{2 if value < 10 else 1}f} ms"
        if metric.unit == "bytes" and self.in_bytes:
            return format_size(value, decimals=2 if _leads_with_one_digit(value) else 1)
        return f"{value:,.0f}" if value >= 100 or value == round(value) else f"{value:.1f}"


def _title(keys: Sequence[str], values: Point) -> str:
    return ", ".join(
        f"Cache of {value} per site" if key == "cache" else f"{key} = {value}"
        for key, value in zip(keys, values, strict=True)
        if value is not None
    )


def _place(row: Row, grid: Sequence[str]) -> float | None:
    value = row.get("cache_size" if grid[0] == "cache" else grid[0]) if grid else None
    with suppress(ValueError):
        return None if value is None else parse_size(value) if isinstance(value, str) else value
    return None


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
