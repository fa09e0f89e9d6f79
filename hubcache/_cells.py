"""Numbers and times in the cells of a table, read the same in every locale or not at all."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from hubcache._units import parse_size


class AmbiguousError(Exception):
    """A value has two readings. Unlike damage, this stops the whole file."""


_GROUPING = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TO_ASCII = str.maketrans("０１２３４５６７８９．−", "0123456789.-")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?", re.ASCII),
}
_NUMBER_AND_UNIT = re.compile(r"(.*[\d.,])\s*([^\d.,]*)")

_FORMULA = re.compile(r"'*\s*[-+=@＝＋－＠]|'*[\t\r]")


def safe_cell(value: object) -> object:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _is_whole(text: str) -> bool:
    """The commonest kind of cell, which needs no closer look."""
    return len(text) < 20 and text.isascii() and text.isdecimal()


def _marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text)]


def split_unit(text: str) -> tuple[str, str]:
    """The number and the unit in a value such as "20 Mbit/s"."""
    found = None if _is_whole(text) else _NUMBER_AND_UNIT.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


class Numbers:
    """Reads numbers such as 1.5, 1,5 and 1 234,5. Only one like 1,234 needs the file's habit."""

    def __init__(self, sample: Iterable[str], separator: str, mark: str | None = None) -> None:
        shown = set()
        for text in sample:
            marks = _marks(_GROUPING.sub("", split_unit(text)[0]))
            if len(marks) == 1:
                shown.add(marks[0])
        self._stated = mark
        self.mark = mark or (shown.pop() if len(shown) == 1 else None)
        # Semicolons come from locales where a point marks thousands.
        self._point_is_decimal = self.mark == "." or not (self.mark or shown or separator == ";")

    def __call__(self, text: str) -> float:
        """Raises ValueError or AmbiguousError."""
        if _is_whole(text):
            return float(text)
        plain = _GROUPING.sub("", text.translate(_TO_ASCII))
        marks = _marks(plain)
        if self._stated and marks and self._stated not in marks:
            raise ValueError(f"{text!r} is not a number with the decimal mark {self._stated!r}")
        if len(marks) == 2 and _EITHER.fullmatch(plain):
            if self.mark:
                marks = [self.mark]
            elif "," in plain or not self._point_is_decimal:
                raise AmbiguousError(
                    f"the {'comma' if ',' in plain else 'point'} in {text!r} could mark decimals "
                    "or thousands; name the decimal mark with --decimal point or --decimal comma"
                )
        try:
            thousands = "," if marks[0] == "." else "."
            value = float(plain.replace(thousands, "").replace(",", "."))
        except (IndexError, ValueError):
            raise ValueError(f"{text!r:.60} is not a number") from None
        if not math.isfinite(value):
            raise ValueError(f"{text!r:.60} is too large")
        return value

    def column(self, cells: list[str]) -> list[float]:
        """Many plain numbers at once. Raises ValueError where any needs a closer look."""
        joined = "\n".join(cells)
        if "_" in joined or not joined.isascii() or ("." in joined and not self._point_is_decimal):
            raise ValueError
        if self.mark == "," and "," in joined:
            cells = joined.replace(",", ".").split("\n")
        values = list(map(float, cells))
        if not math.isfinite(sum(values)):
            raise ValueError
        return values

    def size(self, text: str) -> float:
        """A plain number, or one with a unit such as "1,5 MB" in bytes."""
        number, unit = split_unit(text)
        if not unit:
            return self(text)
        try:
            return self(number) * parse_size(f"1 {unit}")
        except ValueError:
            raise ValueError(f"{text!r:.60} is not a number or a size in bytes") from None


