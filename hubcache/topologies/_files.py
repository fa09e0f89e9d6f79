"""Reading and writing cluster files."""

import json
import os
import re
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from hubcache._documents import read_document, validate
from hubcache.topologies._cluster import FORMAT_VERSION, Cluster

_PLAIN_NAME = re.compile(r"(?!(?:yes|no|true|false|on|off|null)\Z)[a-z][\w.-]*", re.I | re.ASCII)
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def load_cluster(path: str | os.PathLike[str]) -> Cluster:
    """Read a YAML or JSON cluster file. Raises InputError."""
    return validate(Cluster, read_document(Path(path)), Path(path))


def cluster_data(cluster: Cluster) -> dict[str, Any]:
    """The cluster as plain data, holding the format version and whatever was set explicitly."""
    data = cluster.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for site in data["sites"]:
        if "dpid" in site:
            site["dpid"] = hex(site["dpid"])  # 16 decimal digits would be read back as hex
    return {"version": FORMAT_VERSION, **data}


def save_cluster(cluster: Cluster, path: str | os.PathLike[str]) -> None:
    """Write a cluster file, as JSON where the name ends in .json and as YAML otherwise."""
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(cluster_data(cluster), indent=1) + "\n"
    else:
        text = cluster_yaml(cluster)
    Path(path).write_text(text, encoding="utf-8")


def cluster_yaml(cluster: Cluster) -> str:
    """The cluster as YAML to edit, with one line for each site, link, video and request."""
    lines = []
    for key, value in cluster_data(cluster).items():
        if isinstance(value, list) and value:
            lines += [f"{key}:", *(f"  - {_one_line(entry)}" for entry in value)]
        else:
            lines.append(f"{key}: {_one_line(value)}")
    return "\n".join(lines) + "\n"


def _one_line(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_scalar(key)}: {_one_line(inner)}" for key, inner in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_one_line, value)) + "]"
    return _scalar(int(value) if isinstance(value, float) and value.is_integer() else value)


@lru_cache(maxsize=4096, typed=True)
def _scalar(value: object) -> str:
    """PyYAML takes a tenth of a millisecond a call, so it gets only what may need quotes."""
    plain = _PLAIN_NAME if isinstance(value, str) else _PLAIN_NUMBER
    if plain.fullmatch(str(value)):
        return str(value)
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    return yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=True, width=sys.maxsize
    ).strip()[1:-1]
