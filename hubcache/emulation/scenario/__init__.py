"""What a testbed is to run, worked out before anything starts.

`scenario` reads the file, whose parts are `catalogue`, `players` and the radios' keys. From it,
`blueprint` derives the network and the cluster file, with the controller where `control` puts it.
`schedule` draws who watches what and when, or takes it from a trace's `arrivals`, `media` makes the
videos, and `titles` reads them.
"""
