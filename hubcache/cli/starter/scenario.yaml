# yaml-language-server: $schema=schemas/scenario.schema.json
#
# A scenario: what the testbed plays on a cluster.
#
#   hubcache emulate scenario.yaml            compare the strategies
#   hubcache emulate scenario.yaml --watch    keep it running, with the live map
version: 1
description: Six viewers and six short videos.

# A path from this file's directory, or the cluster itself.
cluster: cluster.yaml

# The same seed gives the same views.
seed: 1

# DASH videos named v0, v1 and so on. ffmpeg makes them once.
catalogue: {videos: 6, segments: 8, segment_s: 1, bitrate_kbps: 600}

# Groups of viewers. A group may name its own `sites`, and its `videos` from the most popular down.
players:
  - count: 6     # dealt over every site but the hub
    views: 2     # videos that each one watches
    zipf: 0.8    # 0 makes all videos equally popular

# Each gets a run of its own, from cold caches.
strategies:
  - none
  - {name: crcbp, options: {replicas: 2}}
  - adaptive

# Faults during playback. There are also silence-link, restart-switch and kill-controller.
# events:
#   - {at_s: 4, action: fail-link, link: [r1, r3], for_s: 4}
#   - {at_s: 6, action: fade-link, link: [r0, r2], rate_mbps: 2}
#   - {at_s: 9, action: handover, user: u1, site: r2}
#   - {at_s: 11, action: kill-edge, site: r1, for_s: 3}
