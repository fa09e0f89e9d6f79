"""Traces that are tables: which column is which, and the parsing of their rows."""

import re
import statistics
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path

from hubcache._cells import AmbiguousError, Dates, Numbers, is_clock, is_date_or_clock
from hubcache._errors import InputError
from hubcache._tables import Block, Table, column_key, open_table
from hubcache.evaluation.traces.rows import Findings, Rows

_SECONDS_IN = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_SECONDS_IN |= {"hours": 3600.0, "days": 86400.0}
_DAY_NUMBER = re.compile(r"4\d{4}([.,]\d+)?")
"""A spreadsheet's own form of a date, from 2009 to 2036."""
_BYTES_IN = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_ESCAPED = "Bytes that are not UTF-8 stay in names as \\xNN; --encoding names another encoding."
_TIMES = ("time", "timestamp")

COLUMNS = {
    "time": (
        *_TIMES,
        *("ts", "datetime", "date_time", "time_stamp", "request_time", "time_utc"),
        *(f"{name}_{unit}" for name in _TIMES for unit in _SECONDS_IN),
    ),
    "site": ("site", "site_id", "site_name", "location", "node", "cell", "cell_id", "pop"),
    "video": (
        *("video", "video_id", "video_name", "object", "object_id", "obj_id"),
        *("content", "content_id", "item", "item_id", "url", "uri", "key"),
    ),
    "size": (
        *("size", "bytes", "size_bytes", "size_b", "object_size", "obj_size", "video_size"),
        *(f"size_{unit}" for unit in _BYTES_IN),
    ),
    "client": ("client", "client_id", "client_ip", "user", "user_id"),
    "date": ("date",),
}


class TableParser:
    """Reads a table's rows as requests, once it has found what each column holds."""

    format = "csv"

    def __init__(
        self,
        path: Path,
        sites: Collection[str],
        chosen: Mapping[str, str],
        encoding: str | None,
        decimal: str | None,
        by_client: bool,
    ) -> None:
        named = (column for column in chosen.values() if not column.isdecimal())
        headers = chain(named, *COLUMNS.values())
        # A stray byte must not stop a long trace, and escaped names stay distinct.
        self._table = table = open_table(path, headers, encoding, "backslashreplace")
        if not table.sample:
            raise InputError(f"{path}: there are no requests below the header")
        self.assumptions: list[str] = []
        self._at = at = self._find_columns(sites, chosen)
        wanted = ("client", "site") if by_client else ("site", "client")
        self.places = next((field for field in wanted if field in at), None)
        sample = {field: table.sampled(index) for field, index in at.items()}
        numeric = (*sample.get("time", ()), *sample.get("size", ()))
        self._numbers = Numbers(numeric, table.separator, decimal)
        self._dates = self._date_reader(sample)
        self._time_unit_s = self._time_unit(sample.get("time", []))
        self._size_unit = _BYTES_IN.get(self._unit("size"), 1)

    def _find_columns(self, sites: Collection[str], chosen: Mapping[str, str]) -> dict[str, int]:
        table = self._table
        at = table.find(COLUMNS, chosen)
        if not at and (table.header is None or table.width == 1):
            at = {f: i for f, i in _guess_columns(table, sites).items() if f not in chosen}
            order = ", ".join(f"{table.label(index)} as {field}" for field, index in at.items())
            self.assumptions.append(f"No known header, so read {order}; --column changes that.")
        if "video" not in at:
            raise InputError(
                f"{table.path}: video: cannot tell which column holds it; {table.describe()}. "
                "Name the columns, such as --column time=1 --column video=2"
            )
        if "date" in at and "time" not in at and "time" not in chosen:
            at["time"] = at.pop("date")
        elif "date" in at and not ("time" in at and any(map(is_clock, table.sampled(at["time"])))):
            del at["date"]
        self.assumptions += table.leftovers(at.values())
        if "time" not in at:
            self.assumptions.append("No time column, so the rows are replayed one a second.")
        return at

    def _date_reader(self, sample: Mapping[str, list[str]]) -> Dates | None:
        times = sample.get("time", [])
        if 2 * sum(map(is_date_or_clock, times)) > len(times):
            return Dates(sample.get("date", times))
        return None

    def _unit(self, field: str) -> str:
        if field not in self._at:
            return ""
        return column_key(self._table.label(self._at[field])).rpartition("_")[2]

    def _time_unit(self, sample: list[str]) -> float:
        if self._unit("time") in _SECONDS_IN:
            return _SECONDS_IN[self._unit("time")]
        if all(map(_DAY_NUMBER.fullmatch, sample)) and any(len(text) > 9 for text in sample):
            self.assumptions.append(
                f"Times such as {sample[0]} could be a spreadsheet's day numbers, and are read as "
                "seconds; if they are days, head the column time_days."
            )
        whole = [len(text) for text in sample if text.isdecimal()]
        digits = statistics.median_low(whole) if 2 * len(whole) > len(sample) else 0
        for length, name in ((13, "milliseconds"), (16, "microseconds"), (19, "nanoseconds")):
            if digits == length:
                self.assumptions.append(f"Times have {length} digits, so they are Unix {name}.")
                return 10.0 ** (10 - length)
        return 1.0

    def parse(self, findings: Findings) -> Iterator[Rows]:
        count, first_s = 0, None
        for block in self._table.blocks():
            if _ESCAPED not in self.assumptions and "\\x" in block.text:
                self.assumptions.append(_ESCAPED)
            rows = self._at_once(block) or self._one_by_one(block, findings)
            if "time" not in self._at:
                rows.times_s = list(map(float, range(count, count + len(rows.videos))))
                count += len(rows.videos)
            elif self._dates and rows.times_s:
                # Seconds since 1970 have no digits to spare, so they carry noise below 1 µs.
                first_s = rows.times_s[0] if first_s is None else first_s
                rows.times_s = [round(time - first_s, 6) for time in rows.times_s]
            elif self._time_unit_s != 1:
                rows.times_s = [time * self._time_unit_s for time in rows.times_s]
            yield rows

    def _at_once(self, block: Block) -> Rows | None:
        """The fast way through a block with nothing wrong in it."""
        at = self._at
        columns = self._table.columns(block)
        if columns is None or "date" in at or self._size_unit != 1:
            return None
        videos = columns[at["video"]]
        places = columns[at[self.places]] if self.places else None
        if "" in videos or (places and "" in places):
            return None
        try:
            if "time" not in at:
                times = []
            elif self._dates:
                times = list(map(self._dates, columns[at["time"]]))
            else:
                times = self._numbers.column(columns[at["time"]])
            ones = [1.0] * len(videos)
            sizes = self._numbers.column(columns[at["size"]]) if "size" in at else ones
        except (ValueError, AmbiguousError):
            return None
        if "size" in at and min(sizes) <= 0:
            return None
        lines = range(block.first_line, block.first_line + len(videos))
        return Rows(lines, times, places, videos, sizes)

    def _one_by_one(self, block: Block, findings: Findings) -> Rows:
        rows = []
        for line, cells in self._table.rows(block):
            try:
                if cause := self._table.overflow(cells):
                    raise ValueError(cause)
                values = {
                    field: cells[i] if i < len(cells) else "" for field, i in self._at.items()
                }
                if "date" in values:
                    values["time"] = f"{values['date']} {values['time']}"
                time = _read(values, "time", self._dates or self._numbers, absent=0.0)
                for field in ("video", self.places):
                    if field and not values[field]:
                        raise ValueError(f"{field}: it is missing")
                if values.get("size") == "":
                    del values["size"]
                    findings.add("unsized", line)
                size = _read(values, "size", self._size, absent=1.0)
            except ValueError as error:
                findings.add("damaged", line, str(error))
            except AmbiguousError as error:
                raise InputError(f"{self._table.path}: line {line}: {error}") from None
            else:
                rows.append((line, time, values.get(self.places or "", ""), values["video"], size))
        return Rows.of(rows)

    def _size(self, text: str) -> float:
        size = self._numbers.size(text) * (1 if text[-1].isalpha() else self._size_unit)
        if size <= 0:
            raise ValueError(f"{text!r} is not above zero")
        return size


