"""The HTTP cache at each site.

`service` runs the process, and `edge` puts the parts together. A request is parsed in `http` and
handled by `proxy`, which asks `fetch` for an answer and sends it with `replies`. `fetch` reads and
writes `storage`, and shows passing manifests to `video`, which cuts them into units. `control`
tells the controller of demand and carries out its fills. `large_files` replies slice by slice,
as fast as `pacing` allows, and `purging` lets a lone edge be purged. `host_setup` prepares the
host's network, `health` finds what stops video, and `authority` makes the edges' credentials.
"""

__all__: list[str] = []
