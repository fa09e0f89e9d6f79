"""What every kind of trace file is parsed into, and the count of what was wrong with it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

Request = tuple[float, int, str, float]
"""The time in seconds, the site's number, the video and its size."""

_EXAMPLES = 3

FINDINGS = {
    "damaged": "damaged and left out",
    "skipped": "left out for not being a successful GET with a body",
    "unknown_site": "left out for naming a site that is not in the cluster",
    "unsized": "without a size and given size 1",
    "unordered": "earlier than the row before",
    "late": "too far out of order to be put back, and replayed as early as possible",
}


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


@dataclass
class Findings:
    """How many rows had each kind of fault, with the first few by line number."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, kind: str, line: int, cause: str = "") -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= _EXAMPLES:
            example = f"line {line}: {cause}" if cause else f"line {line}"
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

    def parse(self, findings: Findings) -> Iterator[Rows]: ...
