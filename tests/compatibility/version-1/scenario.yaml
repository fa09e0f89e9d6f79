version: 1
description: Six viewers and six short videos.

cluster: cluster.yaml

seed: 1

catalogue: {videos: 6, segments: 8, segment_s: 1, bitrate_kbps: 600}

players:
  - count: 6     # dealt over every site but the hub
    views: 2     # videos that each one watches
    zipf: 0.8    # 0 makes all videos equally popular

strategies:
  - none
  - {name: crcbp, options: {replicas: 2}}
  - adaptive

events:
  - {at_s: 4, action: fail-link, link: [r1, r3], for_s: 4}
  - {at_s: 6, action: fade-link, link: [r0, r2], rate_mbps: 2}
  - {at_s: 9, action: handover, user: u1, site: r2}
  - {at_s: 11, action: kill-edge, site: r1, for_s: 3}
