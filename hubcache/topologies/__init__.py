"""The cluster: its sites, its links and the files that describe them."""

from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import load_cluster, save_cluster

__all__ = ["Cluster", "load_cluster", "save_cluster"]
