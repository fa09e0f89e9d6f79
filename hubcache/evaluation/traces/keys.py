"""How to read a trace, as a scenario or an experiment says it."""

import re
from typing import Annotated, Literal

from pydantic import Field

from hubcache._documents import Document
from hubcache.evaluation.traces.rows import REORDER_ROWS, FormatName, TraceFormat

# The reader advises flags of `hubcache replay`, which are keys here.
_KEYS = {
    r"--column (\w+)=(\w+)": r"`columns: {\1: \2}`",
    r"--column": "`columns`",
    r"--trace-format": "`format`",
    r"--(encoding|decimal|spread) (cp\d+|client|random|[.,])": r"`\1: \2`",
    r"--(encoding|decimal|spread)": r"`\1`",
    r"--header no": "`header: false`",
    r"--(separator|header|sheet)": r"`\1`",
    r"--time-(unit|format)": r"`time_\1`",
    r"--size-unit (\w+)": r"`size_unit: \1`",
    r"--skip-unknown-sites": "`skip_unknown_sites: true`",
    r"--reorder": "`reorder_rows`",
}


class TraceKeys(Document):
    """The flags of `hubcache replay` that say how to read a trace, as keys."""

    format: FormatName | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    """The header or number of the column for a field, where the header does not make it plain."""
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    spread: Literal["random", "client"] | None = None
    """Deals the rows out to sites, ignoring any that the trace names."""
    reorder_rows: Annotated[int, Field(ge=0)] = REORDER_ROWS
    skip_unknown_sites: bool = False
    separator: str | None = None
    header: bool | None = None
    sheet: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    size_unit: str | None = None

    @property
    def how(self) -> TraceFormat:
        given = self.model_dump(include=TraceKeys.model_fields.keys() - {"columns"})
        return TraceFormat(**given, columns=tuple(self.columns.items()))


def in_keys(message: str) -> str:
    for flag, key in _KEYS.items():
        message = re.sub(flag, key, message)
    return message
