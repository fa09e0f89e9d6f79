"""The points of an experiment's grid, each checked as a whole experiment."""

import copy
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from hubcache._documents import suggestion, validate
from hubcache._errors import InputError
from hubcache.experiments._file import Experiment, inlined
from hubcache.placement._choice import StrategyChoice

_MOST_POINTS = 100_000
_FIXED = {
    "seed": "give the experiment `seeds`",
    "seeds": "give the experiment `seeds`",
    "scenario.seed": "give the experiment `seeds`",
    "workload.seed": "give the experiment `seeds`",
    "strategy": "list them under `strategies`",
    "strategies": "list them under `strategies`",
    "scenario.strategies": "list them under `strategies`",
    "cluster.controller.strategy": "list them under `strategies`",
    "grid": "a grid cannot change itself",
}

_Setting = tuple[object, Mapping[str, object]]
"""One value on an axis: how results show it, and the keys that it sets."""


@dataclass(frozen=True)
class Point:
    """One combination of the grid's values."""

    values: dict[str, Any]
    experiment: Experiment

    def __str__(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.values.items())


def points(data: object, source: object) -> list[Point]:
    """Raises InputError for a mistake at any point."""
    if not isinstance(data, Mapping):
        raise InputError(f"{source}: expected keys with values, got {data!r:.60}")
    base = {str(key).strip().lower(): value for key, value in data.items() if value is not None}
    for key, kind in (("hub", "cluster"), ("players", "scenario")):
        if key in base:
            raise InputError(
                f"{source}: this is a {kind} file; an experiment names one under `{kind}`"
            )
    if not isinstance(grid := base.pop("grid", {}), Mapping):
        raise InputError(f"{source}: grid: expected keys, each with a list of values")
    axes = {
        str(key).strip(): _axis(str(key).strip(), values, source) for key, values in grid.items()
    }
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise InputError(
            f"{source}: grid: it has {count:,} points, and the limit is {_MOST_POINTS:,}"
        )
    base = {key: _as_data(key, value, source) for key, value in base.items()}
    found = []
    for settings in itertools.product(*axes.values()):
        values = {key: shown for key, (shown, _) in zip(axes, settings, strict=True)}
        changes = [change for _, some in settings for change in some.items()]
        try:
            found.append(Point(values, _changed(base, changes, source)))
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in values.items())
            raise InputError(
                f"{error} (in the grid, at {where})" if where else str(error)
            ) from None
    return found


def _axis(key: str, values: object, source: object) -> list[_Setting]:
    if isinstance(values, Mapping) and all(isinstance(v, Mapping) for v in values.values()):
        settings: list[_Setting] = [(_shown(name), keys) for name, keys in values.items()]
    elif isinstance(values, str | Mapping) or not hasattr(values, "__iter__"):
        raise InputError(
            f"{source}: grid: {key}: expected a list of values, such as [1, 2], "
            "or named cases that each set keys"
        )
    else:
        plain = (getattr(value, "item", lambda value=value: value)() for value in values)
        settings = [(_shown(value), {key: value}) for value in plain]
    shown = [name for name, _ in settings]
    if not shown or len(set(shown)) < len(shown):
        raise InputError(
            f"{source}: grid: {key}: {'a value is repeated' if shown else 'it has no values'}"
        )
    return settings


def _shown(value: object) -> object:
    """YAML's scalars arrive as text, but a table should hold numbers as numbers."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_shown(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(_shown(inner)) for inner in value) + "]"
    if isinstance(value, str) and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", value):
        with suppress(ValueError):
            return int(value)
        return float(value)
    return value if isinstance(value, int | float | None) else str(value)


def _as_data(key: str, value: object, source: object) -> object:
    """With files read in and short forms spelled out, so that a path can lead into it."""
    with suppress(ValidationError):  # it is reported at each point, where the grid may mend it
        value = inlined(key, value, source)
    if key == "strategies":
        listed = value if isinstance(value, list | tuple) else [value]
        return [_as_data("", validate(StrategyChoice, each, source), source) for each in listed]
    return _plain(value)


def _plain(value: object) -> object:
    if isinstance(value, BaseModel):
        return _plain(value.model_dump(exclude_unset=True))
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    return [_plain(inner) for inner in value] if isinstance(value, list | tuple) else value


def _changed(
    base: dict[str, Any], changes: Sequence[tuple[str, object]], source: object
) -> Experiment:
    data = copy.deepcopy(base)
    # A whole file is put in place before any key within it is changed.
    for key, value in sorted(changes, key=lambda change: change[0].count(".")):
        path = [part.strip() for part in re.sub(r"\[([^]]*)]", r".\1", key).split(".")]
        path[0] = path[0].lower()
        if advice := _FIXED.get(".".join(path).lower()):
            raise InputError(f"{source}: grid: {key}: {advice}")
        if path[0] == "cluster" and "scenario" in data and "cluster" not in data:
            path = ["scenario", *path]
        if path[0] == "options" and path[1:]:
            path = ["options", ".".join(path[1:])]
        if path[-1] in ("cluster", "scenario", "trace"):
            value = _as_data(path[-1], value, source)
        try:
            for holder, last in list(_places(data, path)):
                holder[last] = _plain(value)
        except ValueError as error:
            raise InputError(f"{source}: grid: {key}: {error}") from None
    return validate(Experiment, data, source)


def _places(data: Any, path: Sequence[str]) -> Iterator[tuple[Any, Any]]:
    """The containers that a path leads to, each with its key there."""
    step, rest = path[0], path[1:]
    if isinstance(data, dict):
        key = next((key for key in data if str(key).strip().lower() == step.lower()), step)
        if rest and data.get(key) is None:
            data[key] = {}
        keys: Sequence[Any] = [key]
    elif isinstance(data, list):
        keys = _entries(data, step)
    else:
        raise ValueError(f"{data!r:.40} has no key {step!r}")
    for key in keys:
        yield from _places(data[key], rest) if rest else [(data, key)]


def _entries(data: list[Any], step: str) -> Sequence[int]:
    names = [str(e.get("label", e.get("name", ""))) if isinstance(e, dict) else "" for e in data]
    if step == "*" and data:
        return range(len(data))
    if step and step in names:
        return [names.index(step)]
    if step.isdecimal() and int(step) < len(data):
        return [int(step)]
    raise ValueError(
        f"{step!r} is none of a list's {len(data)} entries; give a name, a number from 0, "
        f"or * for all{suggestion(step, filter(None, names))}"
    )
