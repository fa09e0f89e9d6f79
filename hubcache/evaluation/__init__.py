"""Measuring strategies without a testbed.

`traces` reads or generates requests, `replay` runs strategies over them, and `report` draws the
results of a replay or an emulation. `papers` redraws the figures of the four papers. `pool` runs
tasks on all cores.
"""

__all__: list[str] = []
