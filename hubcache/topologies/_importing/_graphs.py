"""General graph formats: NetJSON, node-link JSON, GraphML, GML and topohub."""

import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._text import plain
from hubcache.topologies._importing._records import (
    Record,
    assemble,
    flatten,
    index_of,
    label_of,
    records,
    spelt,
)
from hubcache.topologies._importing._survey import Reading, Survey, counted, some

_ENDS = ("source", "target")


def from_json(source: str, data: Any, how: Reading) -> Survey:
    """A NetJSON NetworkGraph, or the node-link form that networkx and D3 write."""
    data = flatten(source, "the file", data)
    if data.get("type") == "NetworkCollection":
        members = (member for _, member in records(source, data, "collection"))
        graphs = [member for member in members if member.get("type") == "NetworkGraph"]
        if len(graphs) != 1:
            raise InputError(
                f"{source}: collection: it holds {counted(len(graphs), 'NetworkGraph')}; "
                "save the one to import in a file of its own"
            )
        data = graphs[0]
    nodes = records(source, data, "nodes")
    links = records(source, data, "edges" if "edges" in data else "links")
    for _, link in links:
        if "cost" in link and "etx" in str(data.get("metric")).lower():
            link["etx"] = link.pop("cost")
        if "source" not in link and link.keys() >= {"from", "to"}:
            link["source"], link["target"] = link.pop("from"), link.pop("to")
    has_ids = any("id" in node for _, node in nodes)
    if not has_ids:  # As in D3, where links give a node's name or its index.
        labels = [label_of(dict(node)) for _, node in nodes]
        usable = all(labels) and len(set(labels)) == len(labels)
        for index, (_, node) in enumerate(nodes):
            node["id"] = labels[index] if usable else index
    # networkx wrote links by index until version 2, and for most of that time `graph` as a list.
    dated = isinstance(data.get("graph"), list)
    by_index = (how.link_ends or _link_ends(source, nodes, links, dated)) == "index"
    if by_index:
        for where, link in links:
            for end in _ENDS:
                link[end] = nodes[index_of(source, where, link, end, len(nodes))][1].get("id")
    directed = str(data.get("directed")).lower() == "true"
    is_netjson = data.get("type") == "NetworkGraph"
    format, described = ("netjson", "NetJSON") if is_netjson else ("node-link", "node-link JSON")
    described += " whose links give nodes by index" if by_index else ""
    return assemble(source, format, described, nodes, links, how, directed)


def _link_ends(source: str, nodes: Sequence[Record], links: Sequence[Record], dated: bool) -> str:
    """Whether links give their nodes by "id" or by "index" in the list of nodes."""
    ids = [node.get("id") for _, node in nodes]
    written = [link.get(end) for _, link in links for end in _ENDS]
    ends, names = set(map(spelt, written)), list(map(spelt, ids))
    if not ids or not any(map(str.isdecimal, ends)):
        return "id"
    strangers = ends - set(names) - {label_of(dict(node)) for _, node in nodes}
    flag = "say which with `topology import --link-ends id` or `--link-ends index`"
    if not ends <= {str(index) for index in range(len(ids))}:
        if strangers == ends:
            raise InputError(
                f"{source}: links: their ends ({some(sorted(ends)):.100}) are neither the nodes' "
                f"ids nor their indices, 0 to {len(ids) - 1}; `topology import --link-ends id` "
                "makes sites of them all the same"
            )
        return "id"
    if strangers == ends:
        return "index"
    if all(names[int(end)] == end for end in ends):
        return "id"
    quoted_ids = isinstance(ids[0], str) and not isinstance(written[0], str)
    if strangers or dated or quoted_ids:
        raise InputError(
            f"{source}: links: their ends could be the nodes' ids or their indices from 0; {flag}"
        )
    return "id"


def from_topohub(name: str, how: Reading) -> Survey:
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
    return assemble(f"topohub:{found[0]}", "topohub", "a topohub network", nodes, links, how)


def from_graphml(source: str, text: str, how: Reading) -> Survey:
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
    return assemble(source, "graphml", "GraphML", nodes, links, how, directed)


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


def from_gml(source: str, text: str, how: Reading) -> Survey:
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
        (f"node {name}", flatten(source, "node", data) | {"id": name})
        for name, data in graph.nodes(data=True)
    ]
    links = [
        (f"edge {a} to {b}", data | {"source": a, "target": b})
        for a, b, data in graph.edges(data=True)
    ]
    return assemble(source, "gml", "GML", nodes, links, how, graph.is_directed())
