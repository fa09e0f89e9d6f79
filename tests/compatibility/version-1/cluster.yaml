version: 1
hub: r0
backhaul: {delay_ms: 30, rate_mbps: 20}
sites:
  - {name: r0}
  - {name: r1, cache: 2000000, tier: macro, zone: north, position: {x_m: 10, y_m: 20}}
  - {name: r2, cache: 2000000}
  - {name: r3, cache: 1000000}
links:
  - {from: r0, to: r1, delay_ms: 3, rate_mbps: 20}
  - {from: r0, to: r2, delay_ms: 5, rate_mbps: 20}
  - {from: r1, to: r3, delay_ms: 2, rate_mbps: 20}
  - {from: r2, to: r3, delay_ms: 2, rate_mbps: 20}
videos:
  - {name: news, size: 1000000}
  - {name: match, size: 2000000}
  - {name: trailer, size: 1000000}
requests:
  - {site: r1, video: match, count: 4}
  - {site: r2, video: news, count: 2}
  - {site: r3, video: news, count: 3}
  - {site: r3, video: trailer, count: 1}
origins:
  - {url: 'http://video.example', addresses: [198.51.100.10], ignore_query: [token]}
controller: {openflow: '127.0.0.1:0', api: '127.0.0.1:0', strategy: crcbp, options: {replicas: 1}}
