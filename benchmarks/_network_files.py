"""The network files that benchmarks/files.py reads."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx

from hubcache.topologies import load_cluster
from hubcache.topologies._importing._convert import convert
from hubcache.topologies._importing._formats import read_network
from hubcache.topologies._importing._survey import Survey


def _tree(count: int) -> list[tuple[str, str]]:
    return [(f"s{n // 4}", f"s{n + 1}") for n in range(count)]


def _import(path: Path) -> object:
    survey = read_network(str(path))
    assert isinstance(survey, Survey)
    return convert(survey)


def _link_list(path: Path, count: int) -> None:
    path.write_text("from,to,Latency (us)\n" + "".join(f"{a},{b},250\n" for a, b in _tree(count)))


def _graph(write: Callable[[Any, Path], object]) -> Callable[[Path, int], object]:
    return lambda path, count: write(nx.Graph(_tree(count)), path)


def _node_link(graph: Any, path: Path) -> None:
    path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))


def _meshviewer(path: Path, count: int) -> None:
    nodes = [{"node_id": f"s{n}", "hostname": f"host{n}"} for n in range(count + 1)]
    wifi = {"type": "wifi", "source_tq": 0.9, "target_tq": 1, "source_addr": 1, "target_addr": 2}
    links = [{"source": a, "target": b, **wifi} for a, b in _tree(count)]
    path.write_text(json.dumps({"nodes": nodes, "links": links}))


def _terragraph(path: Path, count: int) -> None:
    nodes = [{"name": f"s{n}", "site_name": f"site{n}"} for n in range(count + 1)]
    links = [{"a_node_name": a, "z_node_name": b, "link_type": 1} for a, b in _tree(count)]
    path.write_text(json.dumps({"nodes": nodes, "links": links}))


def _cluster(path: Path, count: int, as_yaml: bool) -> None:
    lists = {
        "sites": [{"name": f"s{n}"} for n in range(100)],
        "links": [{"from": a, "to": b, "delay_ms": 2} for a, b in _tree(99)],
        "videos": [{"name": f"v{n}"} for n in range(count // 100)],
        "requests": [{"site": f"s{n % 100}", "video": f"v{n // 100}"} for n in range(count)],
    }
    blocks = (f"{key}:\n" + "".join(f"- {entry}\n" for entry in lists[key]) for key in lists)
    path.write_text("hub: s0\n" + "".join(blocks) if as_yaml else json.dumps({"hub": "s0"} | lists))


def _nested(first: str, form: str) -> Callable[[Path], object]:
    layers = (f"l{n + 1}: &l{n + 1} " + form % ", ".join([f"*l{n}"] * 9) for n in range(12))
    text = "\n".join([f"l0: &l0 {first}", *layers])
    return lambda path: path.write_text(text)


NETWORK_READERS = {
    "cluster, YAML (requests)": (lambda p, n: _cluster(p, n, True), load_cluster, 5000),
    "cluster, JSON (requests)": (lambda p, n: _cluster(p, n, False), load_cluster, 5000),
    "link list (links)": (_link_list, _import, 1000),
    "node-link JSON (links)": (_graph(_node_link), _import, 1000),
    "GraphML (links)": (_graph(nx.write_graphml), _import, 1000),
    "GML (links)": (_graph(nx.write_gml), _import, 1000),
    "meshviewer (links)": (_meshviewer, _import, 1000),
    "Terragraph (links)": (_terragraph, _import, 1000),
}
NETWORK_REFUSALS = {
    "YAML, nested aliases": (_nested("x", "[%s]"), load_cluster),
    "YAML, nested merge keys": (_nested("{a: b}", "{<<: [%s]}"), load_cluster),
}
