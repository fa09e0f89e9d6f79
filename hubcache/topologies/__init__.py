"""The cluster: its sites, its links and the files that describe them.

`_cluster` and `_settings` are the model, which `_files` reads and writes. `_wiring` gives a cluster
its ports and addresses, and `_paths` its distances. `_importing` and `_generate` make clusters, and
`_drawing` pictures them.
"""

from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import load_cluster, save_cluster

__all__ = ["Cluster", "load_cluster", "save_cluster"]
