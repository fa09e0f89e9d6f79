# yaml-language-server: $schema=schemas/experiment.schema.json
#
# An experiment: strategies compared over a grid of settings, with confidence intervals.
#
#   hubcache experiment experiment.yaml --output results
version: 1
description: Adaptive against LRU, as the caches grow

cluster: cluster.yaml
# Generated demand. To use your own, give a `trace` in its place.
workload: {requests: 20000, titles: 5000, size: 1 MB}

# Your own goes in as file.py:Class.
strategies: [lru, lru-nearest, adaptive]
hub_cache: unlimited
seeds: 3

# Any key above, or any in the cluster file, such as cluster.links.*.rate_mbps.
grid:
  cache: [0.5%, 2%, 8%]
