"""How fast a placement follows a change in demand, beside general solvers in the same run.

Every case is a stream of arrivals and departures with three replicas. Our time is the median from
the changed problem to the new placement. A baseline solves the same problems, and building its
model is not timed. The first row needs gurobipy: `pip install -e '.[benchmark]'`.
"""

import importlib
import math
import resource
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from statistics import mean, median
from typing import Any, TypeVar

import numpy as np

from hubcache.cli._output import note, print_table
from hubcache.placement import Network, Problem, Solution, create_strategy
from hubcache.placement._delays import Delays
from hubcache.placement._solvers.assignment import Assignment
from hubcache.placement._solvers.programs import nearest_program
from hubcache.topologies import Cluster
from hubcache.topologies._random_mesh import random_mesh

REPLICAS = 3
Row = tuple[str, str, str, str, str, str]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Case:
    shape: str
    sites: int
    users: int
    videos: int
    cache: tuple[int, int] = (3, 6)
    zipf: float = 0.8

    def __str__(self) -> str:
        return f"{self.shape} {self.sites}/{self.users}/{self.videos}"

    def cluster(self, seed: int) -> Cluster:
        if self.shape == "mesh":
            return random_mesh(self.sites, cache=self.cache, seed=seed)
        random = np.random.default_rng(seed)
        sites: list[dict[str, Any]] = [{"name": "r0"}]
        links = []
        for r in range(1, self.sites):
            sites.append({"name": f"r{r}", "cache": random.integers(*self.cache, endpoint=True)})
            parent, delay_ms = random.integers(r), random.integers(1, 11)
            links.append({"from": f"r{parent}", "to": f"r{r}", "delay_ms": delay_ms})
        return Cluster.model_validate({"hub": "r0", "sites": sites, "links": links})

    def stream(self, seed: int, events: int) -> Iterator[Problem]:
        """The first problem, and the problem after each event."""
        random = np.random.default_rng(seed)
        popularity = 1 / np.arange(1, self.videos + 1) ** self.zipf
        sites = random.integers(self.sites, size=self.users + events)
        videos = random.choice(self.videos, len(sites), p=popularity / popularity.sum())
        demand = np.zeros((self.sites, self.videos))
        np.add.at(demand, (sites[: self.users], videos[: self.users]), 1)
        names = [f"v{v}" for v in range(self.videos)]
        problem = Problem(Network.of(self.cluster(seed)), names, np.ones(self.videos), demand)
        yield problem
        for event in range(events):
            if event % 2:
                user = event // 2
                problem = problem.without_request(f"r{sites[user]}", names[videos[user]])
            else:
                user = self.users + event // 2
                problem = problem.with_request(f"r{sites[user]}", names[videos[user]])
            yield problem


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    result = work()
    return result, (time.perf_counter() - started) * 1000


def follow(name: str, problems: Iterator[Problem]) -> Iterator[tuple[Problem, Solution, float]]:
    """Each problem with its solution and milliseconds. The first is solved from nothing."""
    options = {"replicas": REPLICAS} | ({"exact": False} if name == "nearest" else {})
    strategy = None
    for problem in problems:
        strategy = strategy or create_strategy(name, problem.network, options)
        solution, ms = timed(partial(strategy.place, problem))
        assert solution is not None
        yield problem, solution, ms


@cache
def quiet_gurobi() -> Any:
    return importlib.import_module("gurobipy").Env(params={"OutputFlag": 0})


def gurobi(problem: Problem) -> tuple[float, float]:
    """The paper's equations 2a to 2d."""
    gurobipy = importlib.import_module("gurobipy")
    cost, capacity = problem.network.distance_ms @ problem.demand, problem.network.capacity
    with gurobipy.Model(env=quiet_gurobi()) as model:
        held = model.addMVar(cost.shape, vtype="B", obj=cost)
        limited = np.flatnonzero(np.isfinite(capacity))
        model.addConstr(held[limited] @ problem.size <= capacity[limited])
        model.addConstr(held.sum(axis=0) >= REPLICAS)
        model.update()
        _, ms = timed(model.optimize)
        return model.ObjVal, ms


def highs_crcbp(problem: Problem) -> tuple[float, float]:
    program = Assignment.of(problem, Delays.of(problem.network), REPLICAS).program()
    answer, ms = timed(partial(program.best, math.inf, None))
    return answer.bound, ms


