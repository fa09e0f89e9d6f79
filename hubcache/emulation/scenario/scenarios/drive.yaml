version: 1
description: Cars pass four small cells along a road, and people walk in the town at its middle.
seed: 1

#              r0 (hub) ---- backhaul ---- origin
#              /      \
#     c1 --- c2 ------ c3 --- c4
#   ================================ the road
cluster:
  hub: r0
  backhaul: {delay_ms: 10, rate_mbps: 100}
  sites:
    # The hub has no limit. The catalogue is 24 MB, so each cell holds a tenth.
    - {name: r0, position: {x_m: 600, y_m: 450}}
    - {name: c1, tier: small, cache: 2.4 MB, position: {x_m: 0, y_m: 80}}
    - {name: c2, tier: small, cache: 2.4 MB, position: {x_m: 400, y_m: 80}}
    - {name: c3, tier: small, cache: 2.4 MB, position: {x_m: 800, y_m: 80}}
    - {name: c4, tier: small, cache: 2.4 MB, position: {x_m: 1200, y_m: 80}}
  links:
    - {from: r0, to: c2, delay_ms: 4, rate_mbps: 2}
    - {from: r0, to: c3, delay_ms: 4, rate_mbps: 2}
    - {from: c1, to: c2, delay_ms: 2, rate_mbps: 4}
    - {from: c2, to: c3, delay_ms: 2, rate_mbps: 4}
    - {from: c3, to: c4, delay_ms: 2, rate_mbps: 4}

catalogue:
  videos: 30
  segments: 8
  segment_s: 2
  bitrates_kbps: [30, 60, 110, 180]
  audio_kbps: 16

players:
  - count: 12
    abr: bola
    views: 4
    ramp_s: 8
    buffer_s: 8
    # A viewer alone gets 1.5 Mbit/s beside a mast, and 0.6 Mbit/s half-way to the next.
    access_model: &cells {paper: zones, scale: 0.015, delay_ms: 5, hysteresis_db: 3}
    mobility: {model: route, points: [[-100, 0], [1300, 0]], speed_mps: [14, 25]}
  - count: 6
    abr: throughput
    views: 4
    ramp_s: 8
    buffer_s: 8
    access_model: *cells
    mobility: {model: waypoint, area: [[400, -120], [800, -20]], speed_mps: [1, 2], pause_s: 5}

strategies: [lru, adaptive]
