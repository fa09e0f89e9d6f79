# The network that network.py builds. docs/os-ken.md explains the example.
hub: hub
backhaul:
  {delay_ms: 30, rate_mbps: 100, port: 2, router_address: 10.0.0.3, router_mac: "02:00:00:00:00:03"}
sites:
  - {name: hub, cache: 100 MB, dpid: 1, edge: {port: 1, address: 10.0.0.10}}
  - {name: hill, cache: 100 MB, dpid: 2, edge: {port: 1, address: 10.0.0.11}}
links:
  - {from: hub, to: hill, delay_ms: 1, rate_mbps: 50, from_port: 3, to_port: 3}
origins:
  - {url: "http://198.51.100.10"}
controller:
  # Mininet's hosts share the file system, so the edges need no management network.
  socket: controller.sock
  shared_switches: {first_table: 10, cookie: 18499} # 0x4843
