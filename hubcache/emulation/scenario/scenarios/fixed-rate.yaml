version: 1
description: Twenty viewers at one bitrate on nine sites, three hops deep, behind one slow backhaul.
seed: 1

#              r0 (hub) ---- backhaul ---- origin
#             /        \
#           r1          r2
#          /  \        /  \
#        r3    r4 -- r5    r6
#        |                  |
#        r7                 r8
cluster:
  hub: r0
  backhaul: {delay_ms: 40, rate_mbps: 20}
  sites:
    - {name: r0, position: {x_m: 0, y_m: 0}}
    # A video is 0.6 MB, so each of these holds two of the twelve.
    - {name: r1, cache: 1.4 MB, position: {x_m: -600, y_m: -500}}
    - {name: r2, cache: 1.4 MB, position: {x_m: 600, y_m: -500}}
    - {name: r3, cache: 1.4 MB, position: {x_m: -1100, y_m: -1000}}
    - {name: r4, cache: 1.4 MB, position: {x_m: -350, y_m: -1100}}
    - {name: r5, cache: 1.4 MB, position: {x_m: 350, y_m: -1100}}
    - {name: r6, cache: 1.4 MB, position: {x_m: 1100, y_m: -1000}}
    - {name: r7, cache: 1.4 MB, position: {x_m: -1200, y_m: -1700}}
    - {name: r8, cache: 1.4 MB, position: {x_m: 1200, y_m: -1700}}
  links:
    - {from: r0, to: r1, delay_ms: 4, rate_mbps: 25}
    - {from: r0, to: r2, delay_ms: 4, rate_mbps: 25}
    - {from: r1, to: r3, delay_ms: 2, rate_mbps: 30}
    - {from: r1, to: r4, delay_ms: 2, rate_mbps: 30}
    - {from: r2, to: r5, delay_ms: 2, rate_mbps: 30}
    - {from: r2, to: r6, delay_ms: 2, rate_mbps: 30}
    - {from: r4, to: r5, delay_ms: 3, rate_mbps: 30}
    - {from: r3, to: r7, delay_ms: 2, rate_mbps: 30}
    - {from: r6, to: r8, delay_ms: 2, rate_mbps: 30}

catalogue: {videos: 12, segments: 8, segment_s: 1, bitrate_kbps: 600}

players: {count: 20, zipf: 0.8, views: 3, ramp_s: 6, buffer_s: 3}

strategies: [none, crcbp, adaptive]
