version: 1
description: CRCBP's delay as T grows, as the paper's model predicts it and on packets

scenario:
  #   r3 -- r1 -- r0 (hub) -- r2 -- r5
  #          |                 |
  #         r4 --------------- r6
  cluster:
    hub: r0
    backhaul: {delay_ms: 40}
    caching: {prefetch_units: 0}
    sites:
      - {name: r0}
      # A video is 50 kB, so each of these has room for four, and T can reach 5.
      - {name: r1, cache: 230 kB}
      - {name: r2, cache: 230 kB}
      - {name: r3, cache: 230 kB}
      - {name: r4, cache: 230 kB}
      - {name: r5, cache: 230 kB}
      - {name: r6, cache: 230 kB}
    # As in the paper, a link is only a delay.
    links:
      - {from: r0, to: r1, delay_ms: 8}
      - {from: r0, to: r2, delay_ms: 10}
      - {from: r1, to: r3, delay_ms: 7}
      - {from: r1, to: r4, delay_ms: 9}
      - {from: r2, to: r5, delay_ms: 6}
      - {from: r2, to: r6, delay_ms: 8}
      - {from: r4, to: r6, delay_ms: 10}
  # Segments this small take a round trip or two, so fetch times follow the paths' delays.
  catalogue: {videos: 5, segments: 4, bitrate_kbps: 100}
  players: {count: 18, zipf: 0.8, views: 9, buffer_s: 2}
  # The paper's caches are full from the start.
  warmup_s: 16

# The paper's scheme alone: nothing is prefetched, or kept in spare room.
strategies: [{name: crcbp, options: {keep_passing: false}}]
seeds: 2

grid:
  T:
    1: {options.replicas: 1}
    2: {options.replicas: 2}
    3: {options.replicas: 3}
    4: {options.replicas: 4}
    5: {options.replicas: 5}
  run: [solve, testbed]
