"""The Mininet testbed.

A `scenario` says what to build and who watches. `testbed` starts it inside private namespaces,
where the `agent` makes the network and runs the controller, the edges and the programs of `hosts`.
`run` plays the `audience`, the `radios` and the `events` on it, watches the `cpu`, and gives the
figures of `results` and `qoe`. `playback` does that in the background, for `hubcache.testbed`.
`interactive` and `link_control` let a person in, `metrics` tells Prometheus what viewers see, and
`doctor` checks the machine.
"""

__all__: list[str] = []
