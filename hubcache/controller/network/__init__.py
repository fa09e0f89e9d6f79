"""The network half of the controller.

`fabric` receives every switch event. `probing` sends `probes` over each cable, searches for its
`mtu`, and passes delays and counters to `links`. Their weights give the next hops of `routing`, and
`capacity` tells a fade that nobody reports. `host_checks` finds an edge or a router that packets
cannot reach. `compiler` and `forwarding` turn the `state` of all that into rules, and `in_band`
adds those that carry the switches' own connections.
"""
