"""Requests, read from files or generated.

`reader` recognises a file and streams it in time order, through the parser in `table`, `logs` or
`oracle`. All give the values of `rows`. For a table, `columns` finds what each column holds, and
`times` and `units` how its values are written. `keys` is how a file says all that. `workload`
generates demand, and `workload_statistics` compares it with measured demand.
"""
