"""A running cluster, seen from outside its namespaces.

`testbed` checks the `requirements`, starts the agent in a `sandbox`, and then acts on `links`,
users and processes through it. `relay` brings the controller's API out to the machine's loopback,
`counters` reads what the switches have counted, and `capture` records packets. `obstacles` says
why a machine refuses it.
"""
