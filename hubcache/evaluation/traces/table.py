"""Traces that are tables, and the parsing of their rows."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import chain
from pathlib import Path

from hubcache._cells import AmbiguousError, Numbers
from hubcache._errors import InputError
from hubcache._tables import Block, open_table
from hubcache.evaluation.traces import units
from hubcache.evaluation.traces.columns import HEADERS, find_columns
from hubcache.evaluation.traces.logs import is_delivery, video_of
from hubcache.evaluation.traces.rows import Findings, Rows, TraceFormat
from hubcache.evaluation.traces.times import Times, is_compact_clock, mostly

_ESCAPED = "Bytes that are not UTF-8 stay in names as \\xNN; --encoding names another encoding."
_FORMATS = {"csv": "CSV", "jsonl": "JSON lines", "w3c": "a W3C log", "parquet": "Parquet"}
_REQUEST_LINE = re.compile(r"([A-Z]+) (\S+) HTTP/[\d.]+")


class TableParser:
    """Reads a table's rows as requests, once it has found what each column holds."""

    def __init__(
        self, path: Path, sites: Collection[str], how: TraceFormat, ignore_query: Collection[str]
    ) -> None:
        chosen = dict(how.columns)
        named = (column for column in chosen.values() if not column.isdecimal())
        self._table = table = open_table(
            path,
            chain(named, HEADERS),
            how.encoding,
            "backslashreplace",  # A stray byte must not stop a long trace, and names stay distinct.
            separator=how.separator,
            header=how.header,
            sheet=how.sheet,
            format=how.format,
        )
        if not table.sample:
            raise InputError(f"{path}: there are no requests below the header")
        self.format = table.format
        self.origin_s = 0.0
        self._at, self.assumptions = find_columns(table, sites, chosen)
        at = self._at
        wanted = ("client", "site") if how.spread == "client" else ("site", "client")
        self.places = next((field for field in wanted if field in at), None)
        sample = {field: table.sampled(index) for field, index in at.items()}
        numeric = (*sample.get("time", ()), *sample.get("size", ()))
        typed = "." if table.format in ("jsonl", "parquet", "w3c") else None
        self._numbers = Numbers(numeric, table.separator, how.decimal or typed)
        self._request_lines = mostly([bool(_REQUEST_LINE.fullmatch(v)) for v in sample["video"]])
        self._request_lines &= table.format != "csv" or "video" not in chosen
        self._is_log = self._request_lines or bool(at.keys() & {"status", "method", "query"})
        is_url = self._is_log or table.format in ("jsonl", "w3c")
        self._ignore_query = frozenset(ignore_query if is_url else ())
        self._times = self._time_reader(how)
        self._size_unit = self._unit_of_size(how)
        self.columns = {field: table.label(index) for field, index in at.items()}
        self.layout = self._layout()

    def _time_reader(self, how: TraceFormat) -> Times | None:
        table = self._table
        if how.time_unit and how.time_format:
            raise InputError("--time-unit: it does not go with --time-format")
        if "time" not in self._at:
            if how.time_unit or how.time_format:
                raise InputError(f"{table.path}: time: name its column with --column time=NAME")
            return None
        sample = [text for _, cells in table.sample if (text := self._values(cells)["time"])]
        unit = units.time_unit(how.time_unit) if how.time_unit else None
        try:
            times = Times(
                table.label(self._at["time"]), sample, self._numbers, unit, how.time_format
            )
        except AmbiguousError as error:
            raise InputError(f"{table.path}: time: {error}") from None
        # The reader adds to these as it goes.
        self.assumptions += times.assumptions
        times.assumptions = self.assumptions
        return times

    def _unit_of_size(self, how: TraceFormat) -> units.Unit:
        if how.size_unit:
            if "size" not in self._at:
                raise InputError(
                    f"{self._table.path}: size: name its column with --column size=NAME"
                )
            return units.size_unit(how.size_unit)
        label = self._table.label(self._at["size"]) if "size" in self._at else ""
        try:
            return units.header_unit(label, units.SIZE_UNITS) or units.SIZE_UNITS["b"]
        except AmbiguousError as error:
            raise InputError(
                f"{self._table.path}: size: {error}; give it, such as --size-unit kB"
            ) from None

    def _layout(self) -> str:
        forms = {
            "time": self._times.form if self._times else "",
            "size": f"in {self._size_unit.name}",
        }
        parts = []
        for field, index in sorted(self._at.items(), key=lambda pair: pair[1]):
            label = self._table.label(index)
            source = "" if label.lower() == field else f"from {label}"
            parts.append(" ".join(filter(None, (field, source, forms.get(field)))))
        name = _FORMATS.get(self.format) or f"the sheet {self._table.sheet!r}"
        return f"{name}: {', '.join(parts)}{'' if 'size' in self._at else ', every size 1'}"

    def parse(self, findings: Findings) -> Iterator[Rows]:
        count = 0
        if self._times:
            self._times.restart()
        for block in self._table.blocks():
            if _ESCAPED not in self.assumptions and "\\x" in block.text:
                self.assumptions.append(_ESCAPED)
            rows = self._at_once(block) or self._one_by_one(block, findings)
            if self._times:
                rows.times_s = self._times.seconds(rows.times_s)
                self.origin_s = self._times.origin_s
            else:
                rows.times_s = list(map(float, range(count, count + len(rows.videos))))
                count += len(rows.videos)
            if self._ignore_query:
                rows.videos = [video_of(url, self._ignore_query) for url in rows.videos]
            yield rows

    def _at_once(self, block: Block) -> Rows | None:
        """The fast way through a block with nothing wrong in it."""
        at = self._at
        if self._is_log or "date" in at or self._size_unit.factor != 1:
            return None
        if (columns := self._table.columns(block)) is None:
            return None
        videos = columns[at["video"]]
        places = columns[at[self.places]] if self.places else None
        if "" in videos or (places and "" in places):
            return None
        try:
            times = self._times.column(columns[at["time"]]) if self._times else []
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
                values = self._values(cells)
                if self._is_log and (cause := self._not_delivered(values)):
                    findings.add("skipped", line, cause)
                    continue
                time = _read(values, "time", self._times or float, absent=0.0)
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
                raise InputError(
                    f"{self._table.path}: {findings.row_word} {line}: {error}"
                ) from None
            else:
                rows.append((line, time, values.get(self.places or "", ""), values["video"], size))
        return Rows.of(rows)

    def _values(self, cells: list[str]) -> dict[str, str]:
        values = {field: cells[i] if i < len(cells) else "" for field, i in self._at.items()}
        if "date" in values and (clock := values["time"]):
            if is_compact_clock(clock):
                clock = f"{clock[:2]}:{clock[2:4]}:{clock[4:]}"
            # A workbook's days come with a midnight.
            values["time"] = f"{values['date'].removesuffix(' 00:00:00')} {clock}"
        if self._request_lines and (found := _REQUEST_LINE.fullmatch(values["video"])):
            values["method"], values["video"] = found.groups()
        if values.get("query"):
            values["video"] += f"?{values['query']}"
        return values

    def _not_delivered(self, values: Mapping[str, str]) -> str | None:
        method, status = values.get("method", "GET"), values.get("status", "200")
        if is_delivery(method.upper(), status.removesuffix(".0"), values.get("size", "1")):
            return None
        return f"{method or 'no method'}, status {status or 'missing'}"

    def _size(self, text: str) -> float:
        size = self._numbers.size(text) * (1 if text[-1].isalpha() else self._size_unit.factor)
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