def highs_nearest(problem: Problem) -> tuple[float, float]:
    answer, ms = timed(partial(nearest_program(problem, 1, REPLICAS).best, math.inf, None))
    return answer.bound, ms


def race(
    name: str,
    case: Case,
    baseline: Callable[[Problem], tuple[float, float]],
    seeds: int,
    events: int,
    every: int,
) -> tuple[float, float, list[float]]:
    """Our median, the baseline's over every `every`th event, and our excess over its optima."""
    note(f"{name}, {case}")
    ours, theirs, excess = [], [], []
    for seed in range(seeds):
        updates = list(follow(name, case.stream(seed, events)))[1:]
        ours += [ms for _, _, ms in updates]
        for problem, solution, _ in updates[every - 1 :: every]:
            optimum, ms = baseline(problem)
            value = solution.objective or problem.total_delay(solution.placement)
            theirs.append(ms)
            excess.append(value / optimum - 1)
    if name == "crcbp" and max(map(abs, excess)) > 1e-9:
        raise SystemExit(f"crcbp and its baseline disagree on {case}")
    return median(ours), median(theirs), excess


def row(case: str, ours: str, baseline: str, ratio: str, target: str, met: bool) -> Row:
    return case, ours, baseline, ratio, target, "met" if met else "MISSED"


def faster(case: str, ours: float, theirs: float, baseline: str, target: int) -> Row:
    ratio = theirs / ours
    texts = f"{ours:.3f} ms", f"{theirs:.2f} ms, {baseline}", f"{ratio:.1f}× faster"
    return row(case, *texts, f"{target}× faster", ratio >= target)


def crcbp_rows() -> Iterator[Row]:
    case = Case("mesh", 35, 50, 10, zipf=0)
    try:
        ours, theirs, _ = race("crcbp", case, gurobi, seeds=5, events=100, every=1)
        yield faster(f"crcbp, {case}", ours, theirs, "Gurobi", 4)
    except ModuleNotFoundError:
        yield f"crcbp, {case}", "", "needs gurobipy", "", "4× faster", "not run"
    for shape in ("mesh", "tree"):
        case = Case(shape, 100, 5000, 1000, cache=(30, 60))
        ours, theirs, _ = race("crcbp", case, highs_crcbp, seeds=1, events=60, every=30)
        yield faster(f"crcbp, {case}", ours, theirs, "cold HiGHS", 100)


def nearest_rows() -> Iterator[Row]:
    for shape in ("mesh", "tree"):
        case = Case(shape, 35, 500, 30)
        ours, theirs, excess = race("nearest", case, highs_nearest, seeds=4, events=45, every=15)
        yield faster(f"nearest, {case}", ours, theirs, "exact HiGHS", 50)
        texts = f"{max(excess):.2%} at worst", "the optimum", f"{mean(excess):.2%} above"
        yield row("  its total delay", *texts, "1% on average", mean(excess) <= 0.01)


def scaling_rows() -> Iterator[Row]:
    small = Case("tree", 300, 5_000, 1_000, cache=(10, 20))
    large = Case("tree", 300, 50_000, 10_000, cache=(100, 200))
    note(f"nearest, {large}")
    tenth, whole = ([ms for *_, ms in follow("nearest", c.stream(0, 9))] for c in (small, large))
    for label, ours, theirs in (
        (f"nearest, {large}", median(whole[1:]), median(tenth[1:])),
        ("  its first solve", whole[0], tenth[0]),
    ):
        texts = f"{ours:.0f} ms", f"{theirs:.0f} ms, a tenth", f"{ours / theirs:.1f}× the time"
        yield row(label, *texts, "15× at most", ours <= 15 * theirs)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    yield row("  the process's peak memory", f"{peak_mb:.0f} MB", "", "", "1 GB", peak_mb < 1000)


def main() -> None:
    scaling = list(scaling_rows())  # first, so that the baselines' memory is not counted
    print_table(
        "Placement, by sites/users/videos",
        ["case", "ours", "baseline", "ratio", "target", ""],
        [*crcbp_rows(), *nearest_rows(), *scaling],
    )


if __name__ == "__main__":
    main()
