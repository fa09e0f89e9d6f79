"""The load on each radio link, from any row that has `links`."""

import statistics
from collections import defaultdict
from collections.abc import Iterable

from matplotlib.ticker import EngFormatter

from hubcache.evaluation.report.data import Row
from hubcache.evaluation.report.plots import WIDE_INCHES, Plots, panel

WAYS_DRAWN = 12

Way = tuple[str, str]


def link_loads(rows: Iterable[Row]) -> dict[Way, dict[str, float]]:
    """Each direction's mean bytes over the seeds, by strategy, with the busiest first."""
    seeds: defaultdict[str, list[dict[Way, float]]] = defaultdict(list)
    for row in rows:
        if row.get("links"):
            seeds[row["strategy"]].append({(e["from"], e["to"]): e["bytes"] for e in row["links"]})
    ways = dict.fromkeys(way for runs in seeds.values() for run in runs for way in run)
    loads = {
        way: {s: statistics.fmean(run.get(way, 0) for run in runs) for s, runs in seeds.items()}
        for way in ways
    }
    return dict(sorted(loads.items(), key=lambda entry: -max(entry[1].values())))


def draw_loads(loads: dict[Way, dict[str, float]], plots: Plots, in_bytes: bool) -> str:
    """A group of columns for each of the busiest directions, with one for each strategy."""
    ways = list(loads)[:WAYS_DRAWN]
    strategies = list(loads[ways[0]])
    width = 0.8 / len(strategies)
    with panel(2.8, WIDE_INCHES) as (figure, axes):
        for index, strategy in enumerate(strategies):
            places = [place - 0.4 + (index + 0.5) * width for place in range(len(ways))]
            heights = [loads[way][strategy] for way in ways]
            axes.bar(places, heights, 0.92 * width, color=plots.colour(strategy))
        short = all(len(a + b) <= 8 for a, b in ways)
        names = [f"{a} → {b}" if short else f"{a[:12]}\n→ {b[:11]}" for a, b in ways]
        axes.set_xticks(range(len(ways)), names)
        axes.set_xlim(-0.6, max(len(ways), WAYS_DRAWN // 2) - 0.4)
        axes.set_ylim(0, max(max(loads[ways[0]].values()), 1) * 1.05)
        axes.tick_params(axis="x", length=0)
        axes.yaxis.set_major_formatter(EngFormatter("B" if in_bytes else ""))
        axes.grid(axis="y")
        return plots.svg(figure)
