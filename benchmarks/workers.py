"""A replay sweep on two Dask workers against one. Target: at most 0.6 of the time.

python -m benchmarks.workers
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from hubcache.experiments import Results, run
from tests.experiments.dask_cluster import dask_cluster

TARGET = 0.6
ROUNDS = 3
SWEEP = {
    "cluster": {
        "hub": "r0",
        "backhaul": {"delay_ms": 50},
        "sites": [{"name": f"r{n}"} for n in range(8)],
        "links": [{"from": f"r{(n - 1) // 2}", "to": f"r{n}", "delay_ms": 5} for n in range(1, 8)],
    },
    "workload": {"requests": 60_000},
    "strategies": ["adaptive", "lru"],
    "seeds": 3,
    "grid": {"cache": [100, 500]},
}


def timed(workers: int) -> tuple[float, Results]:
    """From new workers, so that their imports count."""
    with tempfile.TemporaryDirectory() as folder, dask_cluster(Path(folder), workers) as (at, _):
        started = time.perf_counter()
        results = run(SWEEP, scheduler=at)
        return time.perf_counter() - started, results


def main() -> int:
    ratios = []
    for _ in range(ROUNDS):
        (one_s, one), (two_s, two) = timed(1), timed(2)
        assert one.rows == two.rows and not one.failures
        ratios.append(two_s / one_s)
        print(
            f"{len(one.rows)} runs: one worker {one_s:.1f} s, two {two_s:.1f} s: {ratios[-1]:.2f}"
        )
    print(f"median {statistics.median(ratios):.2f}, target {TARGET}")
    return statistics.median(ratios) > TARGET


if __name__ == "__main__":
    sys.exit(main())
