"""Tells by its content which format a network is in, and reads it or refuses it by name."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hubcache._bytes import format_suffix
from hubcache._documents import collector_paused, read_document, validate
from hubcache._errors import InputError
from hubcache._tables import read_head
from hubcache._text import PARQUET, WORKBOOK, file_format, read_text
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._importing._graphs import from_gml, from_graphml, from_json, from_topohub
from hubcache.topologies._importing._link_list import read_link_list
from hubcache.topologies._importing._meshviewer import (
    from_batadv_graph,
    from_meshviewer,
    from_node_infos,
)
from hubcache.topologies._importing._survey import Reading, Survey, some
from hubcache.topologies._importing._terragraph import from_terragraph

_READ = (
    "NetJSON NetworkGraph, node-link JSON, meshviewer, Terragraph, GraphML, GML, and link lists "
    "as CSV or other text, JSON lines, .xlsx or Parquet"
)
_TOPOHUB = re.compile(r"topohub:(.*)|((?:backbone|caida|gabriel|sndlib|topozoo)/[^.]*)", re.I)
_SUFFIXES = {
    **dict.fromkeys(("yaml", "yml", "json"), "document"),
    **dict.fromkeys(("csv", "tsv"), "table"),
    **dict.fromkeys(("graphml", "xml"), "xml"),
    "gml": "gml",
}
_OPENINGS = {
    "xml": re.compile(r"\A\s*<(\?xml|!|[\w:-]+(\s+[\w:]+\s*=|/?>\s*(<|\Z)))"),
    "document": re.compile(r"\A(\s|//.*|```.*)*+(\{|\[\s*([\[\]{\"]|$|[-\d.]+\s*,))"),
    "gml": re.compile(r"^[ \t]*graph\s*\[\s*([a-zA-Z]\w*\s+[^=\s]|[]#])", re.MULTILINE),
}
_YAML_KEY = re.compile(
    r"^[ \t]*(hub|sites|links|nodes)[ \t]*:|\A(#.*\n|\s)*+[\w-]+:\s", re.I | re.M
)
_OTHER_TEXT = {
    "Graphviz DOT": r"\A(//.*\n|#.*\n|\s|/\*(?s:.*?)\*/)*+(strict )?(di)?graph\b[^\n,;]*\s*\{",
    "a Pajek network": r"^\*vertices\s+\d",
    "an SNDlib native file, which topohub:sndlib/NAME may hold": r"\A\?SNDlib",
    "a Matrix Market matrix": r"\A%%MatrixMarket",
    "a BRITE topology": r"\ATopology: \( *\d+ Nodes",
    "a DIMACS graph": r"^p (edge|sp|max|min|col) \d+ \d+",
    "a LEDA graph": r"^LEDA\.GRAPH",
    "a Rocketfuel router map (.cch)": r"\A-?\d+ +@\S+ .*->",
}
_OTHER_XML = {
    "gexf": "GEXF",
    "kml": "KML",
    "cnml": "CNML",
    "graph": "XGMML",
    "gxl": "GXL",
    "osm": "OpenStreetMap XML",
    "network": "SNDlib's or another tool's network XML",
    "html": "a web page",
    "svg": "an SVG picture",
    "mxfile": "a draw.io diagram",
}
_OTHER_JSON = {
    "features": "GeoJSON",
    "arcs": "TopoJSON",
    "elements": "Cytoscape JSON",
    "adjacency": "networkx's adjacency JSON",
    "graphs": "JSON Graph Format",
    "switches": "a list of switches",
}


@collector_paused()
def read_network(
    source: str,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **more: Any,
) -> Cluster | Survey:
    """A cluster file as it is, and any other file or a topohub name as a survey.

    `more` holds the other fields of a `Reading`.
    """
    path, how = Path(source), Reading(columns or {}, encoding, decimal, **more)
    if (named := _TOPOHUB.fullmatch(source)) and not path.exists():
        return from_topohub(named[1] or named[2] or "", how)
    # A pipe can be read only once, so there is no looking ahead.
    kind, head = ("document", "") if path.is_fifo() else _recognise(path, how)
    if kind == "table":
        return read_link_list(path, head, how)
    flags = {"column": how.columns or None, "separator": how.separator, "header": how.header}
    for flag, value in (flags | {"sheet": how.sheet}).items():
        if value is not None:
            raise InputError(f"--{flag}: it is for link lists, and {path} is not one")
    if kind == "document":
        return _from_document(path, read_document(path, how.encoding), how)
    if kind == "gml":
        return from_gml(source, read_text(path, how.encoding), how)
    root = re.search(r"<(?:[\w-]+:)?([\w-]+)", re.sub(r"(?s)<!--.*?(-->|\Z)", "", head))
    if root and root[1] != "graphml":
        raise _refusal(path, _OTHER_XML.get(root[1].lower(), f"XML with the root <{root[1]:.40}>"))
    declared = re.match(r"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", head, re.IGNORECASE)
    encoding = how.encoding or (declared[1] if declared else None)
    return from_graphml(source, read_text(path, encoding), how)


def _refusal(path: Path, name: str) -> InputError:
    return InputError(f"{path}: this is {name}. The networks that are read are {_READ}")


def _recognise(path: Path, how: Reading) -> tuple[str, str]:
    """The family of a file's format, and its first lines. A suffix counts only where they don't."""
    binary = file_format(path, how.encoding)
    if binary in (PARQUET, WORKBOOK):
        return "table", ""
    if binary:
        raise _refusal(path, binary)
    lines = read_head(path, how.encoding, "backslashreplace")
    head = "\n".join(lines)
    filled = [line.strip() for line in lines if line.strip()][:2]
    if len(filled) == 2 and all(re.fullmatch(r'\{\s*".*\}', line) for line in filled):
        return "table", head  # JSON lines
    for name, opening in _OTHER_TEXT.items():
        if not how.columns and re.search(opening, head, re.IGNORECASE | re.MULTILINE):
            raise _refusal(path, name)
    kind = next((kind for kind, opening in _OPENINGS.items() if opening.search(head)), None)
    kind = kind or _SUFFIXES.get(format_suffix(path).lstrip("."))
    return kind or ("document" if _YAML_KEY.search(head) and _is_yaml(lines) else "table"), head


def _is_yaml(lines: list[str]) -> bool:
    """A table may have a title such as "Links: 12", but its rows are not keys and list items."""
    body = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    return 2 * sum(bool(re.match(r"\s*-(\s|--)|.*:(\s|$)", line)) for line in body) > len(body)


def _from_document(path: Path, data: Any, how: Reading) -> Cluster | Survey:
    if data and isinstance(data, list) and _has_ends({"links": data}):
        data = {"nodes": [], "links": data}
    if not isinstance(data, dict):
        kind = "a list" if isinstance(data, list) else "a single value"
        raise _refusal(path, f"JSON or YAML that holds {kind}")
    top = _lowered(data)
    if reader := _reader(top):
        return reader(path, data, how)
    own = top.keys() & Cluster.model_fields.keys() - {"version", "links"}
    if "hub" in top or (own and "nodes" not in top and 2 * len(own) + 2 >= len(top)):
        return validate(Cluster, data, path)
    if top.get("type") in ("NetworkGraph", "NetworkCollection") or (
        "nodes" in top and _has_ends(top)
    ):
        return from_json(str(path), data, how)
    raise _refusal(path, _name(top))


def _reader(top: dict[str, Any]) -> Callable[[Path, Any, Reading], Survey] | None:
    """The reader of a format that its keys give away."""
    node, link = _first(top.get("nodes")), _first(top.get("links"))
    if "hub" in top or top.get("type") == "NetworkGraph":
        return None
    if "a_node_name" in link or ("site_name" in node and "sites" in top and not link):
        return from_terragraph
    if "batadv" in top:
        return from_batadv_graph
    if "nodeinfo" in node:
        return from_node_infos
    if "node_id" in node and "id" not in node and "links" in top and _has_ends(top):
        return from_meshviewer
    return None


def _has_ends(top: dict[str, Any]) -> bool:
    links = top.get("edges", top.get("links"))
    link = _first(links)
    return links == [] or bool(link.keys() & {"source", "target"}) or link.keys() >= {"from", "to"}


def _name(top: dict[str, Any]) -> str:
    """What a document that is not read is, as far as its keys tell."""
    if known := next((name for key, name in _OTHER_JSON.items() if key in top), None):
        return known
    if isinstance(top.get("graph"), dict) and "nodes" in top["graph"]:
        return _OTHER_JSON["graphs"]
    if re.fullmatch(r"(Device|Network)[A-Z]\w+", str(top.get("type"))):
        return f"a NetJSON {top['type']:.40}"
    if "nodes" in top and not top.keys() & {"links", "edges"}:
        return f"a list of nodes with no links, under the keys {some(top, 8):.200}"
    inner = _first(top.get("edges", top.get("links")))
    links = f", and links with {some(inner, 8):.200}" if inner else ""
    return f"JSON or YAML of an unknown kind, with the keys {some(top, 8) or '(none)':.200}{links}"


def _first(entries: Any) -> dict[str, Any]:
    entries = entries.values() if isinstance(entries, dict) else entries
    first = next(iter(entries), None) if hasattr(entries, "__iter__") else None
    return _lowered(first) if isinstance(first, dict) else {}


def _lowered(data: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in data.items()}
