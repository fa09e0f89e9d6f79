"""Request traces, streamed in time order and in constant memory.

Rows travel in batches with a list to a column, so that a clean file is parsed, checked and
ordered without a line of Python per request.
"""

import random
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from hashlib import blake2b
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Self

from hubcache._cells import safe_cell
from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._records import read_head, require_file
from hubcache._tables import TABLES_READ
from hubcache._text import ORACLE_GENERAL, PARQUET, UNKNOWN_BINARY, WORKBOOK, file_format
from hubcache.evaluation.traces.logs import LogParser, log_format
from hubcache.evaluation.traces.oracle import OracleParser
from hubcache.evaluation.traces.rows import (
    FINDINGS,
    REORDER_ROWS,
    Findings,
    FormatName,
    Parser,
    Request,
    Rows,
    TraceFormat,
)
from hubcache.evaluation.traces.table import TableParser
from hubcache.topologies import Cluster

__all__ = ["REORDER_ROWS", "FormatName", "Reading", "Request", "Trace", "TraceFormat"]

_TRACES_READ = f"{TABLES_READ}, the logs of nginx, Apache and Squid, and oracleGeneral"
_OTHER_TEXT = {
    "an HTML page": r"(?i)<(!doctype html|html)",
    "an XML document": r"<[?!]?[A-Za-z][^\n>]*>\s*<",
    "a JSON document that is not a list of records": r'\[\s*[\["]|\{\s*\n',
    "an HLS playlist": r"#EXTM3U",
    "a Git LFS pointer, which stands for a file that was not fetched": r"version https://git-lfs",
}
_ROW_WORDS = {"oracleGeneral": "record", "parquet": "row", "xlsx": "row"}
_ROWS_TO_JUDGE_BY = 20_000
_LEFT_OUT = ("damaged", "skipped", "unknown_site")
_MOST_LATE = 0.1
_SPANS = (("days", 86400), ("h", 3600), ("min", 60))


@dataclass(frozen=True)
class Trace:
    """A description of a trace file. Each iteration reads the file afresh."""

    path: Path
    sites: tuple[str, ...]
    format: TraceFormat = field(default_factory=TraceFormat)
    seed: int = 0
    hub: str | None = None
    """Gets none of the requests that are spread, unless it is the only site."""
    ignore_query: tuple[str, ...] = ()
    """Query parameters that are left out of a logged URL."""

    @classmethod
    def for_cluster(
        cls, path: Path, cluster: Cluster, format: TraceFormat | None = None, seed: int = 0
    ) -> Self:
        sites = tuple(site.name for site in cluster.sites)
        ignored = tuple(name for origin in cluster.origins for name in origin.ignore_query)
        return cls(path, sites, format or TraceFormat(), seed, cluster.hub, ignored)

    @property
    def is_spread(self) -> bool:
        """Whether the sites of the requests depend on the seed."""
        return self.read().spread is not None

    def read(self) -> "Reading":
        return Reading(self)

    def __iter__(self) -> Iterator[Request]:
        return iter(self.read())


