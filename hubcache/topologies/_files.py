"""Reading and writing cluster files."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import yaml

from hubcache._documents import read_document, validate
from hubcache.topologies._cluster import FORMAT_VERSION, Cluster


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
    for key, value in _tidy(cluster_data(cluster)).items():
        if isinstance(value, list) and value:
            lines += [f"{key}:", *(f"  - {_one_line(entry)}" for entry in value)]
        else:
            lines.append(_one_line({key: value})[1:-1])
    return "\n".join(lines) + "\n"


def _one_line(entry: dict[str, Any]) -> str:
    return yaml.safe_dump(
        entry, sort_keys=False, default_flow_style=True, allow_unicode=True, width=sys.maxsize
    ).strip()


def _tidy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tidy(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_tidy(inner) for inner in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
