version: 1
description: Every site holds its own random sample, where all videos are about as popular.
seed: 1

#   r1 -- r0 (hub) -- r2
#             |
#            r3
cluster:
  hub: r0
  backhaul: {delay_ms: 40, rate_mbps: 8}
  sites:
    - {name: r0, cache: 0}
    # A video is 0.2 MB, so each of these holds three of the twelve.
    - {name: r1, cache: 700 kB}
    - {name: r2, cache: 700 kB}
    - {name: r3, cache: 700 kB}
  links:
    - {from: r0, to: r1, delay_ms: 3, rate_mbps: 30}
    - {from: r0, to: r2, delay_ms: 3, rate_mbps: 30}
    - {from: r0, to: r3, delay_ms: 3, rate_mbps: 30}

catalogue: {videos: 12, segments: 4, bitrate_kbps: 400}

players: {count: 9, zipf: 0.3, views: 5, buffer_s: 2}

strategies: [none, random]
