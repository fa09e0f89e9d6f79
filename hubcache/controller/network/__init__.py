"""The network half of the controller.

`fabric` receives every switch event. Probes and counters go to `links`, whose weights give the next
hops of `routing`, and from which `capacity` tells a fade that nobody reports.
Hosts' frames, parsed by `frames`, go to `host_tracker`, which keeps `users`.
`compiler` turns all of that into rules, and each `switch` has a `reconciler` that sends only the
difference from what the switch holds.
"""
