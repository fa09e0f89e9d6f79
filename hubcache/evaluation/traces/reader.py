"""Request traces, streamed in time order and in constant memory.

Rows travel in batches with a list to a column, so that a clean file is parsed, checked and
ordered without a line of Python per request.
"""

import random
import unicodedata
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b
from itertools import chain, compress, pairwise
from pathlib import Path
from typing import Any, Literal, Self

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._records import read_head, require_file
from hubcache._text import file_format
from hubcache.evaluation.traces.logs import LogParser, log_format
from hubcache.evaluation.traces.rows import FINDINGS, Findings, Parser, Rows
from hubcache.evaluation.traces.table import TableParser
from hubcache.topologies import Cluster

Request = tuple[float, int, str, float]
"""Seconds since the first request, the index of the site, the video and its size."""

FormatName = Literal["csv", "nginx", "squid"]

REORDER_ROWS = 10_000
_ROWS_TO_JUDGE_BY = 20_000
_MOST_LATE = 0.1


@dataclass(frozen=True)
class TraceFormat:
    """How to read a trace. Whatever is left out is worked out from the file."""

    format: FormatName | None = None
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of a field and its column: a header, a number from 1, or "none"."""
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    spread: Literal["random", "client"] | None = None
    """Deals the requests out to sites, ignoring any that the trace names."""
    reorder_rows: int = REORDER_ROWS
    """How far back a row may be moved to put it in time order."""
    skip_unknown_sites: bool = False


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
        loose = [_loosely(name) for name in trace.sites]
        self._loose_index = {key: index for index, key in enumerate(loose) if loose.count(key) == 1}
        self._restart()

    def _restart(self) -> None:
        self._findings = Findings()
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
        return {
            "format": self._parser.format,
            "requests": self._requests,
            "duration_s": self._order.duration_s,
            "spread": self.spread,
            **{kind: self._findings.counts[kind] for kind in FINDINGS},
            "examples": self._findings.examples,
            "notes": notes + self._findings.sentences(),
        }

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
        yield self._order.release(everything=True)

    def _judge(self) -> None:
        """Refuse a file that is so far off that its results would mislead."""
        counts, examples = self._findings.counts, self._findings.examples
        damaged, late = counts["damaged"], counts["late"]
        rows = self._requests + damaged + counts["skipped"] + counts["unknown_site"]
        if 2 * damaged > rows:
            raise InputError(
                f"{self._trace.path}: {damaged:,} of the first {rows:,} rows cannot be read, "
                f"starting with {examples['damaged'][0]}; check --trace-format and --column"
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
        known = [site is not None for site in sites]
        rows.lines = list(compress(rows.lines, known))
        rows.times_s = list(compress(rows.times_s, known))
        rows.videos = list(compress(rows.videos, known))
        rows.sizes = list(compress(rows.sizes, known))
        return [site for site in sites if site is not None]

    def _home_of(self, client: str) -> int:
        digest = blake2b(f"{self._trace.seed} {client}".encode(), digest_size=8).digest()
        return self._targets[int.from_bytes(digest) % len(self._targets)]

    def _site(self, line: int, name: str) -> int | None:
        site = self._index.get(name, self._loose_index.get(_loosely(name)))
        if site is None and self._trace.format.skip_unknown_sites:
            self._findings.add("unknown_site", line, f"{name!r:.60}")
        elif site is None:
            where = f"{self._trace.path}: line {line}: site"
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
    head = [] if binary else read_head(trace.path, how.encoding, "backslashreplace")
    format = how.format or (None if how.columns or binary else log_format(head)) or "csv"
    if format == "csv":
        by_client = how.spread == "client"
        columns = dict(how.columns)
        return TableParser(trace.path, trace.sites, columns, how.encoding, how.decimal, by_client)
    if how.columns:
        raise InputError(f"--column: it is for tables, and does not go with a log of {format}")
    return LogParser(trace.path, format, how.encoding, trace.ignore_query)


class _Reorder:
    """Holds back the latest rows, so that a straggler can be put in its place among them."""

    def __init__(self, depth: int, findings: Findings) -> None:
        # One row more, whose time is the earliest that a straggler can still be given.
        self._keep = depth + 1
        self._findings = findings
        self._times: list[float] = []
        self._columns: tuple[list[Any], ...] = (self._times, [], [], [])
        self._previous_s = float("-inf")
        self._start_s: float | None = None
        self.duration_s = 0.0

    def add(self, rows: Rows, sites: list[int]) -> None:
        times = rows.times_s
        if not times:
            return
        columns: tuple[list[Any], ...] = (times, sites, rows.videos, rows.sizes)
        if times == sorted(times) and (not self._times or times[0] >= self._times[-1]):
            for held, new in zip(self._columns, columns, strict=True):
                held += new
        else:
            steps = pairwise(chain([self._previous_s], times))
            for line, (before, time), *row in zip(rows.lines, steps, *columns, strict=True):
                if time < before:
                    self._findings.add("unordered", line, f"by {before - time:.6g} s")
                self._insert(line, row)
        self._previous_s = times[-1]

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
        times, sites, videos, sizes = (held[:count] for held in self._columns)
        for held in self._columns:
            del held[:count]
        if self._start_s is None:
            self._start_s = times[0]
        if start := self._start_s:
            times = [time - start for time in times]
        self.duration_s = times[-1]
        return zip(times, sites, videos, sizes, strict=True)
