"""Flags that say how to read a trace."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hubcache.cli._table_options import (
    PANEL,
    DecimalFlag,
    EncodingFlag,
    HeaderFlag,
    SeparatorFlag,
    SheetFlag,
    decimal_mark,
    has_header,
    parse_columns,
)

if TYPE_CHECKING:
    from hubcache.evaluation.traces.reader import TraceFormat

__all__ = [
    "ColumnFlag",
    "DecimalFlag",
    "EncodingFlag",
    "HeaderFlag",
    "ReorderFlag",
    "SeparatorFlag",
    "SheetFlag",
    "SizeUnitFlag",
    "SkipUnknownSitesFlag",
    "SpreadFlag",
    "TimeFormatFlag",
    "TimeUnitFlag",
    "TraceFormatFlag",
    "trace_format",
]

TraceFormatFlag = Annotated[
    Literal["csv", "nginx", "squid", "w3c", "jsonl", "parquet", "xlsx", "oracleGeneral"] | None,
    typer.Option(
        "--trace-format",
        metavar="NAME",
        help="csv, nginx, squid, w3c, jsonl, parquet, xlsx or oracleGeneral. "
        "Default: told from the content.",
        rich_help_panel=PANEL,
    ),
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
TimeUnitFlag = Annotated[
    str | None,
    typer.Option(
        "--time-unit",
        metavar="UNIT",
        help="Of times that are numbers: ns, us, ms, s, min, h or d.",
        rich_help_panel=PANEL,
    ),
]
TimeFormatFlag = Annotated[
    str | None,
    typer.Option(
        "--time-format",
        metavar="PATTERN",
        help="Of dates, such as '%d/%m/%Y %H:%M'.",
        rich_help_panel=PANEL,
    ),
]
SizeUnitFlag = Annotated[
    str | None,
    typer.Option(
        "--size-unit",
        metavar="UNIT",
        help="Of sizes, such as kB, MiB, bit or 512B.",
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
    separator: SeparatorFlag = None,
    header: HeaderFlag = None,
    sheet: SheetFlag = None,
    time_unit: TimeUnitFlag = None,
    time_format: TimeFormatFlag = None,
    size_unit: SizeUnitFlag = None,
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
        separator=separator,
        header=has_header(header),
        sheet=sheet,
        time_unit=time_unit,
        time_format=time_format,
        size_unit=size_unit,
    )
