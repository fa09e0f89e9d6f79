"""Table II and Figures 2 to 5 of "Caching Video-on-Demand in Radio Clusters", CNSM 2021."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hubcache.evaluation.papers.crcbp_runs import (
    TOY_USERS,
    Run,
    Setting,
    saving_percent,
    simulate,
    solve,
    toy_problem,
)
from hubcache.evaluation.papers.figures import COLOURS, PAPER_MARKS, Claim, Reproduction
from hubcache.placement import Problem

Results = Mapping[Setting, Sequence[Run]]


@dataclass(frozen=True)
class _Sweep:
    figure: int
    parameter: str
    label: str
    values: tuple[Any, ...]

    @property
    def settings(self) -> list[Setting]:
        return [replace(Setting(), **{self.parameter: value}) for value in self.values]


_SITES = _Sweep(2, "sites", "number of sites", (5, 10, 15, 20, 25, 30, 35))
_USERS = _Sweep(3, "users", "number of users", (10, 30, 50, 70, 100))
_LINKS = _Sweep(4, "edge_probability", "edge probability", (0.8, 0.9, 1.0))
_REPLICAS = _Sweep(5, "replicas", "number of replicas", (1, 2, 3, 4, 5, 6))
_SWEEPS = (_SITES, _USERS, _LINKS, _REPLICAS)
SETTINGS = tuple(dict.fromkeys(setting for sweep in _SWEEPS for setting in sweep.settings))

_GAIN = "gain_over_objective_percent"
_TRUE_GAIN = "gain_over_one_replica_percent"
_NEAREST_GAIN = "nearest_gain_over_one_replica_percent"
_MEASURES = (
    *(f.name for f in fields(Run) if f.name.endswith("_ms")),
    _GAIN,
    _TRUE_GAIN,
    _NEAREST_GAIN,
)

# Each panel's axis label, and the measures that it draws with their labels and colours.
_BLUE, _ORANGE, _GREEN = COLOURS[:3]
_PANELS = {
    "solve time from cold, ms": (
        ("crcbp_solve_ms", "crcbp", _BLUE),
        ("nearest_solve_ms", "nearest, with proof", _ORANGE),
    ),
    "objective J, ms": (("objective_ms", "crcbp", _BLUE),),
    "total delay, ms": (
        ("crcbp_delay_ms", "crcbp", _BLUE),
        ("nearest_delay_ms", "nearest", _ORANGE),
    ),
    "gain, %": (
        (_GAIN, "crcbp vs its J", _GREEN),
        (_TRUE_GAIN, "crcbp vs T=1", _BLUE),
        (_NEAREST_GAIN, "nearest vs T=1", _ORANGE),
    ),
}

# What the paper's text says of Figure 2, by measure and number of sites.
_STATED = {"objective_ms": {5: 500, 30: 200}, _GAIN: {5: 95, 30: 80}}
# The paper's J, total delay and placement, by the number of replicas.
_TABLE_II = {
    1: (23, 23, {"v0": ["r1"], "v1": ["r3"], "v2": ["r4"]}),
    2: (55, 11, {"v0": ["r0", "r1"], "v1": ["r0", "r3"], "v2": ["r2", "r4"]}),
}


def reproduce(directory: Path, seeds: int, advance: Callable[[], None]) -> dict[str, Any]:
    """`advance` is called after each run, of which there are `seeds` for each of SETTINGS."""
    report = Reproduction("crcbp", directory)
    _toy(report)
    results = {setting: simulate(setting, seeds, advance) for setting in SETTINGS}
    for sweep in _SWEEPS:
        _draw(report, sweep, results)
    summary = [
        {
            **asdict(setting),
            "runs": len(runs),
            "infeasible_seeds": runs[-1].seed + 1 - len(runs),
            "proven": all(run.proven for run in runs),
            **{measure: _mean(runs, measure) for measure in _MEASURES},
        }
        for setting, runs in results.items()
    ]
    report.table("means", summary)
    report.claims += [*_figure_claims(results), *_trend_claims(results), _nearest_claim(results)]
    return {**report.finish(), "seeds": seeds, "means": summary}


def _toy(report: Reproduction) -> None:
    problem, rows = toy_problem(), []
    for replicas, (objective, delay, holders) in _TABLE_II.items():
        crcbp, nearest = (solve(name, problem, replicas)[0] for name in ("crcbp", "nearest"))
        for name, placement in (
            ("paper", holders),
            ("crcbp", problem.holders(crcbp.placement)),
            ("nearest", problem.holders(nearest.placement)),
        ):
            rows += [
                {"placement": name, "replicas": replicas, **u} for u in _users(problem, placement)
            ]
        ours = crcbp.objective, problem.total_delay(crcbp.placement)
        report.claims.append(
            Claim(
                f"Table II, T={replicas}: J and total delay",
                paper=f"{objective} and {delay}",
                ours=f"{ours[0]:g} and {ours[1]:g}",
                reproduced=ours == (objective, delay),
                value=crcbp.objective,
            )
        )
    report.table("table2", rows)


def _users(problem: Problem, holders: Mapping[str, Sequence[str]]) -> Iterator[dict[str, object]]:
    """Each user of the toy example, with the replica that serves it."""
    number = {site.name: index for index, site in enumerate(problem.network.cluster.sites)}
    for user, (site, video) in enumerate(TOY_USERS):
        distance_ms = problem.network.distance_ms[:, number[site]]
        delay_ms, replica = min((distance_ms[number[holder]], holder) for holder in holders[video])
        yield {"user": f"u{user}", "video": video, "replica": replica, "delay_ms": delay_ms}


def _draw(report: Reproduction, sweep: _Sweep, results: Results) -> None:
    groups = [results[setting] for setting in sweep.settings]
    rows = [
        {**asdict(setting), "seed": run.seed, **{name: getattr(run, name) for name in _MEASURES}}
        for setting in sweep.settings
        for run in results[setting]
    ]
    title = f"Figure {sweep.figure}: the effect of the {sweep.label}, over {len(groups[0])} seeds"
    with report.figure(f"figure{sweep.figure}", title, rows, panels=4, across=2) as panels:
        for axes, (label, series) in zip(panels, _PANELS.items(), strict=True):
            handles: list[Any] = []
            width = 0.8 / max(len(series), 2)
            for index, (measure, name, colour) in enumerate(series):
                at = np.arange(len(groups)) + (index - (len(series) - 1) / 2) * width
                _boxes(
                    axes,
                    [[getattr(r, measure) for r in runs] for runs in groups],
                    at,
                    width,
                    colour,
                )
                handles.append(Patch(color=colour, label=name))
                if sweep is _SITES and (stated := _STATED.get(measure)):
                    where = [at[sweep.values.index(sites)] for sites in stated]
                    handles += axes.plot(where, list(stated.values()), label="paper", **PAPER_MARKS)
            axes.set_xticks(range(len(groups)), [f"{value:g}" for value in sweep.values])
            axes.set(xlabel=sweep.label, ylabel=label)
            axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        panels[0].set_yscale("log")


def _boxes(axes: Axes, samples: list[list[float]], at: Any, width: float, colour: str) -> None:
    line = {"color": colour}
    axes.boxplot(
        samples,
        positions=at,
        widths=0.85 * width,
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": f"{colour}55", "edgecolor": colour},
        medianprops=line,
        whiskerprops=line,
        capprops=line,
        flierprops={"marker": ".", "markeredgecolor": colour, "markersize": 2},
    )


def _mean(runs: Sequence[Run], measure: str) -> float:
    return float(np.mean([getattr(run, measure) for run in runs]))


def _figure_claims(results: Results) -> Iterator[Claim]:
    """The paper's round figures count as reproduced within a tenth, or 5 points for a gain."""
    for sites, stated in _STATED["objective_ms"].items():
        runs = results[Setting(sites=sites)]
        ours, skipped = _mean(runs, "objective_ms"), runs[-1].seed + 1 - len(runs)
        note = f"{skipped} seeds were passed over, as their caches cannot hold the replicas."
        close = abs(ours / stated - 1) <= 0.1
        claim = f"Figure 2: J at {sites} sites"
        yield Claim(claim, f"{stated} ms", f"{ours:.0f} ms", close, ours, note if skipped else "")
    for measure, reading in ((_GAIN, "against J"), (_TRUE_GAIN, "against one replica")):
        for sites, stated in _STATED[_GAIN].items():
            ours = _mean(results[Setting(sites=sites)], measure)
            claim = f"Figure 2: gain at {sites} sites, {reading}"
            yield Claim(claim, f"{stated}%", f"{ours:.0f}%", abs(ours - stated) <= 5, ours)


