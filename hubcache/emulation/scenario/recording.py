"""A value over time, as a scenario gives it: a constant, a list of points, or a file."""

import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from hubcache._documents import Document, LocalPath
from hubcache._units import comma_advice
from hubcache.emulation.radio.series import Series

_Amount = Annotated[float, Field(ge=0, le=1e9)]
_Point = Annotated[tuple[_Amount, ...], Field(min_length=2, max_length=2)]


class Recording(Document):
    """Where a series comes from, and how it is played."""

    file: LocalPath | None = None
    """Its times count from its first row."""
    points: Annotated[tuple[_Point, ...], Field(min_length=1)] | None = None
    """Pairs of seconds and a value, which holds until the next."""
    name: str | None = None
    """The link to take from a file that has a `link` column."""
    speed: Annotated[float, Field(gt=0, le=1e6)] = 1
    """At 60, a minute of the series passes in a second."""
    skip_s: _Amount = 0
    """It starts this far into the series."""
    scale: Annotated[float, Field(gt=0, le=1e6)] = 1
    """Multiplies the values."""
    repeat: bool | None = None
    """Start again at the end, or else keep the last value. Default: only a viewer's log repeats."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.points is None):
            raise ValueError("give either `file` or `points`")
        if self.points:
            if self.name:
                raise ValueError("`name` chooses a link of a `file`, and there is none")
            if self.points[0][0]:
                raise ValueError(f"the first point should be at 0 s, not {self.points[0][0]:g}")
            for (earlier_s, _), (at_s, _) in pairwise(self.points):
                if at_s <= earlier_s:
                    raise ValueError(f"the times should rise, but {at_s:g} follows {earlier_s:g}")
        return self

    @property
    def inline(self) -> Series:
        return Series.of([(at_s, value) for at_s, value in self.points or ()])

    def timed(self, series: Series, repeat: bool = False) -> Series:
        """`series` at this speed and from this start. Raises ValueError."""
        repeat = repeat if self.repeat is None else self.repeat
        if self.skip_s >= series.end_s and not repeat:
            raise ValueError(f"skip_s: the series is only {series.end_s:g} s long")
        return replace(series, speed=self.speed, skip_s=self.skip_s, repeat=repeat)

    def played(self, series: Series, repeat: bool = False) -> Series:
        """The same, and scaled."""
        return self.timed(series, repeat).map(lambda value: value * self.scale)


def _spelled_out(value: object) -> object:
    if isinstance(value, list | tuple):
        return {"points": value}
    if isinstance(value, str | int | float):
        try:
            return {"points": [(0, float(value))]}
        except ValueError:
            if str(value).replace(",", "").isdigit():
                raise ValueError(comma_advice(str(value))) from None
    return {"file": os.fspath(value).strip()} if isinstance(value, str | Path) else value


Recorded = Annotated[
    Recording,
    BeforeValidator(
        _spelled_out, json_schema_input_type=Recording | float | str | tuple[_Point, ...]
    ),
]
"""A number stands for a constant, a list for `points`, and other text for `file`."""
