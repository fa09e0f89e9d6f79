"""The maps of Freifunk meshes: meshviewer.json, and the older graph.json with its nodes.json."""

import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

from hubcache._documents import read_document
from hubcache._errors import InputError
from hubcache.topologies._importing._records import (
    Record,
    assemble,
    flatten,
    identifier,
    index_of,
    records,
)
from hubcache.topologies._importing._survey import Reading, Survey

_ENDS = ("source", "target")


def from_meshviewer(path: Path, data: Any, how: Reading) -> Survey:
    source = str(path)
    data = flatten(source, "the file", data)
    nodes, links = records(source, data, "nodes"), records(source, data, "links")
    for where, node in nodes:
        node |= {"id": identifier(source, where, node, "node_id")}
        node |= {"label": node.pop("hostname", None)}
    interfaces = [
        [link.pop(f"{end}_addr", None) or link.pop(f"{end}_mac", None) for end in _ENDS]
        for _, link in links
    ]
    survey = assemble(source, "meshviewer", "a meshviewer map", nodes, links, how)
    # One Wi-Fi interface talks to all of its neighbours in turn, in both directions.
    edges = [
        replace(edge, radios=(f"{edge.source} {a}", f"{edge.target} {b}"), half_duplex=True)
        if a and b and unicodedata.normalize("NFKC", edge.type).casefold().startswith("wifi")
        else edge
        for edge, (a, b) in zip(survey.edges, interfaces, strict=True)
    ]
    return replace(survey, edges=tuple(edges))


def from_batadv_graph(path: Path, data: Any, how: Reading) -> Survey:
    """graph.json, with names and positions from the nodes.json beside it, if there is one."""
    other = _beside(path, "graph", "nodes")
    return _joined(path, data, other, read_document(other, how.encoding) if other else None, how)


def from_node_infos(path: Path, data: Any, how: Reading) -> Survey:
    """nodes.json, with the links of the graph.json beside it."""
    other = _beside(path, "nodes", "graph")
    if other is None:
        raise InputError(
            f"{path}: this is meshviewer's nodes.json, which has no links; put the map's "
            "graph.json beside it, or import its meshviewer.json"
        )
    return _joined(other, read_document(other, how.encoding), path, data, how)


def _beside(path: Path, own: str, other: str) -> Path | None:
    names = (path.name.replace(own, other), f"{other}.json")
    found = (path.with_name(name) for name in names if name != path.name)
    return next((file for file in found if file.is_file()), None)


def _joined(path: Path, data: Any, infos_path: Path | None, infos: Any, how: Reading) -> Survey:
    source = str(path)
    graph = flatten(source, "batadv", flatten(source, "the file", data).get("batadv"))
    nodes = _node_infos(str(infos_path), infos) if infos_path else {}
    ids = []
    for where, node in records(source, graph, "nodes"):
        # The graph may hold each of a node's interfaces, and neighbours that never said their id.
        ids.append(identifier(source, where, node, "node_id" if node.get("node_id") else "id"))
        nodes.setdefault(ids[-1], (where, {"id": ids[-1]}))
    links = records(source, graph, "links")
    for where, link in links:
        link |= {end: ids[index_of(source, where, link, end, len(ids))] for end in _ENDS}
        link["etx"] = link.pop("tq", None)  # Here it is the inverse of the quality.
        if str(link.pop("vpn", None)).lower() == "true":
            link["type"] = "vpn"
    named = f"with {infos_path.name}" if infos_path else "with no nodes.json beside it for names"
    described = f"an older meshviewer map, {path.name} {named}"
    directed = str(graph.get("directed")).lower() == "true"
    return assemble(source, "meshviewer", described, list(nodes.values()), links, how, directed)


def _node_infos(source: str, data: Any) -> dict[str, Record]:
    data = flatten(source, "the file", data)
    if isinstance(data.get("nodes"), dict):  # Version 1 keys them by id, and version 2 lists them.
        keys, data["nodes"] = list(data["nodes"]), list(data["nodes"].values())
    else:
        keys = []
    nodes = {}
    for index, (where, node) in enumerate(records(source, data, "nodes")):
        info = flatten(source, f"{where}: nodeinfo", node.get("nodeinfo"))
        info.setdefault("node_id", keys[index] if keys else None)
        id = identifier(source, where, info, "node_id")
        place = {key: info.get(key) for key in ("latitude", "longitude")}
        nodes[id] = (f"node {id}", {"id": id, "label": info.get("hostname"), **place})
    return nodes