def _trend_claims(results: Results) -> Iterator[Claim]:
    def means(sweep: _Sweep, measure: str) -> list[float]:
        return [_mean(results[setting], measure) for setting in sweep.settings]

    def ends(values: list[float], unit: str) -> str:
        return f"{values[0]:.0f}{unit} to {values[-1]:.0f}{unit}"

    objective, gain = means(_USERS, "objective_ms"), means(_USERS, _GAIN)
    growth, crowd = objective[-1] / objective[0], _USERS.values[-1] / _USERS.values[0]
    claim = f"Figure 3: J with {crowd:g} times the users"
    yield Claim(claim, "grows less", f"{growth:.1f} times", growth < crowd, growth)
    yield Claim("Figure 3: gain with more users", "falls", ends(gain, "%"), gain[-1] < gain[0])

    objective, gain = means(_LINKS, "objective_ms"), means(_LINKS, _GAIN)
    falls, level = objective[-1] < objective[0], max(gain) - min(gain) <= 5
    yield Claim("Figure 4: J with more links", "falls", ends(objective, " ms"), falls)
    yield Claim("Figure 4: gain with more links", "level", ends(gain, "%"), level)

    gain = means(_REPLICAS, _GAIN)
    steps = np.diff(gain)
    saturates = bool(steps.min() > 0) and all(a > b for a, b in pairwise(steps))
    yield Claim("Figure 5: gain with more replicas", "rises ever less", ends(gain, "%"), saturates)


def _nearest_claim(results: Results) -> Claim:
    runs = results[Setting()]
    crcbp, nearest = _mean(runs, "crcbp_delay_ms"), _mean(runs, "nearest_delay_ms")
    saving = saving_percent(nearest, crcbp)
    ours = f"{nearest:.1f} against {crcbp:.1f} ms, {saving:.0f}% less"
    return Claim("Defaults: total delay, nearest against crcbp", "", ours, None, saving)
