"""What the commands that read a network in any format share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hubcache._errors import InputError
from hubcache.cli._table_options import (
    PANEL,
    Decimal,
    HeaderFlag,
    decimal_mark,
    has_header,
    parse_columns,
)

if TYPE_CHECKING:
    from hubcache.topologies import Cluster
    from hubcache.topologies._importing._survey import Survey

FOREIGN = (
    "NetJSON, node-link JSON, meshviewer, Terragraph, GraphML, GML, a link list, "
    "or a topohub name such as topohub:sndlib/polska"
)

NetworkArgument = Annotated[str, typer.Argument(metavar="FILE", help=f"A cluster file, {FOREIGN}.")]
HubFlag = Annotated[
    str | None,
    typer.Option(
        "--hub",
        metavar="SITE",
        help="The hub of a network that is not a cluster yet. Default: the site with the most "
        "neighbours in the largest component.",
    ),
]
LinkColumnFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=COLUMN",
        help="The header or number of a link list's column for from, to, delay_ms or rate_mbps. "
        "Repeatable.",
        rich_help_panel=PANEL,
    ),
]
UnitFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--unit",
        metavar="QUANTITY=UNIT",
        help="The unit of the file's delay, rate or length, such as delay=us. Repeatable.",
        rich_help_panel=PANEL,
    ),
]
LinkEndsFlag = Annotated[
    Literal["id", "index"] | None,
    typer.Option(
        "--link-ends",
        help="Whether the links of node-link JSON give their nodes by id or by index.",
        rich_help_panel=PANEL,
    ),
]


def load_network(
    source: str,
    columns: list[str] | None,
    encoding: str | None,
    decimal: Decimal | None,
    units: list[str] | None = None,
    header: HeaderFlag = None,
    separator: str | None = None,
    sheet: str | None = None,
    link_ends: LinkEndsFlag = None,
) -> "Cluster | Survey":
    from hubcache.topologies._importing._formats import read_network

    return read_network(
        source,
        parse_columns(columns),
        encoding,
        decimal_mark(decimal),
        units=dict(map(_unit, units or ())),
        header=has_header(header),
        separator=separator,
        sheet=sheet,
        link_ends=link_ends,
    )


def _unit(pair: str) -> tuple[str, str]:
    quantity, _, unit = (part.strip() for part in pair.partition("="))
    if not (quantity and unit):
        raise InputError(f"--unit: {pair!r} is not QUANTITY=UNIT, such as delay=us")
    return quantity.lower(), unit


def listing(title: str, items: Iterable[str]) -> list[str]:
    """The lines of a titled list, or none where it is empty."""
    # They also become YAML comments, which cannot hold a line break or a control character.
    lines = ["  - " + "".join(c if c.isprintable() else " " for c in item) for item in items]
    return [f"{title}:", *lines] if lines else []
