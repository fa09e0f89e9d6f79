"""Formats that list nodes and links: NetJSON, node-link JSON, GraphML, GML and topohub."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from hubcache._cells import Numbers
from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._text import plain
from hubcache.topologies._importing._attributes import Attributes
from hubcache.topologies._importing._survey import Node, Survey, counted, some

Record = tuple[str, dict[str, Any]]
"""Where a node or a link is in its file, and its attributes."""

_NESTED = ("properties", "location", "position", "graphics")


def from_json(source: str, data: Any, decimal: str | None = None) -> Survey:
    """A NetJSON NetworkGraph, or the node-link form that networkx and D3 write."""
    data = _record(source, "the file", data)
    if data.get("type") == "NetworkCollection":
        members = (_record(source, *item) for item in _items(source, data, "collection"))
        graphs = [member for member in members if member.get("type") == "NetworkGraph"]
        if len(graphs) != 1:
            raise InputError(
                f"{source}: collection: it holds {counted(len(graphs), 'NetworkGraph')}; "
                "save the one to import in a file of its own"
            )
        data = graphs[0]
    is_netjson = data.get("type") == "NetworkGraph"
    if not is_netjson and "nodes" not in data and "type" in data:
        raise InputError(f"{source}: type: expected NetworkGraph, got {data['type']!r:.60}")
    nodes, links = (
        [(where, _record(source, where, item)) for where, item in _items(source, data, key)]
        for key in ("nodes", "edges" if "edges" in data else "links")
    )
    for _, link in links:
        if "cost" in link and "etx" in str(data.get("metric")).lower():
            link["etx"] = link.pop("cost")
    directed = str(data.get("directed")).lower() == "true"
    format = "netjson" if is_netjson else "node-link"
    return _survey(source, format, nodes, links, directed, decimal)


def _items(source: str, data: Mapping[str, Any], key: str) -> list[tuple[str, Any]]:
    if not isinstance(data.get(key), list):
        cause = f"expected a list, got {data[key]!r:.60}" if key in data else "this key is required"
        raise InputError(f"{source}: {key}: {cause}")
    return [(f"{key}[{index}]", item) for index, item in enumerate(data[key])]


def _record(source: str, where: str, item: Any) -> dict[str, Any]:
    """An object's attributes, with those in the usual inner objects brought to the top."""
    if not isinstance(item, dict):
        raise InputError(f"{source}: {where}: expected keys with values, got {item!r:.60}")
    flat = {str(key).strip().lower(): value for key, value in item.items()}
    for key in _NESTED:
        if isinstance(flat.get(key), dict):
            flat = _record(source, where, flat.pop(key)) | flat
    return flat


def from_topohub(name: str) -> Survey:
    import topohub

    root = Path(str(resources.files("topohub"))) / "data"
    paths = sorted(root.rglob("*.json"))
    keys = [path.relative_to(root).with_suffix("").as_posix() for path in paths]
    wanted = name.lower()
    found = [key for key in keys if wanted in (key.lower(), key.lower().partition("/")[2])]
    if len(found) != 1:
        groups = ", ".join(sorted({key.partition("/")[0] for key in keys}))
        hint = suggestion(name, keys) or f"; its names are GROUP/NAME, in the groups {groups}"
        cause = f"it could be {' or '.join(found)}" if found else f"no such network{hint}"
        raise InputError(f"topohub:{name}: {cause}")
    data = topohub.get(found[0])
    points = [node.pop("pos") for node in data["nodes"]]
    # The synthetic Gabriel graphs lie on a plane, in kilometres. Some of SNDlib's are in pixels,
    # which leaves their lengths without meaning.
    on_a_plane = found[0].startswith("gabriel/")
    in_pixels = not on_a_plane and any(abs(x) > 360 or abs(y) > 90 for x, y in points)
    nodes, links = [], []
    for node, (x, y) in zip(data["nodes"], points, strict=True):
        if on_a_plane:
            place = {"x_m": x * 1000, "y_m": y * 1000}
        else:
            place = {"x": x, "y": y} if in_pixels else {"lon": x, "lat": y}
        nodes.append((f"node {node['id']}", node | place))
    for index, edge in enumerate(data["edges"], 1):
        length_km = edge.pop("dist", None)
        links.append((f"edge {index}", edge | {"length_km": None if in_pixels else length_km}))
    return _survey(f"topohub:{found[0]}", "topohub", nodes, links, False, None)


