version: 1
description: Three small cells with thin backhauls and a macro cell, which holds the next ranks.
seed: 1

#        m0 (hub)
#       /   |   \         every cell has a backhaul of its own
#     s0    s1   s2
cluster:
  hub: m0
  backhaul: {delay_ms: 30, rate_mbps: 6}
  sites:
    # A video is 0.2 MB: of the twelve, the macro cell holds four and a small cell two.
    - {name: m0, tier: macro, cache: 900 kB, position: {x_m: 0, y_m: 0}}
    - name: s0
      tier: small
      cache: 500 kB
      position: {x_m: -300, y_m: -150}
      backhaul: {delay_ms: 30, rate_mbps: 4}
    - name: s1
      tier: small
      cache: 500 kB
      position: {x_m: 0, y_m: 350}
      backhaul: {delay_ms: 30, rate_mbps: 4}
    - name: s2
      tier: small
      cache: 500 kB
      position: {x_m: 300, y_m: -150}
      backhaul: {delay_ms: 30, rate_mbps: 4}
  links:
    - {from: m0, to: s0, delay_ms: 2, rate_mbps: 30}
    - {from: m0, to: s1, delay_ms: 2, rate_mbps: 30}
    - {from: m0, to: s2, delay_ms: 2, rate_mbps: 30}

catalogue: {videos: 12, segments: 4, bitrate_kbps: 400}

players: {count: 12, zipf: 0.8, views: 5, buffer_s: 2}

strategies: [most-popular, hierarchy]
