"""The plots of a report, as SVG that can stand inside an HTML page."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator, PercentFormatter

from hubcache.evaluation.papers.figures import COLOURS
from hubcache.evaluation.report.data import BOUND, SOURCES, Metric, Point, Results

SOURCE_COLOURS = ("#0b4f7c", "#3f8fc0", "#a9d0e8", "#e8a15c")
LINE_COLOURS = (*COLOURS, "#7a5195", "#8c6d31", "#222222", "#9aa83a")
WIDE_INCHES = 10.7

_MARKERS = "osD^vPX<>h"
_WIDTH_INCHES = 5.2
_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#9aa3ab",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#e6e9ec",
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
    "text.parse_math": False,
    "xtick.color": "#48525b",
    "ytick.color": "#48525b",
}


class Plots:
    """Draws each figure of a result, in the same colour for each strategy throughout."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._drawn = 0

    def colour(self, strategy: str) -> str:
        if strategy == BOUND:
            return "#8a939b"
        return LINE_COLOURS[self._results.strategies.index(strategy) % len(LINE_COLOURS)]

    def metric(self, points: Sequence[Point], metric: Metric) -> str:
        height_inches = 3 if len(points) > 1 else _bars_inches(len(self._results.strategies))
        with panel(height_inches) as (figure, axes):
            self.draw(axes, points, metric)
            return self.svg(figure)

    def draw(self, axes: Axes, points: Sequence[Point], metric: Metric) -> Axis:
        """Lines along several points, and else a bar a strategy. Gives the axis of the values."""
        if len(points) > 1:
            self._lines(axes, points, metric)
        else:
            self._bars(axes, points[0], metric)
        plain = {"ms": "{x:g} ms", "ratio": "{x:.1%}", "times": "{x:g}×"}
        plain |= dict.fromkeys(("kbps", "score"), "{x:g}")
        unit = "B" if metric.unit == "bytes" and self._results.in_bytes else ""
        axis = axes.yaxis if len(points) > 1 else axes.xaxis
        axis.set_major_formatter(plain.get(metric.unit) or EngFormatter(unit))
        return axis

    def _lines(self, axes: Axes, along: Sequence[Point], metric: Metric) -> None:
        results = self._results
        sizes = [math.nan if (size := results.places[p]) is None else size for p in along]
        to_scale = all(map(math.isfinite, sizes)) and len(set(sizes)) == len(sizes)
        places = sizes if to_scale else list(range(len(sizes)))
        for index, strategy in enumerate(results.strategies):
            points = [
                (place, estimate)
                for place, point in zip(places, along, strict=True)
                if (estimate := results.estimate(strategy, point, metric))
            ]
            if not points:
                continue
            axes.errorbar(
                [place for place, _ in points],
                [estimate.mean for _, estimate in points],
                [estimate.margin or 0 for _, estimate in points],
                color=self.colour(strategy),
                linestyle="--" if strategy == BOUND else "-",
                marker="" if strategy == BOUND else _MARKERS[index % len(_MARKERS)],
                markersize=4,
                label=short_name(strategy),
                capsize=3 if len(results.seeds) > 1 else 0,
                elinewidth=1,
            )
        if to_scale and max(sizes) >= 8 * min(sizes) > 0:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xticks(places, [str(point[0])[-20:] for point in along])
        axes.set_xlabel("Cache per site" if results.grid[0] == "cache" else results.grid[0])
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, 0) if metric.unit == "score" else 0, high + abs(high) * 0.04)
        axes.grid(axis="y")

    def _bars(self, axes: Axes, point: Point, metric: Metric) -> None:
        results = self._results
        found = {s: results.estimate(s, point, metric) for s in results.strategies}
        estimates = {strategy: estimate for strategy, estimate in found.items() if estimate}
        bars = axes.barh(
            range(len(estimates)),
            [estimate.mean for estimate in estimates.values()],
            xerr=[e.margin or 0 for e in estimates.values()] if len(results.seeds) > 1 else None,
            color=[self.colour(strategy) for strategy in estimates],
            height=0.62,
            error_kw={"capsize": 3, "elinewidth": 1, "ecolor": "#222"},
        )
        axes.bar_label(bars, [results.write(e.mean, metric) for e in estimates.values()], padding=4)
        _name_bars(axes, list(estimates))
        low = min(0, *(e.mean for e in estimates.values()))
        high = max(0, *(e.mean + (e.margin or 0) for e in estimates.values()))
        room = 0.2 * (high - low) or 1
        axes.set_xlim(low - room if low else 0, high + room)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="x")

    def sources(self, point: Point) -> str:
        """Each strategy's requests, split by where they were served from."""
        results = self._results
        with panel(_bars_inches(len(results.contenders))) as (figure, axes):
            for row, strategy in enumerate(results.contenders):
                left = 0.0
                for index, source in enumerate(SOURCES):
                    estimate = results.estimate(strategy, point, source)
                    share = estimate.mean if estimate else 0
                    axes.barh(row, share, 0.62, left, color=SOURCE_COLOURS[index])
                    if share >= 0.08:
                        ink = "white" if index < 2 else "#1c242b"
                        middle = left + share / 2
                        axes.text(middle, row, f"{share:.0%}", color=ink, ha="center", va="center")
                    left += share
            _name_bars(axes, results.contenders)
            axes.set_xlim(0, 1)
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            return self.svg(figure)

    def svg(self, figure: Figure) -> str:
        """The figure as an element whose ids no other on the page has."""
        text = io.StringIO()
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
        svg = text.getvalue()
        svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
        self._drawn += 1

        def inline(tag: re.Match[str]) -> str:
            # All the plots of a page share its ids, and HTML needs no namespaces.
            bare = re.sub(r' xmlns(:\w+)?="[^"]*"', "", tag[0])
            return re.sub(r'( id="|href="#|url\(#)', rf"\1plot{self._drawn}-", bare)

        return re.sub(r"<[^>]*>", inline, svg)


@contextmanager
def panel(
    height_inches: float, width_inches: float = _WIDTH_INCHES, rows: Sequence[float] = (1,)
) -> Iterator[tuple[Figure, Axes]]:
    """A figure and its first axes. `rows` are the relative heights of axes that share an x."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text.
        figure = Figure(figsize=(width_inches, height_inches), layout="constrained")
        figure.subplots(len(rows), sharex=True, height_ratios=rows)
        yield figure, figure.axes[0]


def short_name(strategy: str) -> str:
    """A strategy in a file is known by its file's name and its class."""
    return strategy.rpartition("/")[2] if ".py:" in strategy else strategy


def _bars_inches(count: int) -> float:
    return 0.5 + 0.34 * count


def _name_bars(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [short_name(name)[:24] for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
