"""Least-weight paths between sites."""

from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from hubcache.topologies._cluster import Cluster

Weights = Mapping[tuple[str, str], float]
"""Milliseconds for each (sender, receiver) that has a working link."""


def configured_weights(cluster: Cluster) -> dict[tuple[str, str], float]:
    return {
        (sender, receiver): cluster.weight_ms(link.delay_ms, link.rate_mbps)
        for sender, receiver, link in cluster.directions()
    }


def weighted_graph(sites: Sequence[str], weights: Weights) -> "nx.DiGraph[str]":
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(sites)
    graph.add_weighted_edges_from((a, b, weight) for (a, b), weight in weights.items())
    return graph


def distances_ms(sites: Sequence[str], weights: Weights) -> NDArray[np.float64]:
    """Entry [r, s] is the weight of the best path from r to s, or infinity."""
    distances = nx.floyd_warshall_numpy(weighted_graph(sites, weights), nodelist=list(sites))
    return np.asarray(distances, dtype=np.float64)
