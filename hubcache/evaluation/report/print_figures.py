"""Figures to put in a paper: one column wide, with embedded fonts, and legible in grey."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from hubcache.evaluation.report.data import Metric, Results, Row
from hubcache.evaluation.report.plots import Plots

_PANEL_INCHES = (3.4, 2.4)
_MOST_ACROSS = 3
_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 8,
    "grid.color": "#e4e4e4",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.dpi": 200,
    "text.parse_math": False,
}
# What packets measure stands beside what a model gives in its place.
_BESIDE = {"mean_fetch_ms": "mean_delay_ms", "p95_fetch_ms": "p95_delay_ms"}


def write_figures(folder: Path, rows: Sequence[Row], grid: Sequence[str]) -> None:
    """A PDF and a PNG for each headline figure. The grid's first key runs along the x axis, and
    each combination of its others has a panel."""
    results = Results(rows, grid)
    plots = Plots(results)
    folder.mkdir(exist_ok=True)
    files: dict[str, list[Metric]] = {}
    keys = {metric.key for metric in results.headlines}
    for metric in results.headlines:
        name = _BESIDE[metric.key] if _BESIDE.get(metric.key) in keys else metric.key
        files.setdefault(name, []).append(metric)
    for name, metrics in files.items():
        panels = [
            (title, points, metric)
            for title, points in results.panels.items()
            for metric in metrics
            if results.has(points, metric)
        ]
        across = min(len(panels), _MOST_ACROSS)
        down = math.ceil(len(panels) / across)
        with mpl.rc_context(_STYLE):
            size = (_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down)
            figure = Figure(figsize=size, layout="constrained")
            for number, (title, points, metric) in enumerate(panels, 1):
                axes = figure.add_subplot(down, across, number, title=title)
                plots.draw(axes, points, metric).set_label_text(metric.label)
            entries = {
                label: handle
                for axes in figure.axes
                for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
            }
            if entries:
                # A panel is about 60 characters wide, and an entry's line takes seven of them.
                fitting = 60 * across // (max(map(len, entries)) + 7)
                columns = max(min(len(entries), fitting), 1)
                figure.legend(
                    entries.values(),
                    entries,
                    loc="outside upper center",
                    ncols=columns,
                    frameon=False,
                )
            figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
            figure.savefig(folder / f"{name}.png")
