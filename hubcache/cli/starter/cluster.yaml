# yaml-language-server: $schema=schemas/cluster.schema.json
#
# A cluster: base stations with caches, the radio links between them, and one hub.
#
#   hubcache topology check cluster.yaml
#   hubcache solve cluster.yaml --strategy nearest
#
#   origin -- backhaul -- r0 -- r1 -- r3
#                          \         /
#                           r2 ------
version: 1

# The site that runs the controller and reaches the core.
hub: r0
# Its link to the core. Without one, `solve` must find room for every video.
backhaul: {delay_ms: 30, rate_mbps: 20}

# A site has an OpenFlow switch and an edge cache. A hub with no `cache` is unlimited.
# Add `position: {x_m: 0, y_m: 0}` to fix a site's place on the live map.
sites:
  - {name: r0}
  - {name: r1, cache: 2 MB}
  - {name: r2, cache: 2 MB}
  - {name: r3, cache: 1 MB}

# A link runs both ways unless it has `directed: true`. Its weight is its delay plus, where it has
# a rate, the time to send one segment.
links:
  - {from: r0, to: r1, delay_ms: 3, rate_mbps: 20}
  - {from: r0, to: r2, delay_ms: 5, rate_mbps: 20}
  - {from: r1, to: r3, delay_ms: 2, rate_mbps: 20}
  - {from: r2, to: r3, delay_ms: 2, rate_mbps: 20}

# Only `solve` reads these two. A running cluster learns both from its players.
videos:
  - {name: news, size: 1 MB}
  - {name: match, size: 2 MB}
  - {name: trailer, size: 1 MB}
requests:
  - {site: r1, video: match, count: 4}
  - {site: r2, video: news, count: 2}
  - {site: r3, video: news, count: 3}
  - {site: r3, video: trailer, count: 1}

controller:
  strategy: adaptive
  # On your own switches, say where they and the edges find the controller. Off loopback the API
  # needs a token, which `openssl rand -hex 32 > token` makes.
  # openflow: 192.0.2.1:6653
  # api: 192.0.2.1:8470
  # token_file: token

# On your own switches, list the servers to cache too. The testbed brings its own.
# origins:
#   - {url: "http://video.example", addresses: [198.51.100.10]}
