# sudo hubcache experiment examples/own-strategy/experiment.yaml --output results
description: Second chance against LRU and adaptive, in replay and on packets

scenario:
  cluster:
    hub: hub
    backhaul: {delay_ms: 30, rate_mbps: 20}
    sites: [{name: hub}, {name: hill}, {name: vale}]
    links:
      - {from: hub, to: hill, delay_ms: 8, rate_mbps: 4}
      - {from: hill, to: vale, delay_ms: 3, rate_mbps: 8}
  catalogue: {videos: 12, segments: 2, bitrate_kbps: 200}
  players: {count: 8, zipf: 0.9, views: 12, buffer_s: 2}

strategies: [lru, adaptive, {name: second_chance.py:SecondChance, label: second chance}]
hub_cache: unlimited
seeds: 3

grid:
  cache: [120 kB, 240 kB, 480 kB]
  run: [replay, testbed]
