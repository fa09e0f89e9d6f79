version: 1
description: Links, an edge, a switch and the controller fail in turn while twelve viewers watch.
seed: 1

#          r0 (hub) ---- backhaul ---- origin
#         /        \
#       r1 -------- r2
#        |          |
#       r3 -------- r4
cluster:
  hub: r0
  backhaul: {delay_ms: 30, rate_mbps: 20}
  sites:
    - {name: r0}
    - {name: r1, cache: 1 MB}
    - {name: r2, cache: 1 MB}
    - {name: r3, cache: 1 MB}
    - {name: r4, cache: 1 MB}
  links:
    - {from: r0, to: r1, delay_ms: 3, rate_mbps: 20}
    - {from: r0, to: r2, delay_ms: 3, rate_mbps: 20}
    - {from: r1, to: r2, delay_ms: 2, rate_mbps: 20}
    - {from: r1, to: r3, delay_ms: 2, rate_mbps: 20}
    - {from: r2, to: r4, delay_ms: 2, rate_mbps: 20}
    - {from: r3, to: r4, delay_ms: 2, rate_mbps: 20}

catalogue: {videos: 12, segments: 8, segment_s: 1, bitrate_kbps: 400}

players: {count: 12, views: 5, ramp_s: 6, buffer_s: 4}

events:
  - {at_s: 2, action: fail-link, link: [r0, r1], for_s: 2}
  - {at_s: 5, action: silence-link, link: [r0, r2], for_s: 2.5}
  - {at_s: 8, action: fade-link, link: [r1, r3], for_s: 3}
  - {at_s: 10, action: handover, user: u1, site: r4}
  - {at_s: 12, action: kill-edge, site: r3, for_s: 3}
  - {at_s: 16, action: restart-switch, site: r2}
  - {at_s: 19, action: kill-controller, for_s: 20}
