"""A sweep's outcomes as plain data, with notes on what could mislead."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from hubcache._cells import safe_cell
from hubcache.evaluation.replay.engine import Figures, requests_between_plans
from hubcache.evaluation.replay.sweep import REPLAY_ONLY, RunResult
from hubcache.evaluation.traces.workload import DAY_S, Workload
from hubcache.placement import Strategy
from hubcache.placement._registry import strategy_type


def figures_as_data(figures: Figures) -> dict[str, Any]:
    links = figures.traffic.rows() if figures.traffic else None
    return {name: tidy(value) for name, value in figures.numbers().items()} | {
        "links": links and [row | {"bytes": tidy(row["bytes"])} for row in links]
    }


def means_of(rows: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Over the seeds, by strategy. With several cache sizes, the keys are STRATEGY@CACHE."""
    several = len({row["cache"] for row in rows}) > 1
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        key = f"{row['strategy']}@{row['cache']}" if several else row["strategy"]
        groups.setdefault(key, []).append(row)
    return {
        key: {
            name: None if value is None else tidy(fmean(row[name] for row in group))
            for name, value in group[0].items()
            if name not in ("strategy", "cache", "cache_size", "seed", "links")
        }
        | {"links": _mean_links(group)}
        for key, group in groups.items()
    }


def notes_on(outcomes: Sequence[RunResult]) -> list[str]:
    return list(dict.fromkeys(note for outcome in outcomes for note in _notes(outcome)))


def write_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as output:
        columns = dict.fromkeys(key for row in rows for key in row if key != "links")
        writer = csv.DictWriter(output, columns, extrasaction="ignore")
        writer.writerow({column: safe_cell(column) for column in columns})
        writer.writerows({key: safe_cell(value) for key, value in row.items()} for row in rows)


def _mean_links(group: Sequence[dict[str, Any]]) -> list[dict[str, Any]] | None:
    tables = [row["links"] for row in group if row["links"] is not None]
    means = [
        same[0] | {"bytes": tidy(fmean(row["bytes"] for row in same))}
        for same in zip(*tables, strict=True)
    ]
    return means if tables else None


def _notes(outcome: RunResult) -> Iterator[str]:
    cluster, figures = outcome.run.cluster, outcome.figures
    if outcome.reading:
        yield from outcome.reading["notes"]
    if not any(map(cluster.backhaul_of, cluster.sites)):
        yield (
            "The cluster has no backhaul, so the origin stands at the hub: "
            "its fetches count as backhaul bytes and add no delay."
        )
    half_life_s, gap_s = cluster.controller.demand_half_life_s, _plan_gap_s(outcome)
    if gap_s > 2 * half_life_s:
        yield (
            f"Plans come about {gap_s:,.0f} s apart, but demand fades with a half-life of "
            f"{half_life_s:,g} s, so they miss most of it. "
            "Raise controller.demand_half_life_s in the cluster file, or lower --replan."
        )
    capacities = [cluster.capacity_of(site) for site in cluster.sites]
    if math.inf in capacities:
        yield (
            "The hub's cache is unlimited, so a video needs to cross the backhaul only once. "
            "Give the hub a `cache`, or use --hub-cache, to compare backhaul bytes."
        )
    limited = [capacity for capacity in capacities if 0 < capacity < math.inf]
    mean_size = figures.requested_bytes / max(figures.requests, 1)
    if not limited:
        yield "No site has a cache. Give the sites a `cache`, or use --cache."
    elif max(limited) < mean_size:
        yield (
            f"A cache of {max(limited):g} cannot hold a video of the mean size, {mean_size:g}. "
            "Check that caches and sizes are in the same unit."
        )
    elif min(limited) >= figures.requested_bytes and mean_size == 1:
        yield (
            f"Every video has size 1, so a cache of {min(limited):g} holds them all. "
            "Give the trace sizes, or count the caches in videos with --cache."
        )


def _plan_gap_s(outcome: RunResult) -> float:
    """The time between the last plans, or 0 for a strategy that makes none."""
    run, requests = outcome.run, outcome.figures.requests
    if run.strategy in REPLAY_ONLY or strategy_type(run.strategy).place is Strategy.place:
        return 0
    if run.replan_s is not None:
        return run.replan_s
    duration_s: float = outcome.reading["duration_s"] if outcome.reading else 0
    if isinstance(run.requests, Workload):
        duration_s = run.requests.days * DAY_S
    return duration_s * requests_between_plans(requests) / max(requests, 1)


def tidy(value: float | None) -> float | None:
    """The last digits of a long sum are noise, and a count should read as one."""
    if value is None:
        return None
    rounded = float(f"{value:.15g}")
    return int(rounded) if rounded.is_integer() else rounded