class Reading:
    """One pass over a trace, and what it found."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        spread = trace.format.spread
        self._parser = _parser(trace)
        places = self._parser.places
        if spread == "client" and places is None:
            raise InputError(
                f"{trace.path}: client: --spread client needs this column; "
                "name it with --column client=NAME"
            )
        self.spread = spread or {"site": None, "client": "client", None: "random"}[places]
        self._targets = [i for i, name in enumerate(trace.sites) if name != trace.hub] or [0]
        self._index = {name: index for index, name in enumerate(trace.sites)}
        # As `hubcache trace generate` writes names that a spreadsheet would run.
        self._index |= {
            safe: i for i, name in enumerate(trace.sites) if (safe := str(safe_cell(name))) != name
        }
        loose = [_loosely(name) for name in trace.sites]
        self._loose_index = {key: index for index, key in enumerate(loose) if loose.count(key) == 1}
        self._restart()

    def _restart(self) -> None:
        self._findings = Findings(_ROW_WORDS.get(self._parser.format, "line"))
        self._ended = False
        self._requests = 0
        self._order = _Reorder(self._trace.format.reorder_rows, self._findings)
        self._random = random.Random(self._trace.seed)
        self._home = lru_cache(1 << 14)(self._home_of)

    def __iter__(self) -> Iterator[Request]:
        return chain.from_iterable(self._batches())

    def summary(self) -> dict[str, Any]:
        """The counts so far as plain data, with `notes` that say the same to the user."""
        notes = list(self._parser.assumptions)
        if self.spread:
            how = "Each request goes to" if self.spread == "random" else "Each client stays at"
            notes.append(f"{how} a random one of {len(self._targets)} sites, drawn by the seed.")
        # The rows that were left out go with the count of those that were read.
        faults = self._findings.sentences()
        lost = sum(bool(self._findings.counts[kind]) for kind in _LEFT_OUT)
        notes += [" ".join([self._understood(), *faults[:lost]]), *faults[lost:]]
        return {
            "format": self._parser.format,
            "columns": self._parser.columns,
            "requests": self._requests,
            "duration_s": self._order.duration_s,
            "spread": self.spread,
            **{kind: self._findings.counts[kind] for kind in FINDINGS},
            "examples": self._findings.examples,
            "notes": notes,
        }

    def _understood(self) -> str:
        count = f"{self._requests:,} request{'s' * (self._requests != 1)}"
        if not self._ended:
            return f"Read as {self._parser.layout}."
        span_s = self._order.duration_s
        name, unit_s = next((u for u in _SPANS if span_s >= 2 * u[1]), ("s", 1))
        start_s = self._parser.origin_s + (self._order.start_s or 0)
        since = ""
        if 6e8 < start_s < 5e9:  # Smaller times count from some start of the trace's own.
            since = f" from {datetime.fromtimestamp(start_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
        return f"Read as {self._parser.layout}. {count} over {span_s / unit_s:,.4g} {name}{since}."

    def _batches(self) -> Iterator[Iterator[Request]]:
        self._restart()
        for rows in self._parser.parse(self._findings):
            sites = self._sites(rows)
            self._requests += len(sites)
            self._order.add(rows, sites)
            if self._requests + self._findings.counts["damaged"] >= _ROWS_TO_JUDGE_BY:
                self._judge()
            yield self._order.release()
        self._judge()
        if not self._requests:
            found = " ".join(self._findings.sentences())
            raise InputError(
                f"{self._trace.path}: there are no requests to replay. {found}".strip()
            )
        self._ended = True
        yield self._order.release(everything=True)

    def _judge(self) -> None:
        """Refuse a file that is so far off that its results would mislead."""
        counts, examples = self._findings.counts, self._findings.examples
        damaged, late = counts["damaged"], counts["late"]
        rows = self._requests + sum(counts[kind] for kind in _LEFT_OUT)
        if 2 * damaged > rows:
            raise InputError(
                f"{self._trace.path}: {damaged:,} of the first {rows:,} rows cannot be read, "
                f"starting with {examples['damaged'][0]}; "
                "check --trace-format, --column and --time-format"
            )
        if late > _MOST_LATE * self._requests:
            raise InputError(
                f"{self._trace.path}: time: the rows are not in time order: {late:,} of the first "
                f"{rows:,} belong more than {self._trace.format.reorder_rows:,} rows earlier, "
                f"starting with {examples['late'][0]}; sort the file by time, or raise --reorder"
            )

    def _sites(self, rows: Rows) -> list[int]:
        """The site of each row. Rows at an unknown site are taken out, where that is allowed."""
        if self.spread == "random":
            return self._random.choices(self._targets, k=len(rows.videos))
        places = rows.places or []
        if self.spread == "client":
            return list(map(self._home, places))
        try:
            return list(map(self._index.__getitem__, places))
        except KeyError:
            sites = list(map(self._site, rows.lines, places))
        rows.keep([site is not None for site in sites])
        return [site for site in sites if site is not None]

    def _home_of(self, client: str) -> int:
        digest = blake2b(f"{self._trace.seed} {client}".encode(), digest_size=8).digest()
        return self._targets[int.from_bytes(digest) % len(self._targets)]

    def _site(self, line: int, name: str) -> int | None:
        site = self._index.get(name, self._loose_index.get(_loosely(name)))
        if site is None and self._trace.format.skip_unknown_sites:
            self._findings.add("unknown_site", line, f"{name!r:.60}")
        elif site is None:
            where = f"{self._trace.path}: {self._findings.row_word} {line}: site"
            if "\\x" in name:
                raise InputError(
                    f"{where}: '{name:.60}' is not UTF-8; "
                    "name the file's encoding, such as --encoding cp1252"
                )
            raise InputError(
                f"{where}: unknown site {name!r:.60}{suggestion(name, self._index) or '.'} "
                "Add it to the cluster, leave its rows out with --skip-unknown-sites, "
                "or deal the requests out to the cluster's sites with --spread"
            )
        return site


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _parser(trace: Trace) -> Parser:
    how = trace.format
    require_file(trace.path)
    binary = file_format(trace.path, how.encoding)
    format: str | None = how.format
    if binary == ORACLE_GENERAL or (binary and format == "oracleGeneral"):
        found = "oracleGeneral" if binary in (ORACLE_GENERAL, UNKNOWN_BINARY) else None
    else:
        found = {PARQUET: "parquet", WORKBOOK: "xlsx"}.get(binary or "")
    if binary and not found:
        raise _foreign(trace.path, binary)
    if format and format != found and (found or format in ("oracleGeneral", "parquet", "xlsx")):
        raise InputError(f"--trace-format: {trace.path} is {binary or 'text'}, not {format}")
    if not (format := format or found):
        head = read_head(trace.path, how.encoding, "backslashreplace")
        opening = "\n".join(head).lstrip()
        if other := next((n for n, start in _OTHER_TEXT.items() if re.match(start, opening)), None):
            raise _foreign(trace.path, other)
        format = None if how.columns or how.separator else log_format(head)
    if format not in ("nginx", "squid", "oracleGeneral"):
        return TableParser(trace.path, trace.sites, how, trace.ignore_query)
    for name in (
        "columns",
        "separator",
        "header",
        "sheet",
        "time_unit",
        "time_format",
        "size_unit",
    ):
        if getattr(how, name) not in (None, ()):
            flag = name.replace("_", "-").removesuffix("s")
            raise InputError(f"--{flag}: it is for tables, and does not go with a log of {format}")
    if format == "oracleGeneral":
        return OracleParser(trace.path)
    return LogParser(trace.path, format, how.encoding, trace.ignore_query)


def _foreign(path: Path, name: str) -> InputError:
    advice = "save the table as CSV"
    if "archive" in name:
        advice = f"unpack it, or {advice}"
    elif name == UNKNOWN_BINARY:
        advice = "if it is the last, give --trace-format oracleGeneral"
    return InputError(
        f"{path}: this is {name}. The traces that are read are {_TRACES_READ}; {advice}"
    )


class _Reorder:
    """Holds back the latest rows, so that a straggler can be put in its place among them."""

    def __init__(self, depth: int, findings: Findings) -> None:
        # One row more, whose time is the earliest that a straggler can still be given.
        self._keep = depth + 1
        self._findings = findings
        self._times: list[float] = []
        self._columns: tuple[list[Any], ...] = (self._times, [], [], [])
        self._previous_s = float("-inf")
        self._shuffled = False
        self.start_s: float | None = None
        self.duration_s = 0.0

    def add(self, rows: Rows, sites: list[int]) -> None:
        times = rows.times_s
        if not times:
            return
        columns: tuple[list[Any], ...] = (times, sites, rows.videos, rows.sizes)
        in_order = times == sorted(times)
        if not in_order or times[0] < self._previous_s:
            steps = pairwise(chain([self._previous_s], times))
            for line, (before, time) in zip(rows.lines, steps, strict=True):
                if time < before:
                    self._findings.add("unordered", line, f"by {before - time:.6g} s")
        self._previous_s = times[-1]
        if len(self._times) + len(times) > self._keep:
            self._sort()
        in_order &= not self._times or times[0] >= self._times[-1]
        # While there is room no row can be late, and one sort is far quicker than many insertions.
        if in_order or len(self._times) + len(times) <= self._keep:
            self._shuffled |= not in_order
            for held, new in zip(self._columns, columns, strict=True):
                held += new
        else:
            for line, *row in zip(rows.lines, *columns, strict=True):
                self._insert(line, row)

    def _sort(self) -> None:
        if self._shuffled:
            order = sorted(range(len(self._times)), key=self._times.__getitem__)
            for held in self._columns:
                held[:] = map(held.copy().__getitem__, order)
            self._shuffled = False

    def _insert(self, line: int, row: list[Any]) -> None:
        position = bisect_right(self._times, row[0])
        earliest = len(self._times) - self._keep + 1
        if position < earliest:
            self._findings.add("late", line)
            position, row[0] = earliest, self._times[earliest - 1]
        for held, value in zip(self._columns, row, strict=True):
            held.insert(position, value)

    def release(self, everything: bool = False) -> Iterator[Request]:
        count = len(self._times) - (0 if everything else self._keep)
        if count <= 0:
            return iter(())
        self._sort()
        times, sites, videos, sizes = (held[:count] for held in self._columns)
        for held in self._columns:
            del held[:count]
        if self.start_s is None:
            self.start_s = times[0]
        if start := self.start_s:
            times = [time - start for time in times]
        self.duration_s = times[-1]
        return zip(times, sites, videos, sizes, strict=True)
