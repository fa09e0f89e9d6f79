version: 1
description: A storm fades one of the hub's two microwave links, and the controller is not told.
seed: 1

#              r0 (hub) ---- backhaul ---- origin
#     storm   /        \
#           r1          r2
#          /  \        /  \
#        r3    r4 -- r5    r6
#          \  /        \  /
#           r7          r8
cluster:
  hub: r0
  backhaul: {delay_ms: 10, rate_mbps: 100}
  sites:
    # The hub has no limit. The catalogue is 18 MB, so each other site holds a tenth.
    - {name: r0, position: {x_m: 0, y_m: 0}}
    - {name: r1, cache: 1.8 MB, position: {x_m: -4000, y_m: -3000}}
    - {name: r2, cache: 1.8 MB, position: {x_m: 4000, y_m: -3000}}
    - {name: r3, cache: 1.8 MB, position: {x_m: -6400, y_m: -6200}}
    - {name: r4, cache: 1.8 MB, position: {x_m: -1600, y_m: -6200}}
    - {name: r5, cache: 1.8 MB, position: {x_m: 1600, y_m: -6200}}
    - {name: r6, cache: 1.8 MB, position: {x_m: 6400, y_m: -6200}}
    - {name: r7, cache: 1.8 MB, position: {x_m: -4000, y_m: -9400}}
    - {name: r8, cache: 1.8 MB, position: {x_m: 4000, y_m: -9400}}
  links:
    # When dry, the hub's links carry the 4.5 Mbit/s of every viewer on the top rung.
    - {from: r0, to: r1, delay_ms: 4, rate_mbps: 2.8}
    - {from: r0, to: r2, delay_ms: 4, rate_mbps: 2.8}
    - {from: r1, to: r3, delay_ms: 2, rate_mbps: 2.8}
    - {from: r1, to: r4, delay_ms: 2, rate_mbps: 2.8}
    - {from: r2, to: r5, delay_ms: 2, rate_mbps: 2.8}
    - {from: r2, to: r6, delay_ms: 2, rate_mbps: 2.8}
    - {from: r4, to: r5, delay_ms: 2, rate_mbps: 2.8}
    - {from: r3, to: r7, delay_ms: 2, rate_mbps: 2.8}
    - {from: r4, to: r7, delay_ms: 2, rate_mbps: 2.8}
    - {from: r5, to: r8, delay_ms: 2, rate_mbps: 2.8}
    - {from: r6, to: r8, delay_ms: 2, rate_mbps: 2.8}

# The storm lasts 22 minutes, played at 30 times its speed: from second 14 to second 58.
radios:
  tell_controller: false
  links:
    # Its core takes this link down to a fifth of its rate.
    - link: [r0, r1]
      frequency_ghz: 23
      rain_mm_h:
        speed: 30
        points: [[0, 0], [420, 35], [510, 65], [600, 95], [1500, 70], [1620, 40], [1740, 0]]
    # Its fringe takes the links next to it down to 70%.
    - link: [r0, r2]
      frequency_ghz: 23
      rain_mm_h: &fringe
        speed: 30
        points: [[0, 0], [480, 20], [600, 40], [720, 50], [1440, 35], [1620, 15], [1740, 0]]
    - {link: [r1, r3], frequency_ghz: 26, rain_mm_h: *fringe}
    - {link: [r1, r4], frequency_ghz: 26, rain_mm_h: *fringe}

catalogue:
  videos: 30
  segments: 8
  segment_s: 2
  bitrates_kbps: [30, 45, 80, 125]
  audio_kbps: 16

players: {count: 32, abr: throughput, zipf: 0.8, views: 4, ramp_s: 8, buffer_s: 8}

strategies: [lru, adaptive]
