"""How to read a trace, what every kind is parsed into, and the count of what was wrong."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Literal, Protocol

Request = tuple[float, int, str, float]
"""The time in seconds, the site's number, the video and its size."""

FormatName = Literal["csv", "nginx", "squid", "w3c", "jsonl", "parquet", "xlsx", "oracleGeneral"]

REORDER_ROWS = 10_000
_EXAMPLES = 3

FINDINGS = {
    "damaged": "damaged and left out",
    "skipped": "left out for not being a successful GET with a body",
    "unknown_site": "left out for naming a site that is not in the cluster",
    "unsized": "without a size and given size 1",
    "unordered": "earlier than the row before",
    "late": "too far out of order to be put back, and replayed as early as possible",
}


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
    separator: str | None = None
    header: bool | None = None
    """Whether the first row names the columns."""
    sheet: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    """A pattern for `datetime.strptime`."""
    size_unit: str | None = None


@dataclass
class Rows:
    """Good rows in the file's order, a list to a column."""

    lines: Sequence[int]
    times_s: list[float]
    places: list[str] | None
    """The site or the client of each."""
    videos: list[str]
    sizes: list[float]

    @classmethod
    def of(cls, rows: Sequence[tuple[int, float, str, str, float]]) -> "Rows":
        return cls(*([row[index] for row in rows] for index in range(5)))  # type: ignore[arg-type]

    def keep(self, wanted: Sequence[bool]) -> None:
        for name, column in vars(self).items():
            if column is not None:
                setattr(self, name, list(compress(column, wanted)))


@dataclass
class Findings:
    """How many rows had each kind of fault, with the first few by line number."""

    row_word: str = "line"
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, kind: str, line: int, cause: str = "") -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= _EXAMPLES:
            example = f"{self.row_word} {line}" + (f": {cause}" if cause else "")
            self.examples.setdefault(kind, []).append(example)

    def sentences(self) -> list[str]:
        return [
            f"{count:,} {'row was' if count == 1 else 'rows were'} {what} "
            f"({'; '.join(self.examples[kind])}{'; ...' if count > _EXAMPLES else ''})."
            for kind, what in FINDINGS.items()
            if (count := self.counts[kind])
        ]


class Parser(Protocol):
    format: str
    places: str | None
    """What `Rows.places` holds: "site", "client" or nothing."""
    assumptions: list[str]
    layout: str
    """The format, the columns and their units, in words."""
    columns: dict[str, str]
    """The header or number of each field's column."""
    origin_s: float
    """What has been taken off the times."""

    def parse(self, findings: Findings) -> Iterator[Rows]: ...
