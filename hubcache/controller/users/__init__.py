"""The hosts on access ports.

Their frames, parsed by `frames`, go to `host_tracker`, which keeps `users` and gives each the
`rules` that admit it and deliver to it.
"""
