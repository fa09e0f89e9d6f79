version: 1
description: Neighbours hold what the hub has no room for, and only lru-nearest asks them.
seed: 1

#              r0 (hub)
#                 |
#                 r1
#               /  |  \
#             r2   r3   r4
cluster:
  hub: r0
  backhaul: {delay_ms: 40, rate_mbps: 8}
  sites:
    # A video is 0.2 MB, so each cache holds two.
    - {name: r0, cache: 500 kB}
    - {name: r1, cache: 500 kB}
    - {name: r2, cache: 500 kB}
    - {name: r3, cache: 500 kB}
    - {name: r4, cache: 500 kB}
  links:
    - {from: r0, to: r1, delay_ms: 6, rate_mbps: 25}
    - {from: r1, to: r2, delay_ms: 2, rate_mbps: 30}
    - {from: r1, to: r3, delay_ms: 2, rate_mbps: 30}
    - {from: r1, to: r4, delay_ms: 2, rate_mbps: 30}

catalogue: {videos: 8, segments: 4, bitrate_kbps: 400}

players: {count: 6, sites: [r2, r3, r4], zipf: 0.8, views: 6, buffer_s: 3}

strategies: [lru, lru-nearest]
