"""Flags that say how to read a trace."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hubcache.cli._table_options import (
    PANEL,
    DecimalFlag,
    EncodingFlag,
    decimal_mark,
    parse_columns,
)

if TYPE_CHECKING:
    from hubcache.evaluation.traces.reader import TraceFormat

__all__ = [
    "ColumnFlag",
    "DecimalFlag",
    "EncodingFlag",
    "ReorderFlag",
    "SkipUnknownSitesFlag",
    "SpreadFlag",
    "TraceFormatFlag",
    "trace_format",
]

TraceFormatFlag = Annotated[
    Literal["csv", "nginx", "squid"] | None,
    typer.Option("--trace-format", help="Default: told from the content.", rich_help_panel=PANEL),
]
ColumnFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=COLUMN",
        help="The header or number of the column with the time, site, video, size or client. "
        "Repeatable.",
        rich_help_panel=PANEL,
    ),
]
SpreadFlag = Annotated[
    Literal["random", "client"] | None,
    typer.Option(
        "--spread",
        help="Give each request, or each client, a random site. "
        "Default: only where the trace names no sites.",
        rich_help_panel=PANEL,
    ),
]
ReorderFlag = Annotated[
    int | None,
    typer.Option(
        "--reorder",
        min=0,
        metavar="ROWS",
        help="How far a row may be moved to put it in time order. Default: 10000.",
        rich_help_panel=PANEL,
    ),
]
SkipUnknownSitesFlag = Annotated[
    bool,
    typer.Option(
        "--skip-unknown-sites",
        help="Count and leave out requests at sites that are not in the cluster.",
        rich_help_panel=PANEL,
    ),
]


def trace_format(
    format: TraceFormatFlag = None,
    columns: ColumnFlag = None,
    encoding: EncodingFlag = None,
    decimal: DecimalFlag = None,
    spread: SpreadFlag = None,
    reorder: ReorderFlag = None,
    skip_unknown_sites: SkipUnknownSitesFlag = False,
) -> "TraceFormat":
    from hubcache.evaluation.traces.reader import REORDER_ROWS, TraceFormat

    return TraceFormat(
        format=format,
        columns=tuple(parse_columns(columns).items()),
        encoding=encoding,
        decimal=decimal_mark(decimal),
        spread=spread,
        reorder_rows=REORDER_ROWS if reorder is None else reorder,
        skip_unknown_sites=skip_unknown_sites,
    )