def _read(
    values: Mapping[str, str], field: str, parse: Callable[[str], float], absent: float
) -> float:
    if field not in values:
        return absent
    try:
        return parse(values[field])
    except (ValueError, AmbiguousError) as error:
        raise type(error)(f"{field}: {error if values[field] else 'it is missing'}") from None


def _guess_columns(table: Table, sites: Collection[str]) -> dict[str, int]:
    """The one usual order of columns that fits a file with no header. Nothing, if several do."""
    columns = [table.sampled(index) for index in range(table.width)]
    orders = [
        ("video",),
        ("site", "video"),
        ("time", "video"),
        ("time", "site", "video"),
        ("time", "video", "size"),
        ("time", "site", "video", "size"),
    ]
    tests: dict[str, Callable[[list[str]], bool]] = {
        "time": _rises,
        "site": lambda cells: _mostly([cell in sites for cell in cells]),
        "size": lambda cells: _mostly([cell[0].isdigit() for cell in cells]),
        "video": lambda cells: table.width == 1 or not _mostly([cell in sites for cell in cells]),
    }
    fitting = [
        order
        for order in orders
        if len(order) == table.width
        and all(tests[field](cells) for field, cells in zip(order, columns, strict=True))
    ]
    return {field: index for index, field in enumerate(fitting[0])} if len(fitting) == 1 else {}


def _mostly(truths: list[bool]) -> bool:
    return bool(truths) and sum(truths) >= 0.7 * len(truths)


def _rises(cells: list[str]) -> bool:
    numbers, dates = Numbers(cells, ","), Dates(cells)
    times = []
    for cell in cells:
        with suppress(ValueError, AmbiguousError):
            times.append(dates(cell) if is_date_or_clock(cell) else numbers(cell))
    steps = [a <= b for a, b in pairwise(times)]
    return 2 * len(times) > len(cells) and (not steps or _mostly(steps))
