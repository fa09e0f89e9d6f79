"""How much `adaptive`, with its defaults, saves over `lru-nearest`. No figure here is a timing.

The first rows are the calibrated workload. The next vary the demand and the network. Each trace
file given as an argument adds rows of its own.
Caches are a share of the catalogue at every site, the hub included.
"""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hubcache.cli._output import print_table
from hubcache.cli._replay import sweep_with_progress
from hubcache.evaluation.pool import cores
from hubcache.evaluation.replay.sweep import BOUND
from hubcache.evaluation.replay.sweep_plan import Comparison
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.rows import Request
from hubcache.evaluation.traces.workload import Workload, user_sites
from hubcache.topologies import Cluster

CACHES = ("0.2%", "1%")
STRATEGIES = ("lru-nearest", "adaptive", BOUND)
SEED = 101
"""No default was tuned on this one."""


@dataclass(frozen=True)
class Case:
    name: str
    cluster: Cluster
    requests: Iterable[Request]
    cache: str
    target: tuple[float, float] = (0, 0)
    """The least saving in backhaul bytes and in mean delay."""


def network(shape: str, sites: int = 7) -> Cluster:
    """Links of 2 to 6 ms behind a backhaul of 30 ms."""
    random = np.random.default_rng(SEED)
    pairs = {(0 if shape == "star" else (site - 1) // 2, site) for site in range(1, sites + 1)}
    if shape == "mesh":
        pairs |= {(a, b) for b in range(sites + 1) for a in range(b) if random.random() < 2 / sites}
    links = [
        {"from": f"r{a}", "to": f"r{b}", "delay_ms": int(random.integers(2, 7))}
        for a, b in sorted(pairs)
    ]
    names = [{"name": f"r{site}"} for site in range(sites + 1)]
    cluster = {"hub": "r0", "backhaul": {"delay_ms": 30}, "sites": names, "links": links}
    return Cluster.model_validate(cluster)


def cases(traces: Iterable[Path]) -> Iterator[Case]:
    tree, star, mesh, large = (*map(network, ("tree", "star", "mesh")), network("mesh", 20))
    calibrated = Workload(user_sites(tree))
    for cache in CACHES:
        yield Case("calibrated, tree", tree, calibrated, cache, (0.15, 0.07))
    short = replace(calibrated, requests=140_000, days=4, titles=40_000)
    yield Case("unequal sizes, star", star, replace(short, size_spread=1), "1%")
    yield Case("no drift, mesh", mesh, replace(short, lifetime_days=0, burstiness=0), "1%")
    yield Case("local and bursty, mesh", mesh, replace(short, locality=0.8, burstiness=0.4), "0.2%")
    yield Case("20 sites, mesh", large, replace(short, sites=user_sites(large)), "0.2%")
    for path in traces:
        for cache in CACHES:
            yield Case(f"{path.name}, tree", tree, Trace.for_cluster(path, tree), cache)


def main() -> None:
    traces = [Path(argument) for argument in sys.argv[1:]]
    chosen = list(cases(traces))
    runs = [
        run
        for case in chosen
        for run in Comparison(
            case.cluster, case.requests, STRATEGIES, cache=case.cache, seeds=[SEED]
        ).runs()
    ]
    found = (outcome.figures for outcome in sweep_with_progress(runs, cores()))
    rows = []
    for case in chosen:
        theirs, ours, bound = next(found), next(found), next(found)
        assert (
            ours.mean_delay_ms and theirs.mean_delay_ms and ours.radio_bytes and theirs.radio_bytes
        )
        backhaul = 1 - ours.backhaul_bytes / theirs.backhaul_bytes
        delay = 1 - ours.mean_delay_ms / theirs.mean_delay_ms
        met = backhaul >= case.target[0] and delay >= case.target[1]
        rows.append(
            (
                case.name,
                case.cache,
                *(f"{f.backhaul_bytes / f.requested_bytes:.3f}" for f in (theirs, ours, bound)),
                f"{-backhaul:+.1%}",
                f"{-delay:+.1%}",
                f"{ours.radio_bytes / theirs.radio_bytes - 1:+.1%}",
                "-{:.0%}, -{:.0%}".format(*case.target) if any(case.target) else "no worse",
                "met" if met else "missed",
            )
        )
    columns = ["demand", "cache", *STRATEGIES, "backhaul", "delay", "radio", "target", ""]
    print_table(
        "Backhaul bytes for each byte requested, and adaptive against lru-nearest", columns, rows
    )


if __name__ == "__main__":
    main()
