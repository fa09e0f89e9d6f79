"""The controller as a process.

`process` opens the listeners and handles signals. `service` owns the `Controller`, ticks it, runs
its planning steps on a thread and replaces it on a reload. `api` serves HTTP behind the checks of
`auth`, with replies built by `views` and `explain`, and upgrades an edge's request to the WebSocket
of `edge_channel`.
`origin_names` resolves the origins that are given by name.
"""
