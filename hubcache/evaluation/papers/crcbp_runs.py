"""The CRCBP paper's toy example and Monte-Carlo runs."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

from hubcache._errors import InfeasibleError
from hubcache.placement import Problem, Solution, create_strategy
from hubcache.placement._solvers.feasibility import check_room
from hubcache.topologies import Cluster
from hubcache.topologies._random_mesh import random_mesh

TOY_USERS = (("r1", "v0"), ("r1", "v1"), ("r4", "v2"), ("r4", "v1"), ("r2", "v2"))
"""The site and the video of u0 to u4."""


@dataclass(frozen=True)
class Setting:
    """The defaults are Table I's."""

    sites: int = 35
    users: int = 50
    videos: int = 10
    edge_probability: float = 0.9
    replicas: int = 3


@dataclass(frozen=True)
class Run:
    seed: int
    objective_ms: float
    crcbp_delay_ms: float
    nearest_delay_ms: float
    one_replica_delay_ms: float
    crcbp_solve_ms: float
    nearest_solve_ms: float
    proven: bool

    @property
    def gain_over_objective_percent(self) -> float:
        """The reading of the paper's "gain" that gives its figures."""
        return saving_percent(self.crcbp_delay_ms, self.objective_ms)

    @property
    def gain_over_one_replica_percent(self) -> float:
        """The reading that its text describes."""
        return saving_percent(self.crcbp_delay_ms, self.one_replica_delay_ms)

    @property
    def nearest_gain_over_one_replica_percent(self) -> float:
        return saving_percent(self.nearest_delay_ms, self.one_replica_delay_ms)


def saving_percent(delay_ms: float, baseline_ms: float) -> float:
    return 100 * (1 - delay_ms / baseline_ms) if baseline_ms else 0.0


def toy_problem() -> Problem:
    """The five sites of the paper's Figure 1."""
    links = ((0, 1, 3), (0, 2, 7), (1, 3, 5), (2, 3, 2), (3, 4, 8))
    cluster = {
        "hub": "r0",
        "sites": [{"name": "r0"}, *({"name": f"r{r}", "cache": 5} for r in range(1, 5))],
        "links": [{"from": f"r{a}", "to": f"r{b}", "delay_ms": delay} for a, b, delay in links],
        "videos": [{"name": f"v{v}", "size": 3} for v in range(3)],
        "requests": [{"site": site, "video": video} for site, video in TOY_USERS],
    }
    return Problem.of(Cluster.model_validate(cluster))


def solve(name: str, problem: Problem, replicas: int) -> tuple[Solution, float]:
    """A solve from nothing, and how many milliseconds it took."""
    strategy = create_strategy(name, problem.network, {"replicas": replicas})
    started = time.perf_counter()
    solution = strategy.place(problem)
    assert solution is not None
    return solution, (time.perf_counter() - started) * 1000


def simulate(setting: Setting, seeds: int, advance: Callable[[], None]) -> list[Run]:
    """One run for each of the first `seeds` seeds whose cluster has room for the replicas."""
    runs: list[Run] = []
    for seed in itertools.takewhile(lambda _: len(runs) < seeds, itertools.count()):
        cluster = random_mesh(
            setting.sites,
            setting.edge_probability,
            users=setting.users,
            videos=setting.videos,
            seed=seed,
        )
        problem = Problem.of(cluster)
        try:
            check_room(problem, setting.replicas)
        except InfeasibleError:
            if seed > 100 * (len(runs) + 1):
                raise
            continue
        runs.append(_run(problem, setting.replicas, seed))
        advance()
    return runs


def _run(problem: Problem, replicas: int, seed: int) -> Run:
    crcbp, crcbp_ms = solve("crcbp", problem, replicas)
    nearest, nearest_ms = solve("nearest", problem, replicas)
    single, _ = solve("crcbp", problem, 1)
    assert crcbp.objective is not None
    return Run(
        seed=seed,
        objective_ms=crcbp.objective,
        crcbp_delay_ms=problem.total_delay(crcbp.placement),
        nearest_delay_ms=problem.total_delay(nearest.placement),
        one_replica_delay_ms=problem.total_delay(single.placement),
        crcbp_solve_ms=crcbp_ms,
        nearest_solve_ms=nearest_ms,
        proven=all(each.status == "optimal" for each in (crcbp, nearest, single)),
    )
