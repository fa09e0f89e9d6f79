"""The files that an experiment leaves beside its saved runs."""

import json
from pathlib import Path

from hubcache.evaluation.replay.sweep_results import write_rows
from hubcache.experiments._results import Results, as_json
from hubcache.experiments._store import write_whole

_MOST_TIMELINES = 8
_OF_ONE_RUN = ("timeline", "viewers", "events")


def write_results(directory: Path, results: Results, title: str) -> None:
    from hubcache.evaluation.report.page import write_report
    from hubcache.evaluation.report.print_figures import write_figures

    write_whole(directory / "results.json", json.dumps(as_json(results), indent=1) + "\n")
    if not results.rows:
        for stale in ("results.csv", "summary.csv", "report.html"):
            (directory / stale).unlink(missing_ok=True)
        return
    write_rows(directory / "results.csv", results.rows)
    write_rows(directory / "summary.csv", results.summary)
    rows = [row | details for row, details in zip(results.rows, results.details, strict=True)]
    # These are told apart by strategy alone, so they are drawn only where that is enough.
    played = [row for row in rows if row.get("timeline") and row["seed"] == rows[0]["seed"]]
    distinct = len({row["strategy"] for row in played}) == len(played) <= _MOST_TIMELINES
    for row in rows:
        if not (distinct and any(row is each for each in played)):
            row.update(dict.fromkeys(_OF_ONE_RUN, ()))
    about = {each["path"]: f"SHA-256 {each['sha256']}" for each in results.record["inputs"]}
    for number, platform in enumerate(results.record["platforms"], 1):
        about[f"Platform {number}"] = ", ".join(f"{key} {value}" for key, value in platform.items())
    path = directory / "report.html"
    write_report(path, rows, title=title, notes=results.notes, about=about, grid=results.grid)
    write_figures(directory / "figures", rows, results.grid)
