"""Tables with a row for each link."""

import unicodedata
from collections.abc import Mapping
from itertools import chain
from pathlib import Path

from hubcache._cells import Numbers
from hubcache._errors import InputError
from hubcache._tables import Table, column_key, open_table
from hubcache.topologies._importing._attributes import LINK_NAMES, PLACE_NAMES, Attributes
from hubcache.topologies._importing._survey import Node, Survey

_ENDS = {
    "from": ("from", "source", "src", "site_a", "node_a", "node1", "node_1", "site1", "site_1"),
    "to": ("to", "target", "dst", "destination", "site_b", "node_b", "node2", "node_2", "site2"),
}
_COLUMNS: dict[str, tuple[str, ...]] = {
    "from": (*_ENDS["from"], "from_site", "from_node", "a_end"),
    "to": (*_ENDS["to"], "site_2", "to_site", "to_node", "b_end", "z_end"),
    **LINK_NAMES,
    **{
        f"{end}_{field}": tuple(f"{prefix}_{name}" for prefix in prefixes for name in names)
        for end, prefixes in _ENDS.items()
        for field, names in PLACE_NAMES.items()
    },
}
_WITHOUT_HEADER = ("from", "to", "delay_ms", "rate_mbps")
_TEXT = ("from", "to", "type", "directed")


def read_link_list(
    path: Path, chosen: Mapping[str, str], encoding: str | None, decimal: str | None
) -> Survey:
    named = (column for column in chosen.values() if not column.isdecimal())
    table = open_table(path, chain(named, *_COLUMNS.values()), encoding)
    rows = list(table)
    if not rows:
        raise InputError(f"{path}: there are no links below the header")
    at, notes = _find_columns(table, chosen)
    numeric = [index for field, index in at.items() if field not in _TEXT]
    sample = (cells[i] for _, cells in rows for i in numeric if i < len(cells))
    attributes = Attributes(str(path), Numbers(sample, table.separator, decimal))
    nodes: dict[str, Node] = {}
    edges = []
    for line, cells in rows:
        where = f"line {line}"
        if cause := table.overflow(cells):
            raise InputError(f"{path}: {where}: {cause}")
        values = {field: cells[i] if i < len(cells) else "" for field, i in at.items()}
        for end in _ENDS:
            name = values[end]
            if not name:
                raise InputError(f"{path}: {where}: {end}: the site is missing")
            if name not in nodes or nodes[name].place is None:
                place = {field: values.get(f"{end}_{field}", "") for field in PLACE_NAMES}
                nodes[name] = attributes.node(name, (), place, where)
        data = {_name(table, f, at[f]): values[f] for f in LINK_NAMES if f in at}
        edges.append(attributes.edge(values["from"], values["to"], False, data, where))
    notes += _look_alikes(nodes) + attributes.notes()
    return Survey(str(path), "csv", tuple(nodes.values()), tuple(edges), tuple(notes))


def _find_columns(table: Table, chosen: Mapping[str, str]) -> tuple[dict[str, int], list[str]]:
    at, notes = table.find(_COLUMNS, chosen), []
    if table.header is None and not at and 2 <= table.width <= len(_WITHOUT_HEADER):
        at = {f: i for i, f in enumerate(_WITHOUT_HEADER[: table.width]) if f not in chosen}
        notes.append(f"No header, so read the columns as {', '.join(at)}; --column changes that.")
    for end in _ENDS:
        if end not in at:
            raise InputError(
                f"{table.path}: {end}: cannot tell which column of this link list holds it; "
                f"{table.describe()}. Name the columns, such as --column from=1 --column to=2"
            )
    return at, notes + table.leftovers(at.values())


def _name(table: Table, field: str, index: int) -> str:
    """The header where it is a known one, which may carry a unit, and else the field's own name."""
    label = table.label(index)
    if column_key(label) in LINK_NAMES[field]:
        return label
    stem = field.partition("_")[0]
    words = column_key(label).split("_")
    with_unit = (f"{stem}_{'_'.join(words[start:])}" for start in range(len(words)))
    return next((name for name in with_unit if name in LINK_NAMES[field]), field)


def _skeleton(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _look_alikes(nodes: Mapping[str, Node]) -> list[str]:
    first: dict[str, str] = {}
    return [
        f"{other!r} and {name!r} look alike, and are kept as two sites."
        for name in nodes
        if (other := first.setdefault(_skeleton(name), name)) != name
    ]
