"""The HTTP cache at each site.

`service` runs the process, and `edge` puts the parts together. A request is parsed in `http` and
handled by `proxy`, which asks `fetch` for an answer and sends it with `replies`. `fetch` reads and
writes `storage`, and shows passing manifests to `video`, which cuts them into units. `control`
tells the controller of demand and carries out its fills. `host_setup` prepares the host's network.
"""

__all__: list[str] = []
