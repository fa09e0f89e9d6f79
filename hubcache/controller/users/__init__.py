"""The hosts on access ports, and the backhaul's LAN.

Their frames, parsed by `frames`, go to `host_tracker`, which keeps `users` and gives each the
`rules` that admit it and deliver to it. `challenges` settles who has an address that two hosts
claim. `relay` passes `dhcp` messages to the operator's server and back. What keeps a host from
working is kept for the status in `complaints`.
"""