_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})([-./ ])(\d{1,2}|[A-Za-z]{3})\2(\d{1,4})(?:(?:,? +|[T:])(.+))?")
_ZONE = re.compile(r"(.*?) ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?")
_WEEKDAY = re.compile(r"(Mon|Tue|Wed|Thu|Fri|Sat|Sun),? .*\d:\d\d.*")
_COMPACT = re.compile(
    r"(19[7-9]\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:[-T_ ]?([01]\d|2[0-3])"
    r"(?::?([0-5]\d)(?::?([0-5]\d)(?:[.,](\d+)|(\d{3}))?)?)?)? ?(Z|[-+]\d\d:?\d\d)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def is_date_or_clock(text: str) -> bool:
    return bool(_DATE.fullmatch(text) or is_clock(text) or _WEEKDAY.fullmatch(text))


def is_compact_date(text: str) -> bool:
    """Such as 20250301, 20250301105959 or 20250301T105959Z. The shorter could be numbers too."""
    return bool(_COMPACT.fullmatch(text))


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.removesuffix("Z")))


class Dates:
    """Reads dates and times of day as seconds. A date with no zone is in UTC."""

    def __init__(
        self, sample: Iterable[str] = (), advice: str = "write dates as year-month-day"
    ) -> None:
        """`advice` tells the user how to settle the order of day and month."""
        self._advice = advice
        orders = set()
        for text in sample:
            if (found := _DATE.fullmatch(text)) and len(found[1]) <= 2 and found[3].isdigit():
                if int(found[1]) > 12:
                    orders.add("day first")
                if int(found[3]) > 12:
                    orders.add("month first")
        self._order = orders.pop() if len(orders) == 1 else None

    def __call__(self, text: str) -> float:
        """Raises ValueError or AmbiguousError."""
        try:
            if text[4:5] == "-":
                try:
                    moment = datetime.fromisoformat(text)
                    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
                except ValueError:
                    pass
            if found := _DATE.fullmatch(text):
                return self._midnight(found) + _zoned_clock(found[5] or "0:00")
            if found := _COMPACT.fullmatch(text):
                *parts, fraction, milliseconds, zone = found.groups("")
                year, month, day, hour, minute, second = (part or "00" for part in parts)
                clock = f"{hour}:{minute}:{second}.{fraction or milliseconds or 0}{zone}"
                return self(f"{year}-{month}-{day}T{clock}")
            if _WEEKDAY.fullmatch(text):  # as in HTTP and from ctime
                moment = parsedate_to_datetime(text)
                return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
            return _clock(text.removesuffix("Z"))
        except (ValueError, OverflowError):
            raise ValueError(f"{text!r:.60} is not a date and time") from None

    def _midnight(self, found: re.Match[str]) -> float:
        first, mark, second, third = found.groups()[:4]
        month = int(second) if second.isdigit() else _MONTHS.index(second.lower()) + 1
        if len(first) == 4:
            return datetime(int(first), month, int(third), tzinfo=UTC).timestamp()
        day, year = int(first), int(third) + (2000 if len(third) == 2 else 0)
        if second.isdigit() and mark != "." and day != month:
            if self._order is None and max(day, month) <= 12:
                raise AmbiguousError(
                    f"{found[0]!r} could have the day or the month first; {self._advice}"
                )
            if self._order == "month first" or (self._order is None and month > 12):
                day, month = month, day
        return datetime(year, month, day, tzinfo=UTC).timestamp()


def _zoned_clock(text: str) -> float:
    found = _ZONE.fullmatch(text)
    if found is None:
        raise ValueError
    clock, zone = found.groups("Z")
    if zone[0] not in "+-":
        return _clock(clock)
    return _clock(clock) - int(zone[0] + "1") * (int(zone[1:3]) * 3600 + int(zone[-2:]) * 60)


def _clock(text: str) -> float:
    found = _CLOCK.fullmatch(text)
    if found is None:
        raise ValueError
    hours = int(found[1])
    if found[4]:
        hours = hours % 12 + (12 if found[4].lower() == "pm" else 0)
    return hours * 3600 + int(found[2]) * 60 + float((found[3] or "0").replace(",", "."))
