"""What the formats that list nodes and links share: from their records to a survey."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hubcache._cells import Numbers
from hubcache._errors import InputError
from hubcache._text import plain
from hubcache.topologies._importing._attributes import Attributes
from hubcache.topologies._importing._survey import Node, Reading, Survey, counted, some

Record = tuple[str, dict[str, Any]]
"""Where a node or a link is in its file, and its attributes."""

_NESTED = ("properties", "location", "position", "graphics")


def records(source: str, data: Mapping[str, Any], key: str) -> list[Record]:
    """The entries of the list under `key`."""
    if not isinstance(data.get(key), list):
        cause = f"expected a list, got {data[key]!r:.60}" if key in data else "this key is required"
        raise InputError(f"{source}: {key}: {cause}")
    places = (f"{key}[{index}]" for index in range(len(data[key])))
    return [(at, flatten(source, at, item)) for at, item in zip(places, data[key], strict=True)]


def flatten(source: str, where: str, item: Any) -> dict[str, Any]:
    """An object's attributes, with those in the usual inner objects brought to the top."""
    if not isinstance(item, dict):
        raise InputError(f"{source}: {where}: expected keys with values, got {item!r:.60}")
    flat = {str(key).strip().lower(): value for key, value in item.items()}
    for key in _NESTED:
        if isinstance(flat.get(key), dict):
            flat = flatten(source, where, flat.pop(key)) | flat
    return flat


def assemble(
    source: str,
    format: str,
    described: str,
    nodes: Sequence[Record],
    links: Sequence[Record],
    how: Reading,
    directed: bool = False,
) -> Survey:
    """A survey with a node and an edge for each record, in their order."""
    attributes = Attributes(source, Numbers((), ",", how.decimal), how.units)
    ids = [identifier(source, where, data, "id") for where, data in nodes]
    labels = [label_of(data) for _, data in nodes]
    # NetJSON's ids are the names that its routing daemon uses. Elsewhere they are serial numbers.
    names = ids if format == "netjson" else _names(ids, labels)
    by_id: dict[str, Node] = {}
    for (where, data), id, label, name in zip(nodes, ids, labels, names, strict=True):
        if id in by_id:
            raise InputError(f"{source}: {where}: id: {id!r} appears twice")
        addresses = data.pop("local_addresses", None)
        aliases = [id, label, *map(str, addresses if isinstance(addresses, list) else ())]
        by_id[id] = attributes.node(name, filter(None, aliases), data, where)
    known = {alias: node for node in by_id.values() for alias in node.aliases} | by_id
    unlisted: dict[str, Node] = {}
    edges = []
    for where, data in links:
        ends = (identifier(source, where, data, end) for end in ("source", "target"))
        a, b = (known.get(id) or unlisted.setdefault(id, Node(id)) for id in ends)
        data.pop("id", None)
        edges.append(attributes.edge(a.name, b.name, directed, data, where))
    if not by_id and not unlisted:
        raise InputError(f"{source}: nodes: there are none")
    notes = attributes.notes()
    if unlisted:
        notes.append(
            f"Added {counted(len(unlisted), 'site')} that only links name: {some(unlisted)}."
        )
    sites, fields = (*by_id.values(), *unlisted.values()), tuple(attributes.fields())
    return Survey(source, format, sites, tuple(edges), tuple(notes), described, fields)


def spelt(value: object) -> str:
    """An id or an index as text. Some writers give every number a point."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def index_of(source: str, where: str, link: Mapping[str, Any], end: str, count: int) -> int:
    """The node at one end of a link that gives it by its place in the list."""
    text = spelt(link.get(end))
    if not (text.isdecimal() and len(text) < 20 and int(text) < count):
        raise InputError(
            f"{source}: {where}: {end}: {link.get(end)!r:.60} is not the index of a node, "
            f"0 to {count - 1}"
        )
    return int(text)


def identifier(source: str, where: str, data: dict[str, Any], key: str) -> str:
    """Take a name out of a record."""
    value = data.pop(key, None)
    is_number = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
    if not (is_number or (isinstance(value, str) and value.strip())):
        cause = "this key is required" if value is None else f"{value!r:.60} is not a name"
        raise InputError(f"{source}: {where}: {key}: {cause}")
    return plain(spelt(value)).strip()


def label_of(data: dict[str, Any]) -> str:
    """Take a node's label, if any, out of its record."""
    key = next((key for key in data if key.lower() in ("label", "name") and data[key]), None)
    return "" if key is None else plain(str(data.pop(key))).strip()


def _names(ids: list[str], labels: list[str]) -> list[str]:
    """Labels, with the id added to those that repeat."""
    uses = Counter(labels)
    names = [
        label if label and uses[label] == 1 else f"{label} {id}".strip()
        for id, label in zip(ids, labels, strict=True)
    ]
    return names if len(set(names)) == len(names) else ids
