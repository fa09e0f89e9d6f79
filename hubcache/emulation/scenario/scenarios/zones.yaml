version: 1
description: Two zones with different tastes, against one list of favourites for all.
seed: 1

#   s0 - s1          s2 - s3
#     \ /              \ /
#      m0 (hub) ------- m1       each macro cell has a backhaul
cluster:
  hub: m0
  backhaul: {delay_ms: 30, rate_mbps: 8}
  sites:
    # A video is 0.2 MB, so every cell holds two of the twelve.
    - {name: m0, tier: macro, zone: west, cache: 500 kB, position: {x_m: 50, y_m: 50}}
    - {name: s0, tier: small, zone: west, cache: 500 kB, position: {x_m: 20, y_m: 85}}
    - {name: s1, tier: small, zone: west, cache: 500 kB, position: {x_m: 80, y_m: 85}}
    - name: m1
      tier: macro
      zone: east
      cache: 500 kB
      position: {x_m: 150, y_m: 50}
      backhaul: {delay_ms: 30, rate_mbps: 8}
    - {name: s2, tier: small, zone: east, cache: 500 kB, position: {x_m: 120, y_m: 85}}
    - {name: s3, tier: small, zone: east, cache: 500 kB, position: {x_m: 180, y_m: 85}}
  links:
    - {from: m0, to: m1, delay_ms: 15, rate_mbps: 30}
    - {from: m0, to: s0, delay_ms: 6, rate_mbps: 30}
    - {from: m0, to: s1, delay_ms: 6, rate_mbps: 30}
    - {from: s0, to: s1, delay_ms: 4, rate_mbps: 30}
    - {from: m1, to: s2, delay_ms: 6, rate_mbps: 30}
    - {from: m1, to: s3, delay_ms: 6, rate_mbps: 30}
    - {from: s2, to: s3, delay_ms: 4, rate_mbps: 30}

catalogue: {videos: 12, segments: 4, bitrate_kbps: 400}

# The cells of a zone share their favourite, and differ in the next.
players:
  - {count: 3, sites: [s0], videos: [v0, v1, v3, v4, v2, v5], zipf: 1, views: 5, buffer_s: 2}
  - {count: 3, sites: [s1], videos: [v0, v2, v3, v4, v1, v5], zipf: 1, views: 5, buffer_s: 2}
  - {count: 3, sites: [s2], videos: [v6, v7, v9, v10, v8, v11], zipf: 1, views: 5, buffer_s: 2}
  - {count: 3, sites: [s3], videos: [v6, v8, v9, v10, v7, v11], zipf: 1, views: 5, buffer_s: 2}

strategies: [most-popular, zones]