def from_graphml(source: str, text: str, decimal: str | None = None) -> Survey:
    # networkx's reader merges links that share an id, and refuses mixed directions.
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ParseError as error:
        raise InputError(f"{source}: not well-formed XML: {error}") from None
    except DefusedXmlException:
        raise InputError(f"{source}: it declares XML entities, which are not read") from None
    graphs = root.findall("{*}graph")
    if len(graphs) != 1 or root.tag.rpartition("}")[2] != "graphml":
        raise InputError(f"{source}: expected one <graph> inside <graphml>")
    if root.find(".//{*}hyperedge") is not None:
        raise InputError(f"{source}: hyperedge: a link must join exactly two sites")
    keys = {key.get("id"): key for key in root.findall("{*}key")}
    nodes, links = (
        [
            (f"{kind} {index}", _graphml_attributes(element, kind, keys))
            for index, element in enumerate(graphs[0].findall(f".//{{*}}{kind}"), 1)
        ]
        for kind in ("node", "edge")
    )
    directed = graphs[0].get("edgedefault") == "directed"
    return _survey(source, "graphml", nodes, links, directed, decimal)


def _graphml_attributes(
    element: Element, kind: str, keys: Mapping[str | None, Element]
) -> dict[str, Any]:
    values = {
        name: key.findtext("{*}default")
        for name, key in keys.items()
        if key.get("for", "all") in (kind, "all")
    }
    values |= {data.get("key"): data.text for data in element.findall("{*}data")}
    attributes = {
        str(keys[name].get("attr.name", name) if name in keys else name): value
        for name, value in values.items()
        if value and value.strip()
    }
    # yEd keeps a node's label and position in its drawing.
    if label := element.findtext("{*}data//{*}NodeLabel", "").strip():
        attributes.setdefault("label", label)
    if (shape := element.find("{*}data//{*}Geometry")) is not None:
        top = shape.get("y", "0")
        upward = top[1:] if top.startswith("-") else f"-{top}"
        attributes = {"x": shape.get("x", "0"), "y": upward} | attributes
    return attributes | element.attrib


def from_gml(source: str, text: str, decimal: str | None = None) -> Survey:
    # networkx wants ASCII, and refuses parallel links unless the file announces them. Few do.
    text = re.sub(r"[^\x00-\x7f]", lambda found: f"&#{ord(found[0])};", plain(text))
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    text = re.sub(r"(?m)^([^#\"\n]*\bgraph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text, label="id")
    except nx.NetworkXError as error:
        cause = re.sub(r"at \((\d+), \d+\)", r"on line \1", str(error).splitlines()[0])
        raise InputError(f"{source}: not valid GML: {cause:.200}") from None
    except (TypeError, ValueError, AttributeError, IndexError, RecursionError):
        raise InputError(f"{source}: not valid GML: a node or an edge is malformed") from None
    nodes = [
        (f"node {name}", _record(source, "node", data) | {"id": name})
        for name, data in graph.nodes(data=True)
    ]
    links = [
        (f"edge {a} to {b}", data | {"source": a, "target": b})
        for a, b, data in graph.edges(data=True)
    ]
    return _survey(source, "gml", nodes, links, graph.is_directed(), decimal)


def _survey(
    source: str,
    format: str,
    nodes: Sequence[Record],
    links: Sequence[Record],
    directed: bool,
    decimal: str | None,
) -> Survey:
    attributes = Attributes(source, Numbers((), ",", decimal))
    ids = [_identifier(source, where, data, "id") for where, data in nodes]
    labels = [_label(data) for _, data in nodes]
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
        ends = (_identifier(source, where, data, end) for end in ("source", "target"))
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
    return Survey(source, format, (*by_id.values(), *unlisted.values()), tuple(edges), tuple(notes))


def _identifier(source: str, where: str, data: dict[str, Any], key: str) -> str:
    value = data.pop(key, None)
    if not isinstance(value, str | int | float) or not str(value).strip():
        cause = "this key is required" if value is None else f"{value!r:.60} is not a name"
        raise InputError(f"{source}: {where}: {key}: {cause}")
    return plain(str(value)).strip()


def _label(data: dict[str, Any]) -> str:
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
