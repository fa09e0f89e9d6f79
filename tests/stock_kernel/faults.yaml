version: 1
description: Every kind of fault, in the smallest cluster that has a way round a link.

cluster:
  hub: r0
  backhaul: {delay_ms: 20, rate_mbps: 20}
  sites: [{name: r0}, {name: r1, cache: 1 MB}, {name: r2, cache: 1 MB}]
  links:
    - {from: r0, to: r1, delay_ms: 3, rate_mbps: 20}
    - {from: r0, to: r2, delay_ms: 3, rate_mbps: 20}
    - {from: r1, to: r2, delay_ms: 2, rate_mbps: 20}

catalogue: {videos: 4, segments: 8, bitrate_kbps: 400}

players: {count: 3, sites: [r1, r2], views: 3, ramp_s: 1, buffer_s: 4}

events:
  - {at_s: 1, action: fail-link, link: [r0, r1], for_s: 1.5}
  - {at_s: 3, action: silence-link, link: [r0, r2], for_s: 2.5}
  - {at_s: 6, action: fade-link, link: [r1, r2], for_s: 1}
  - {at_s: 7, action: handover, user: u1, site: r2}
  - {at_s: 8, action: kill-edge, site: r1, for_s: 1}
  - {at_s: 12, action: restart-switch, site: r2}
  - {at_s: 14, action: kill-controller, for_s: 2}
