"""How many times as much demand `adaptive` carries as the classic policies. Nothing here is timed.

    capacity.py [NETWORK_FILE HUB]

The hub holds everything, and the radio links are the limit. A network file, such as a community
mesh, adds a case: the 35 sites nearest to HUB, at the rates that the file gives.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from hubcache.cli._output import print_table
from hubcache.cli._replay import sweep_with_progress
from hubcache.evaluation.pool import cores
from hubcache.evaluation.replay.capacity import capacities, capacity_bound
from hubcache.evaluation.replay.sweep_plan import Comparison
from hubcache.evaluation.traces.workload import Workload, user_sites
from hubcache.topologies import Cluster, load_cluster

SEEDS = (1, 2, 3)
"""No constant was tuned on these."""
BASELINES = ("lru", "lru-nearest", "lru-on-path", "hashing")
MESH = [(0, 1, 4), (0, 2, 6), (1, 3, 3), (1, 4, 5), (2, 5, 4), (2, 6, 7), (5, 7, 3), (4, 5, 6)]
RATES_MBPS = (50, 100, 200, 400)


@dataclass(frozen=True)
class Case:
    name: str
    cluster: Cluster
    titles: int
    """In each site's cache."""
    requests: int = Workload.requests
    over_lru: float | None = None


def network(links: Sequence[tuple[int, int, float]], rates_mbps: Sequence[float]) -> Cluster:
    return Cluster.model_validate(
        {
            "hub": "r0",
            "backhaul": {"delay_ms": 10},
            "sites": [{"name": f"r{n}"} for n in range(max(max(a, b) for a, b, _ in links) + 1)],
            "links": [
                {"from": f"r{a}", "to": f"r{b}", "delay_ms": delay_ms, "rate_mbps": rate_mbps}
                for (a, b, delay_ms), rate_mbps in zip(links, rates_mbps, strict=True)
            ],
        }
    )


def unequal(pairs: Sequence[tuple[int, int]], seed: int) -> Cluster:
    random = np.random.default_rng(seed)
    links = [(a, b, float(random.integers(2, 8))) for a, b in pairs]
    return network(links, random.choice(RATES_MBPS, len(links)).tolist())


def imported(source: str, hub: str) -> Cluster:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "cluster.yaml"
        command = ["topology", "import", source, "--hub", hub, "--sites", "35", "-o", str(path)]
        subprocess.run(
            [sys.executable, "-m", "hubcache", *command], check=True, capture_output=True
        )
        cluster = load_cluster(path)
    assert cluster.backhaul
    fibre = cluster.backhaul.model_copy(update={"rate_mbps": None})
    return cluster.model_copy(update={"backhaul": fibre})


def cases(seed: int, arguments: Sequence[str]) -> Iterator[Case]:
    mesh = network(MESH, [100] * len(MESH))
    yield Case("7 sites, equal rates", mesh, 100, over_lru=1.7)
    yield Case("7 sites, equal rates", mesh, 500, over_lru=1.9)
    tree = unequal([((site - 1) // 2, site) for site in range(1, 15)], seed)
    yield Case("tree of 14", tree, 100, 150_000)
    yield Case(
        "ring of 9", unequal([(site, (site + 1) % 10) for site in range(10)], seed), 100, 150_000
    )
    if arguments:
        yield Case("35 imported sites", imported(*arguments), 100, 150_000)


def measure(case: Case, seed: int) -> dict[str, float]:
    """Each strategy's multiple, and the bound, as multiples of lru's."""
    days = Workload.days * case.requests / Workload.requests
    workload = Workload(user_sites(case.cluster), case.requests, days=days)
    names = (*BASELINES, "adaptive")
    runs = Comparison(
        case.cluster,
        workload,
        names,
        cache=str(case.titles),
        hub_cache="unlimited",
        seeds=[seed],
    ).runs()
    bound = capacity_bound(runs[0].cluster, runs[0].requests)
    found = capacities(
        runs, bound, lambda some: sweep_with_progress(some, cores()), busy_hour=False
    )
    multiples = {result.run.strategy: figures["demand_multiple"] for result, figures in found}
    multiples["bound"] = bound.demand_multiple
    return {name: multiple / multiples["lru"] for name, multiple in multiples.items()}


def spread(values: Sequence[float]) -> str:
    return f"{fmean(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def main() -> None:
    rows, elsewhere = [], []
    for same in zip(*(cases(seed, sys.argv[1:]) for seed in SEEDS), strict=True):
        case, found = same[0], list(map(measure, same, SEEDS))
        over_lru = [each["adaptive"] for each in found]
        over_best = [each["adaptive"] / max(map(each.__getitem__, BASELINES)) for each in found]
        if case.over_lru:
            target, met = f"{case.over_lru} times lru", min(over_lru) >= case.over_lru
        else:
            target, met = "never below the best", min(over_best) >= 1
            elsewhere += over_best
        means = (f"{fmean(each[name] for each in found):.2f}" for name in (*BASELINES[1:], "bound"))
        verdict = "met" if met else "missed"
        rows.append(
            (case.name, case.titles, *means, spread(over_lru), spread(over_best), target, verdict)
        )
    columns = [
        "network",
        "titles",
        *BASELINES[1:],
        "bound",
        "adaptive",
        "over the best",
        "target",
        "",
    ]
    print_table(f"Demand carried, against lru, over {len(SEEDS)} seeds", columns, rows)
    verdict = "met" if fmean(elsewhere) >= 1.3 else "missed"
    print(f"On unequal rates, {fmean(elsewhere):.2f} times the best baseline (1.3): {verdict}")


if __name__ == "__main__":
    main()
