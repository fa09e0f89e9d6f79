"""Where bodies are kept.

`store` indexes the objects, evicts, and holds a hot set in memory, over the file formats of `disk`.
A body that is still arriving is in a `spool`, which writes to the store as clients read from it.
One that was not stored waits briefly in `recent_bodies`, in case a pin for it is on its way.
"""
