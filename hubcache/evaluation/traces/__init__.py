"""Requests, read from files or generated.

`reader` recognises a file and streams it in time order, through the parser in `table` or `logs`.
Both give the values of `rows`. `workload` generates demand, and `workload_statistics` compares it
with measured demand.
"""
