"""Reading and writing cluster files."""

import json
import os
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
    data = cluster_data(cluster)
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(data, indent=1) + "\n"
    else:
        text = yaml.safe_dump(data, sort_keys=False, default_flow_style=None, allow_unicode=True)
    Path(path).write_text(text, encoding="utf-8")
