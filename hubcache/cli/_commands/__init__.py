"""One module a command, each with a function `command`.

`topology_check` is `hubcache topology check`. Every module is imported at start-up, so each keeps
its heavy imports inside its function.
"""
