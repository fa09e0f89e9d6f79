"""An experiment's results as tables."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hubcache._documents import check_version
from hubcache._errors import InputError
from hubcache._text import read_text
from hubcache.evaluation.pool import Failure
from hubcache.evaluation.report.data import Estimate
from hubcache.experiments._jobs import Outcome

FORMAT_VERSION = 1

Row = dict[str, Any]

_NESTED = ("links", "busiest_link", "busy_hour_link")
"""They are never a number, but may be null."""
_LABELS = ("strategy", "cache", "cache_size", "seed")


@dataclass(frozen=True, repr=False)
class Results:
    """What an experiment found. `pandas.DataFrame` takes `rows` and `summary` as they are."""

    grid: list[str]
    """The grid's keys, each of which is a column."""
    rows: list[Row]
    """One for each point, strategy and seed, with a column for each figure."""
    details: list[Row]
    """For each row, the figures that are no single number, such as `links`."""
    failures: list[Row]
    """The runs that gave no row, each with its `error` and `traceback`."""
    notes: list[str]
    """What could mislead."""
    record: dict[str, Any]
    """The versions, inputs and platforms."""

    def __repr__(self) -> str:
        return f"<Results: {len(self.rows)} rows, {len(self.failures)} failed>"

    @property
    def summary(self) -> list[Row]:
        """One row for each point, strategy and figure, with its mean over the seeds and the 95%
        confidence interval of that, by Student's t."""
        groups: dict[tuple[Any, ...], list[Row]] = {}
        columns = [*self.grid, "strategy"]
        for row in self.rows:
            groups.setdefault(tuple(row[key] for key in columns), []).append(row)
        table = []
        for values, rows in groups.items():
            for metric in (key for key in rows[0] if key not in (*columns, *_LABELS)):
                known = [row[metric] for row in rows if isinstance(row.get(metric), int | float)]
                if estimate := Estimate.of(known):
                    mean, margin = float(estimate.mean), estimate.margin
                    table.append(
                        dict(zip(columns, values, strict=True))
                        | {"metric": metric, "seeds": len(known), "mean": mean}
                        | {"ci_low": None if margin is None else mean - margin}
                        | {"ci_high": None if margin is None else mean + margin}
                    )
        return table


def gather(
    grid: list[str],
    runs: Sequence[tuple[Row, str, Outcome | Failure]],
    notes: Sequence[str],
    record: Mapping[str, Any],
) -> Results:
    """`runs` has each row's labels, the key of its saved run, and what that gave."""
    rows, details, failures, platforms, notes = [], [], [], [], list(notes)
    for labels, key, outcome in runs:
        if isinstance(outcome, Failure):
            failures.append(labels | {"error": outcome.message, "traceback": outcome.traceback})
            notes.append(f"{name_of(labels, grid)} failed, and is left out: {outcome.message}")
            continue
        nested = {
            k: v for k, v in outcome.figures.items() if isinstance(v, list | dict) or k in _NESTED
        }
        rows.append(labels | {k: v for k, v in outcome.figures.items() if k not in nested})
        details.append(nested | {"run_id": key, "trace": outcome.reading})
        # A testbed's notes are of one run, and a replay's of its inputs.
        own = f"{name_of(labels, grid)}: " if "cpu" in outcome.figures else ""
        notes += [own + note for note in outcome.notes]
        if outcome.platform not in platforms:
            platforms.append(outcome.platform)
    if any(platform["source"] != record["software"]["source"] for platform in platforms):
        notes.append("Some runs were done by workers whose hubcache differs from this one.")
    return Results(
        grid,
        rows,
        details,
        failures,
        [*dict.fromkeys(notes)],
        {**record, "platforms": platforms},
    )


def name_of(row: Mapping[str, Any], grid: Sequence[str]) -> str:
    return ", ".join([row["strategy"], *(f"{key} {row[key]}" for key in (*grid, "seed"))])


def as_json(results: Results) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "summary": results.summary, **asdict(results)}


def load_results(directory: str | os.PathLike[str]) -> Results:
    """Read what an experiment wrote into `directory`. Raises InputError."""
    path = Path(directory, "results.json")
    try:
        data = json.loads(read_text(path))
        check_version(data["version"], FORMAT_VERSION)
        return Results(*(data[key] for key in Results.__dataclass_fields__))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError):
        raise InputError(f"{path}: these are not the results of `hubcache experiment`") from None
