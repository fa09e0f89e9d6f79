"""How a column writes its times, settled once from its header and first values."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from statistics import median_low

from hubcache._cells import (
    AmbiguousError,
    Dates,
    Numbers,
    is_clock,
    is_compact_date,
    is_date_or_clock,
    split_unit,
)
from hubcache.evaluation.traces.units import TIME_UNITS, Unit, header_unit

_DAY_S = 86400
_DAY_NUMBER = re.compile(r"4\d{4}([.,]\d+)?")
"""A spreadsheet's own form of a date, from 2009 to 2036."""
_EPOCH_UNITS = {13: "ms", 16: "us", 19: "ns"}
_SETTLE = "give the unit with --time-unit, or a pattern such as --time-format %Y%m%d%H%M%S"


def mostly(truths: Sequence[bool], share: float = 0.7) -> bool:
    return bool(truths) and sum(truths) >= share * len(truths)


def are_dates(cells: Sequence[str]) -> bool:
    """Whether these are dates or times of day that can be nothing else."""
    dated = sum(is_date_or_clock(c) or (len(c) > 11 and is_compact_date(c)) for c in cells)
    return 2 * dated > len(cells)


def values_of(cells: Sequence[str]) -> list[float]:
    """Those of the cells that can be read as a time of some kind."""
    numbers, dates = Numbers(cells, ","), Dates(cells)
    values = []
    for cell in cells:
        with suppress(ValueError, AmbiguousError):
            values.append(dates(cell) if is_date_or_clock(cell) else numbers(cell))
    return values


def rises(cells: Sequence[str]) -> bool:
    times = values_of(cells)
    clocks = any(map(is_clock, cells))
    steps = [a <= b or (clocks and a - b > 0.75 * _DAY_S) for a, b in pairwise(times)]
    return 2 * len(times) > len(cells) and (not steps or mostly(steps))


def are_moments(cells: Sequence[str]) -> bool:
    """Whether these are dates, or Unix times from 1995 to 2036 in any usual unit."""
    values = values_of(cells)
    return are_dates(cells) or any(
        2 * len(values) > len(cells) and mostly([8e8 < v / scale < 2.1e9 for v in values], 0.9)
        for scale in (1, 1e3, 1e6, 1e9)
    )


