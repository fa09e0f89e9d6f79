"""A replay sweep on two Dask workers against one. Target: at most 0.6 of the time.

python -m benchmarks.workers
"""

import statistics
import tempfile
import time
from pathlib import Path

from hubcache.experiments import Results, run
from tests.experiments.dask_cluster import dask_cluster

TARGET = 0.6
ROUNDS = {60_000: 3, 495_414: 1}
"""By the requests in a run: a short sweep, and one of the calibrated workload at its full size."""
SWEEP = {
    "cluster": {
        "hub": "r0",
        "backhaul": {"delay_ms": 50},
        "sites": [{"name": f"r{n}"} for n in range(8)],
        "links": [{"from": f"r{(n - 1) // 2}", "to": f"r{n}", "delay_ms": 5} for n in range(1, 8)],
    },
    "strategies": ["adaptive", "lru"],
    "seeds": 3,
    "grid": {"cache": [100, 500]},
}


def timed(workers: int, requests: int) -> tuple[float, Results]:
    """From new workers, so that their imports count."""
    with tempfile.TemporaryDirectory() as folder, dask_cluster(Path(folder), workers) as (at, _):
        started = time.perf_counter()
        results = run(SWEEP | {"workload": {"requests": requests}}, scheduler=at)
        return time.perf_counter() - started, results


def main() -> None:
    for requests, rounds in ROUNDS.items():
        ratios = []
        for _ in range(rounds):
            (one_s, one), (two_s, two) = timed(1, requests), timed(2, requests)
            assert one.rows == two.rows and not one.failures
            ratios.append(two_s / one_s)
            print(f"{len(one.rows)} runs: one worker {one_s:.1f} s, and two {two_s:.1f} s")
        ratio = statistics.median(ratios)
        print(f"{requests:,} requests a run: {ratio:.2f}, {'met' if ratio <= TARGET else 'missed'}")


if __name__ == "__main__":
    main()
