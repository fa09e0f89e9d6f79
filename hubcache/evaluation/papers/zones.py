"""Figures 3 and 6 to 8 of "Cooperative Content Caching and Distribution in Dense Networks"."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hubcache.evaluation.papers.figures import COLOURS, PAPER_MARKS, Claim, Reproduction
from hubcache.evaluation.papers.zone_runs import DELAYS_MS, STEPS, Run, Setting, layout, run
from hubcache.placement._model import Floats

_STRATEGIES = ("zones", "most-popular", "random")
_CACHES_GB = (50, 100, 150, 200, 250)
_STATED_HIT_RATIOS = {"zones": 0.66, "most-popular": 0.35, "random": 0.5}
_NEAR_POINTS = 5
"""A stated percentage reproduces where ours is within this many points."""
_OPEN = (
    "Every figure depends on the catalogue's size and on how local popularity is. The paper gives "
    "neither, so compare orderings and trends; assumptions.png varies both."
)

_LABELS = {
    "hit_ratio": "hit ratio, with the macro cell",
    "small_hit_ratio": "hit ratio of the small cells alone",
    "delay_saving": "delay saved against the origin, %",
    "delay_ms": "mean delivery delay, ms",
    "cache_gb": "cache of each small cell, GB",
    "locality": "share of titles ranked locally",
    "catalogue_gb": "catalogue, GB",
    "zone_share": "share of the cache for the zone",
}


class _Results:
    """Runs each setting once for each seed, when it is first asked for."""

    def __init__(self, seeds: int) -> None:
        self.runs: dict[Setting, list[Run]] = {}
        self._seeds = seeds

    def row(self, setting: Setting) -> dict[str, Any]:
        if setting not in self.runs:
            self.runs[setting] = [run(setting, seed) for seed in range(self._seeds)]
        shares = np.mean([each.shares for each in self.runs[setting]], axis=0)
        simulated = np.mean([each.simulated for each in self.runs[setting]], axis=0)
        return {
            **asdict(setting),
            **{f"from_{step}": share for step, share in zip(STEPS, shares, strict=True)},
            **_measures(shares),
            **{f"simulated_{name}": value for name, value in _measures(simulated).items()},
        }

    def of(self, measure: str, strategy: str, cache_gb: int = 250) -> float:
        return float(self.row(Setting(strategy, cache_gb))[measure])


def _measures(shares: Floats) -> dict[str, float]:
    delay_ms = shares @ DELAYS_MS
    saving = 100 * (1 - delay_ms / DELAYS_MS[-1])
    return {
        "hit_ratio": 1 - shares[-1],
        "small_hit_ratio": shares[:2].sum(),
        "delay_ms": delay_ms,
        "delay_saving": saving,
    }


def reproduce(directory: Path, seeds: int) -> dict[str, Any]:
    report, results = Reproduction("zones", directory), _Results(seeds)
    _draw_layout(report)
    _draw_caches(report, results, 6, "hit ratio", ("hit_ratio", "small_hit_ratio"))
    _draw_caches(report, results, 7, "delay saving", ("delay_saving",))
    _draw_caches(report, results, 8, "delivery delay", ("delay_ms",))
    _draw_assumptions(report, results)
    report.claims += [*_stated_claims(results), *_trend_claims(results), _simulation_claim(results)]
    return {**report.finish(), "seeds": seeds}


def _draw_layout(report: Reproduction) -> None:
    sites = layout(250, seed=0).sites
    rows: list[dict[str, Any]] = [
        {"site": s.name, "tier": s.tier, "zone": s.zone, **s.position.model_dump()}
        for s in sites
        if s.position
    ]
    with report.figure("figure3", "Figure 3: nine zones", rows) as (axes,):
        for tier, marker, size in (("macro", "^", 9), ("small", "o", 5)):
            x_m, y_m = ([row[key] for row in rows if row["tier"] == tier] for key in ("x_m", "y_m"))
            axes.plot(x_m, y_m, marker, markersize=size, clip_on=False, label=f"{tier} cell")
        borders = range(0, 301, 100)
        axes.set(xticks=borders, yticks=borders, xlim=(0, 300), ylim=(0, 300), aspect="equal")
        axes.set(xlabel="metres", ylabel="metres")
        axes.grid(color="grey")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_caches(
    report: Reproduction, results: _Results, number: int, title: str, measures: Sequence[str]
) -> None:
    rows = [results.row(Setting(strategy, gb)) for strategy in _STRATEGIES for gb in _CACHES_GB]
    title = f"Figure {number}: {title} by cache size"
    with report.figure(f"figure{number}", title, rows, panels=len(measures)) as panels:
        for axes, measure in zip(panels, measures, strict=True):
            _draw_sweep(axes, results, measure, "cache_gb", _CACHES_GB)
            simulated = [row[f"simulated_{measure}"] for row in rows]
            caches = [row["cache_gb"] for row in rows]
            axes.plot(caches, simulated, "o", color="black", mfc="none", ms=7, label="simulated")
            if measure == "hit_ratio":
                _mark_stated(axes)
            axes.legend(loc="upper left", ncols=3, columnspacing=1)


def _draw_sweep(
    axes: Axes, results: _Results, measure: str, parameter: str, values: Sequence[Any]
) -> list[dict[str, Any]]:
    rows = []
    for strategy in _STRATEGIES:
        settings = [replace(Setting(strategy), **{parameter: value}) for value in values]
        if parameter == "zone_share" and strategy != "zones":
            settings = [Setting(strategy)] * len(values)
        line = [results.row(setting) for setting in settings]
        axes.plot(values, [row[measure] for row in line], ".-", label=strategy)
        rows += line
    axes.set(xlabel=_LABELS[parameter], ylabel=_LABELS[measure], xticks=values)
    axes.set_ylim(0, {"delay_ms": DELAYS_MS[-1], "delay_saving": 100}.get(measure, 1))
    return rows


def _mark_stated(axes: Axes) -> None:
    for strategy, colour in zip(_STRATEGIES, COLOURS, strict=False):
        axes.plot(250, _STATED_HIT_RATIOS[strategy], **{**PAPER_MARKS, "color": colour})
    axes.plot([], [], label="paper", **PAPER_MARKS)


def _draw_assumptions(report: Reproduction, results: _Results) -> None:
    rows: list[dict[str, Any]] = []
    sweeps = {
        "locality": (0, 0.25, 0.5, 0.75, 1),
        "catalogue_gb": (1000, 2000, 4000, 8000),
        "zone_share": (0, 0.25, 0.5, 0.75, 1),
    }
    title = "Delay at 250 GB, by what the paper leaves open and by its half-and-half split"
    with report.figure("assumptions", title, rows, panels=3) as panels:
        for axes, (parameter, values) in zip(panels, sweeps.items(), strict=True):
            rows += _draw_sweep(axes, results, "delay_ms", parameter, values)


def _stated_claims(results: _Results) -> Iterator[Claim]:
    for strategy, stated in _STATED_HIT_RATIOS.items():
        ours = results.of("hit_ratio", strategy)
        claim = f"Hit ratio of {strategy} at 250 GB"
        note = _OPEN if strategy == "zones" else ""
        yield Claim(claim, f"{stated:.2f}", f"{ours:.3f}", reproduced=None, value=ours, note=note)
    for claim, measure, baseline, cache_gb, stated in (
        ("Less backhaul delay than most-popular", "from_origin", "most-popular", 250, 45),
        ("Less download time than random", "delay_ms", "random", 250, 10),
        ("Less delay than random at 50 GB", "delay_ms", "random", 50, 44),
        ("Less delay than random at 100 GB", "delay_ms", "random", 100, 20),
    ):
        ours, other = (results.of(measure, name, cache_gb) for name in ("zones", baseline))
        saving = 100 * (1 - ours / other)
        near = abs(saving - stated) <= _NEAR_POINTS
        yield Claim(claim, f"{stated:g}%", f"{saving:.1f}%", reproduced=near, value=saving)


def _trend_claims(results: _Results) -> Iterator[Claim]:
    for measure, best, name in (("hit_ratio", max, "hit ratio"), ("delay_ms", min, "delay")):
        winners = [best((results.of(measure, s, gb), s) for s in _STRATEGIES) for gb in _CACHES_GB]
        wins = sum(strategy == "zones" for _, strategy in winners)
        yield Claim(
            f"zones has the best {name} at every size",
            paper="yes",
            ours=f"at {wins} of {len(winners)} sizes",
            reproduced=wins == len(winners),
            value=wins,
        )
    order = sorted(_STRATEGIES, key=lambda strategy: -results.of("hit_ratio", strategy))
    stated = sorted(_STRATEGIES, key=lambda strategy: -_STATED_HIT_RATIOS[strategy])
    yield Claim(
        "Order by hit ratio at 250 GB", ", ".join(stated), ", ".join(order), order == stated
    )
    worst = max(_STRATEGIES, key=lambda strategy: results.of("delay_ms", strategy))
    yield Claim("The highest delay at 250 GB", "random", worst, worst == "random")
    falling = sum(
        all(a > b for a, b in pairwise(results.of("delay_ms", strategy, gb) for gb in _CACHES_GB))
        for strategy in _STRATEGIES
    )
    everywhere = falling == len(_STRATEGIES)
    yield Claim("Delay falls as caches grow", "for all 3", f"for {falling}", everywhere, falling)


def _simulation_claim(results: _Results) -> Claim:
    errors = []
    for runs in results.runs.values():
        missed = float(np.mean([each.shares[-1] for each in runs]))
        counted = float(np.mean([each.simulated[-1] for each in runs]))
        variance = missed * (1 - missed) / sum(each.requests for each in runs)
        errors.append(abs(counted - missed) / math.sqrt(variance))
    return Claim(
        "Simulated requests agree with the computed hit ratio",
        paper="",
        ours=f"within {max(errors):.1f} standard errors at {len(errors)} points",
        reproduced=max(errors) < 4,
        value=max(errors),
    )