class Times:
    """Reads a column's times. Raises AmbiguousError where they could be read in two ways."""

    def __init__(
        self,
        label: str,
        sample: Sequence[str],
        numbers: Numbers,
        unit: Unit | None,
        pattern: str | None,
    ) -> None:
        self.assumptions: list[str] = []
        self.origin_s = 0.0
        """What has been taken off each time, to keep its small digits."""
        self._numbers = numbers
        self._dates: Callable[[str], float] | None = None
        self._clocks = False
        self._factor = 1.0
        if pattern:
            self._dates = lru_cache(64)(lambda text: _by_pattern(text, pattern))
            self.form = f"as {pattern}"
        elif are_dates(sample) and not (unit and not any(map(is_date_or_clock, sample))):
            self._dates = Dates(sample, "give their pattern, such as --time-format %d/%m/%Y")
            self._clocks = 2 * sum(map(is_clock, sample)) > len(sample)
            self.form = "as times of day" if self._clocks else "as dates"
            if self._clocks and re.search(r"(?<![:\w])m+:s+", label, re.IGNORECASE):
                self._clocks, self._factor, self.form = False, 1 / 60, "as minutes and seconds"
        elif not unit and re.search("date|day", label, re.I) and _all(is_compact_date, sample, 8):
            self._dates, self.form = Dates(), "as dates"
        else:
            unit = unit or self._unit(label, sample)
            self._factor, self.form = unit.factor, f"in {unit.name}"
        self.restart()

    def _unit(self, label: str, sample: Sequence[str]) -> Unit:
        values = values_of([split_unit(cell)[0] for cell in sample])
        digits = len(f"{abs(median_low(values)):.0f}") if values else 0
        try:
            unit = header_unit(label, TIME_UNITS)
        except AmbiguousError as error:
            raise AmbiguousError(f"{error}; {_SETTLE}") from None
        if label.lower() == "msec" and digits == 10:  # nginx's $msec is in seconds.
            return TIME_UNITS["s"]
        if unit or not sample:
            return unit or TIME_UNITS["s"]
        if len(own := {split_unit(cell)[1] for cell in sample}) == 1 and own <= TIME_UNITS.keys():
            return TIME_UNITS[own.pop()]
        if digits in _EPOCH_UNITS:
            unit = TIME_UNITS[_EPOCH_UNITS[digits]]
            self.assumptions.append(f"Times have {digits} digits, so they are Unix {unit.name}.")
            return unit
        if digits > 10:
            doubt = "are too large for seconds"
        elif _all(_DAY_NUMBER.fullmatch, sample) and any(len(text) > 9 for text in sample):
            doubt = "could be seconds or a spreadsheet's day numbers"
        elif _all(is_compact_date, sample, 8) or _all(is_compact_date, sample, 10):
            doubt = "could be seconds or dates"
        elif _all(is_compact_clock, sample) and _jumps_at_minutes(sample):
            doubt = "could be seconds or hours, minutes and seconds"
        else:
            return TIME_UNITS["s"]
        raise AmbiguousError(f"times such as {sample[0]:.40} {doubt}; {_SETTLE}")

    def restart(self) -> None:
        self._first: float | None = None
        self._latest_s: float | None = None
        self._days = 0

    def __call__(self, text: str) -> float:
        """One time, to be passed through `seconds`. Raises ValueError or AmbiguousError."""
        if self._dates:
            return self._on_its_day(text) if self._clocks else self._dates(text)
        number, unit = split_unit(text)
        if unit in TIME_UNITS:
            return self._numbers(number) * (TIME_UNITS[unit].factor / self._factor)
        return self._numbers(text)

    def column(self, cells: list[str]) -> list[float]:
        """Many at once. Raises ValueError where any needs a closer look."""
        if self._clocks:  # Each depends on the one before, so none may be read twice.
            raise ValueError
        return list(map(self._dates, cells)) if self._dates else self._numbers.column(cells)

    def seconds(self, times: list[float]) -> list[float]:
        if not times or not (self._dates or self._factor != 1):
            return times
        first = self._first = times[0] if self._first is None else self._first
        self.origin_s = first * self._factor
        if self._dates:
            # Seconds since 1970 have no digits to spare, so they carry noise below 1 µs.
            return [round((time - first) * self._factor, 6) for time in times]
        if self._factor < 1:
            per_second = round(1 / self._factor, 3)
            return [(time - first) / per_second for time in times]
        return [(time - first) * self._factor for time in times]

    def _on_its_day(self, text: str) -> float:
        assert self._dates
        time_s = self._dates(text) + self._days * _DAY_S
        back_s = 0.0 if self._latest_s is None else self._latest_s - time_s
        if 0.75 * _DAY_S < back_s < _DAY_S:
            self._days += 1
            time_s += _DAY_S
            note = "The clock passes midnight, and the rows after it are on the next day."
            self.assumptions += [note] * (note not in self.assumptions)
        elif self._days and back_s < 3600 - _DAY_S:  # a straggler from before midnight
            return time_s - _DAY_S
        elif 0.5 * _DAY_S < back_s < _DAY_S or -_DAY_S < back_s < 600 - _DAY_S:
            raise AmbiguousError(
                f"{text} could be on the day of the row before or on another; add a column of "
                "dates, or keep all on one day with --time-format %H:%M:%S"
            )
        self._latest_s = time_s
        return time_s


def is_compact_clock(text: str) -> bool:
    return bool(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-5]\d", text))


def _jumps_at_minutes(sample: Sequence[str]) -> bool:
    """Whether numbers that could all be clocks show it: by a leading 0, or by skipping 60 to 99."""
    return any(text[0] == "0" for text in sample) or any(
        a[-2] == "5" and b[-2] == "0" and a[:4] != b[:4] for a, b in pairwise(sample)
    )


def _all(test: Callable[[str], object], cells: Sequence[str], length: int | None = None) -> bool:
    return bool(cells) and all(test(cell) and length in (None, len(cell)) for cell in cells)


def _by_pattern(text: str, pattern: str) -> float:
    try:
        moment = datetime.strptime(text, pattern)
    except re.error as error:
        raise ValueError(f"--time-format: {error}") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
