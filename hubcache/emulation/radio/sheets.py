"""Records over time, from a table or a JSON list, in columns whose names give their units."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from hubcache._cells import (
    AmbiguousError,
    Dates,
    Numbers,
    is_clock,
    is_compact_date,
    is_date_or_clock,
    split_unit,
)
from hubcache._documents import read_document
from hubcache._errors import InputError
from hubcache._tables import column_key, open_table
from hubcache._text import file_format, plain, read_text

Units = Mapping[str, float]
"""The names that a column goes by, each with the factor from its unit to ours."""

TIME: Units = {
    **dict.fromkeys(("time_s", "time", "at_s", "t", "t_s", "seconds", "timestamp", "datetime"), 1),
    **dict.fromkeys(("time_ms", "timestamp_ms"), 1e-3),
    **dict.fromkeys(("time_min", "minute", "minutes"), 60),
}

_LIST = re.compile(r"\s*((#|//|---).*\n\s*)*(\[\s*[\[{\]]|\{|- )")
_JSON_LINES = re.compile(r"\s*\{.*\}\s*\n\s*\{")
_DAY_NUMBER = re.compile(r"4\d{4}[.,]\d{4,}")
_BLANK = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
# In seconds since 1970 this is the year 5138, and in milliseconds 1973.
_IMPOSSIBLE_S = 1e11


@dataclass(frozen=True)
class Record:
    place: str
    """Such as "line 7"."""
    cells: Mapping[str, str]


class Sheet:
    """A file's records. Every error names the file, the record and the column."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        """`names` are the columns that the caller may ask for."""
        self.path = path
        names = set(names)
        text = "" if file_format(path) else read_text(path)
        if _LIST.match(text) and not _JSON_LINES.match(text):
            self.records = _listed(path, text)
            self.columns = list(dict.fromkeys(key for r in self.records for key in r.cells))
            self._number = Numbers((), ",", ".")
        else:
            self.records, self.columns, separator = _tabled(path, names)
            cells = (r.cells.get(name, "") for r in self.records for name in names & {*r.cells})
            self._number = Numbers((c for c in cells if not is_date_or_clock(c)), separator)
        if not self.records:
            raise InputError(f"{path}: the file has no rows")

    def find(self, names: Iterable[str]) -> str | None:
        found = [column for column in self.columns if column in names]
        if len(found) > 1:
            raise InputError(f"{self.path}: {found[0]} and {found[1]} say the same; keep one")
        return found[0] if found else None

    def need(self, names: Iterable[str], example: str) -> str:
        if column := self.find(names):
            return column
        raise InputError(
            f"{self.path}: no column is named {example}; "
            f"the columns are {', '.join(self.columns):.200}"
        )

    def error(self, record: Record, column: str, cause: object) -> InputError:
        return InputError(f"{self.path}: {record.place}: {column}: {cause}")

    def number(self, record: Record, column: str) -> float | None:
        """None where the cell is blank."""
        text = record.cells.get(column, "")
        if text.lower() in _BLANK:
            return None
        number, unit = split_unit(text)
        repeats_header = unit and column.endswith(f"_{column_key(unit)}")
        return self._read(record, column, self._number, number if repeats_header else text)

    def amount(self, record: Record, column: str, units: Units) -> float:
        """A number that must be there and cannot be negative, in our unit."""
        value = self.number(record, column)
        if value is None:
            raise self.error(record, column, "the value is missing")
        if value < 0:
            raise self.error(record, column, f"it cannot be negative, got {value:g}")
        return value * units[column]

    def timed(self, column: str) -> list[tuple[float, Record]]:
        """The records in order of time, in seconds from the earliest."""
        texts = [record.cells.get(column, "") for record in self.records]
        if is_date_or_clock(texts[0]) or (len(texts[0]) > 11 and is_compact_date(texts[0])):
            dates = Dates(texts)
            pairs = zip(self.records, texts, strict=True)
            times_s = [self._read(record, column, dates, text) for record, text in pairs]
        else:
            times_s = [self.amount(record, column, TIME) for record in self.records]
            if "_" not in column and any(map(_DAY_NUMBER.fullmatch, texts[:2])):
                cause = f"{texts[0]} could be a spreadsheet's day; write dates, or name it time_s"
                raise self.error(self.records[0], column, cause)
            if times_s[0] > _IMPOSSIBLE_S:
                cause = f"{texts[0]} cannot be seconds; name a column of milliseconds time_ms"
                raise self.error(self.records[0], column, cause)
        for index in range(1, len(texts)):
            # Sorting would put the hours after midnight first.
            if is_clock(texts[index]) and times_s[index] < times_s[index - 1] - 12 * 3600:
                raise self.error(self.records[index], column, "it passes midnight; add the dates")
        first_s = min(times_s)
        found = [(at_s - first_s, r) for at_s, r in zip(times_s, self.records, strict=True)]
        return sorted(found, key=lambda pair: pair[0])

    def _read(self, record: Record, column: str, read: Callable[[str], float], text: str) -> float:
        try:
            return read(text)
        except (ValueError, AmbiguousError) as error:
            # A scenario has no flag for the decimal mark.
            cause = re.sub(
                "name the decimal mark with .*",
                "write thousands with no mark, and decimals with more or fewer than three digits",
                str(error),
            )
            raise self.error(record, column, cause) from None


def _key(name: str) -> str:
    """Case is dropped, but kBps must not become kbps."""
    return column_key(re.sub(r"(?<=[kKMG])Bps", "byte_s", name))


def _tabled(path: Path, names: set[str]) -> tuple[list[Record], list[str], str]:
    table = open_table(path, names)
    if not table.header:
        raise InputError(f"{path}: put a row of column names first; {table.describe()}")
    columns = [_key(name) for name in table.header]
    records = []
    for line, cells in table:
        if cause := table.overflow(cells):
            raise InputError(f"{path}: line {line}: {cause}")
        records.append(Record(f"line {line}", dict(zip(columns, cells, strict=False))))
    return records, columns, table.separator


def _listed(path: Path, text: str) -> list[Record]:
    try:
        # YAML reads JSON too, but a hundred times slower.
        entries = json.loads(text, object_pairs_hook=tuple)
    except (ValueError, RecursionError):
        entries = read_document(path)
    if not isinstance(entries, list):
        raise InputError(f"{path}: expected a list with an entry for each period")
    records = []
    for number, entry in enumerate(entries, 1):
        pairs = tuple(entry.items()) if isinstance(entry, dict) else entry
        if not isinstance(pairs, tuple):
            raise InputError(
                f"{path}: entry {number}: expected keys with values, got {entry!r:.60}"
            )
        cells = {_key(str(key)): plain(str(value)).strip() for key, value in pairs}
        if len(cells) < len(pairs):
            raise InputError(f"{path}: entry {number}: a key appears twice")
        records.append(Record(f"entry {number}", cells))
    return records
