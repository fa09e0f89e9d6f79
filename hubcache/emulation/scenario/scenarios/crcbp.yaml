version: 1
description: Two replicas of each video on a chain, against no caching.
seed: 1

#   r1 -- r2 -- r0 (hub) -- r3 -- r4
cluster:
  hub: r0
  backhaul: {delay_ms: 40, rate_mbps: 8}
  sites:
    - {name: r0, cache: 0}
    # A video is 0.2 MB, so each of these holds three of the six.
    - {name: r1, cache: 700 kB}
    - {name: r2, cache: 700 kB}
    - {name: r3, cache: 700 kB}
    - {name: r4, cache: 700 kB}
  links:
    - {from: r1, to: r2, delay_ms: 3, rate_mbps: 30}
    - {from: r2, to: r0, delay_ms: 6, rate_mbps: 30}
    - {from: r0, to: r3, delay_ms: 6, rate_mbps: 30}
    - {from: r3, to: r4, delay_ms: 3, rate_mbps: 30}

catalogue: {videos: 6, segments: 4, bitrate_kbps: 400}

players: {count: 12, zipf: 0.8, views: 5, buffer_s: 2}

strategies:
  - none
  - {name: crcbp, options: {replicas: 2}}
