"""Process 1 of a testbed's namespaces, and all that it builds there.

`agent` takes calls from the testbed. Given a `spec`, it starts Open vSwitch with `ovs`, makes the
shaped `links`, and has Mininet make the bridges and hosts in `network`, whose control `in_band` can
send over those links. They run the system's tools through `programs`. Links that share airtime, and
viewers' own links, are modelled by `air`, whose packets the `air_daemon` carries.
"""
