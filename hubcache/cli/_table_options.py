"""Flags that say how to read a table, for traces and link lists alike."""

from collections.abc import Iterable
from typing import Annotated, Literal

import typer

from hubcache._errors import InputError

PANEL = "Reading the file"

Decimal = Literal["point", "comma"]

EncodingFlag = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        metavar="NAME",
        help="The encoding of a file that is not Unicode, such as cp1252.",
        rich_help_panel=PANEL,
    ),
]
DecimalFlag = Annotated[
    Decimal | None,
    typer.Option(
        "--decimal",
        help="The decimal mark, where numbers such as 1,234 leave it open.",
        rich_help_panel=PANEL,
    ),
]
SeparatorFlag = Annotated[
    str | None,
    typer.Option(
        "--separator",
        metavar="TEXT",
        help="What stands between cells: any characters, tab, space, or spaces for two or more.",
        rich_help_panel=PANEL,
    ),
]
HeaderFlag = Annotated[
    Literal["yes", "no"] | None,
    typer.Option(
        "--header", help="Whether the first row names the columns.", rich_help_panel=PANEL
    ),
]
SheetFlag = Annotated[
    str | None,
    typer.Option("--sheet", metavar="NAME", help="A workbook's sheet.", rich_help_panel=PANEL),
]


def has_header(answer: HeaderFlag) -> bool | None:
    return None if answer is None else answer == "yes"


def decimal_mark(decimal: Decimal | None) -> Literal[".", ","] | None:
    if decimal is None:
        return None
    return "." if decimal == "point" else ","


def parse_columns(pairs: Iterable[str] | None) -> dict[str, str]:
    """The fields and columns of `--column FIELD=COLUMN`, which may be repeated or hold a list."""
    columns: dict[str, str] = {}
    for text in pairs or ():
        parts = text.split(",")
        for pair in parts if all("=" in part for part in parts) else [text]:
            field, _, column = (part.strip() for part in pair.partition("="))
            if not (field and column):
                raise InputError(f"--column: {pair!r} is not FIELD=COLUMN, with a header or number")
            if field.lower() in columns:
                raise InputError(f"--column: {field} is given twice")
            columns[field.lower()] = column
    return columns
