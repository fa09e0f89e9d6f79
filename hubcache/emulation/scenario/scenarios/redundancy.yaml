version: 1
description: Four equal sites share their caches, against each holding the same favourites.
seed: 1

#   r1 ------ r2
#    | \    / |
#    |   r0   |      r0 is the hub, and has no cache
#    | /    \ |
#   r4 ------ r3
cluster:
  hub: r0
  backhaul: {delay_ms: 40, rate_mbps: 8}
  sites:
    - {name: r0, cache: 0, position: {x_m: 0, y_m: 0}}
    # A video is 0.2 MB, so each of these holds three of the twelve.
    - {name: r1, cache: 700 kB, position: {x_m: -60, y_m: 60}}
    - {name: r2, cache: 700 kB, position: {x_m: 60, y_m: 60}}
    - {name: r3, cache: 700 kB, position: {x_m: 60, y_m: -60}}
    - {name: r4, cache: 700 kB, position: {x_m: -60, y_m: -60}}
  links:
    - {from: r0, to: r1, delay_ms: 2, rate_mbps: 30}
    - {from: r0, to: r2, delay_ms: 2, rate_mbps: 30}
    - {from: r0, to: r3, delay_ms: 2, rate_mbps: 30}
    - {from: r0, to: r4, delay_ms: 2, rate_mbps: 30}
    - {from: r1, to: r2, delay_ms: 2, rate_mbps: 30}
    - {from: r2, to: r3, delay_ms: 2, rate_mbps: 30}
    - {from: r3, to: r4, delay_ms: 2, rate_mbps: 30}
    - {from: r4, to: r1, delay_ms: 2, rate_mbps: 30}

catalogue: {videos: 12, segments: 4, bitrate_kbps: 400}

players: {count: 12, zipf: 0.8, views: 5, buffer_s: 2}

strategies: [most-popular, redundancy]
