"""Tells which format a network is in, and reads it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hubcache._documents import read_document, validate
from hubcache._errors import InputError
from hubcache._tables import read_head
from hubcache._text import read_text
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._importing._graphs import from_gml, from_graphml, from_json, from_topohub
from hubcache.topologies._importing._link_list import read_link_list
from hubcache.topologies._importing._survey import Survey

_TOPOHUB = re.compile(r"topohub:(.*)|((?:backbone|caida|gabriel|sndlib|topozoo)/[^.]*)", re.I)
_SUFFIXES = {
    **dict.fromkeys((".yaml", ".yml", ".json"), "document"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    ".graphml": "graphml",
    ".gml": "gml",
}
_OPENINGS = {
    "graphml": re.compile(r"\A\s*<"),
    "document": re.compile(r"\A\s*\{|^\s*(hub|sites|links)\s*:", re.IGNORECASE | re.MULTILINE),
    "gml": re.compile(r"^\s*graph\s*\[", re.MULTILINE),
}


def read_network(
    source: str,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Cluster | Survey:
    """A cluster file as it is, and any other file or a topohub name as a survey."""
    path = Path(source)
    if (named := _TOPOHUB.fullmatch(source)) and not path.exists():
        return from_topohub(named[1] or named[2] or "")
    if path.is_fifo():  # It can be read only once, so there is no looking ahead.
        return _from_document(path, read_document(path, encoding), decimal)
    head = "\n".join(read_head(path, encoding, "backslashreplace"))
    format = _SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix) or next(
        (name for name, opening in _OPENINGS.items() if opening.search(head)), "csv"
    )
    if format == "csv":
        return read_link_list(path, columns or {}, encoding, decimal)
    if columns:
        raise InputError(f"--column: it is for link lists, and {path} is not one")
    if format == "document":
        return _from_document(path, read_document(path, encoding), decimal)
    if format == "gml":
        return from_gml(source, read_text(path, encoding), decimal)
    declared = re.match(r"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", head, re.IGNORECASE)
    encoding = encoding or (declared[1] if declared else None)
    return from_graphml(source, read_text(path, encoding), decimal)


def _from_document(path: Path, data: Any, decimal: str | None) -> Cluster | Survey:
    keys = {str(key).strip().lower() for key in data} if isinstance(data, dict) else set()
    if keys & {"nodes", "type"} and not keys & {"hub", "sites"}:
        return from_json(str(path), data, decimal)
    return validate(Cluster, data, path)
