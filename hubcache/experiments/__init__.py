"""Experiments: strategies compared over a grid of settings and seeds.

`_file` reads an experiment and `_grid` makes its points. `_plan` turns each into `_jobs`, which
replay, find the capacity, solve or start a testbed. `_runner` skips those that `_store` has, and
gives the rest to this machine's processes or to `_dask`, with the files that `_inputs` finds.
`_results` makes the tables, and `_output` writes them with the report and the figures.
`hubcache replay` is an experiment whose grid is the cache sizes.
"""

from hubcache.experiments._api import replay, run
from hubcache.experiments._results import Results, load_results

__all__ = ["Results", "load_results", "replay", "run"]
