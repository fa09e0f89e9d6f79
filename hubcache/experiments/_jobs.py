"""One run of one strategy, as a value that any machine can carry out."""

import dataclasses
import json
import os
import platform
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hubcache._documents import strategy_file, validate
from hubcache.evaluation.pool import Count
from hubcache.evaluation.replay.capacity import capacities, capacity_bound, finite
from hubcache.evaluation.replay.sweep import BOUND, Run, perform
from hubcache.evaluation.replay.sweep_results import figures_as_data, notes_on
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.workload import Workload
from hubcache.experiments._file import Kind
from hubcache.experiments._inputs import software
from hubcache.placement import Network, Problem, create_strategy
from hubcache.placement._model import checked_placement, through_edges


@dataclass(frozen=True)
class Outcome:
    """What a job found. All but `files` is plain JSON data."""

    figures: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    reading: dict[str, Any] | None = None
    """What was found in the trace file, where there is one."""
    platform: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    """A testbed's logs and its players' records."""


@dataclass(frozen=True)
class Job:
    """A task for `pool` or Dask."""

    kind: Kind
    run: Run
    scenario: Mapping[str, Any] | None = None
    """For the testbed: the scenario's keys, but for the cluster and the strategy of `run`."""

    def __call__(self, count: Count) -> Outcome:
        outcome = _KINDS[self.kind](self, count)
        machine = {"system": platform.platform(), "cores": os.cpu_count()}
        return replace(outcome, platform=software() | machine | outcome.platform)

    def moved(self, move: Callable[[Path], Path]) -> "Job":
        """The same job, with each file that it reads somewhere else."""

        def within(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: within(inner) for key, inner in value.items()}
            if isinstance(value, list | tuple):
                return [within(inner) for inner in value]
            return move(value) if isinstance(value, Path) else value

        run = replace(self.run, options=within(self.run.options))
        if isinstance(run.requests, Trace):
            run = replace(run, requests=replace(run.requests, path=move(run.requests.path)))
        if found := strategy_file(run.strategy):
            run = replace(run, strategy=f"{move(found[0])}:{found[1]}")
        return Job(self.kind, run, within(self.scenario))

    def description(self) -> str:
        """Equal for jobs that do the same thing, whatever their rows are called."""
        run = self.run
        requests: object = run.requests
        if isinstance(requests, Trace | Workload):
            requests = dataclasses.asdict(requests)
        parts = [self.kind, run.cluster.model_dump(), requests, run.strategy, run.options]
        return json.dumps([*parts, run.replan_s, self.scenario], default=str, sort_keys=True)


def _replay(job: Job, count: Count) -> Outcome:
    result = perform(job.run, count)
    return Outcome(figures_as_data(result.figures), notes_on([result]), result.reading)


def _capacity(job: Job, count: Count) -> Outcome:
    bound = capacity_bound(job.run.cluster, job.run.requests)
    if job.run.strategy == BOUND:
        return Outcome({"demand_multiple": finite(bound.demand_multiple)})
    [(result, figures)] = capacities(
        [job.run], bound, lambda runs: [perform(r, count) for r in runs]
    )
    return Outcome(figures, result.reading["notes"] if result.reading else [], result.reading)


def _solve(job: Job, count: Count) -> Outcome:
    """The papers' static problem: all the demand at once, and caches that hold only the plan."""
    run = job.run
    sizes: dict[str, float] = {}
    wanted: dict[str, list[int]] = defaultdict(lambda: [0] * len(run.cluster.sites))
    for _, site, video, size in run.requests:
        sizes[video] = size
        wanted[video][site] += 1
    problem = Problem.of(run.cluster)
    if sizes:
        demand = np.array(list(wanted.values()), dtype=float).T
        problem = Problem(
            through_edges(Network.of(run.cluster)), list(sizes), np.array([*sizes.values()]), demand
        )
    solution = create_strategy(run.strategy, problem.network, run.options).place(problem)
    if solution is None:
        raise ValueError("place() gave no plan")
    placement = checked_placement(problem, solution.placement, problem.network)
    requests = float(problem.demand.sum())
    return Outcome(
        {
            "requests": requests,
            "mean_delay_ms": finite(problem.total_delay(placement) / requests),
            "objective": solution.objective,
            "gap": solution.gap,
        }
    )


def _testbed(job: Job, count: Count) -> Outcome:
    from hubcache.emulation.audience import check_players
    from hubcache.emulation.run import measure, running
    from hubcache.emulation.scenario.media import encode
    from hubcache.emulation.scenario.scenario import Scenario
    from hubcache.emulation.testbed.requirements import require
    from hubcache.evaluation.report.page import emulation_notes, emulation_row

    def quiet(*_: object) -> None:
        count(0)

    run, notes = job.run, list[str]()
    choice = {"name": run.strategy, "label": "strategy", "options": run.options}
    data = {**(job.scenario or {}), "cluster": run.cluster, "strategies": [choice]}
    scenario = validate(Scenario, data, "scenario")
    check_players(scenario, notes.append)
    require("testbed")
    encode(scenario.catalogue, quiet)
    with tempfile.TemporaryDirectory(prefix="hubcache-run-") as folder:
        with running(scenario, "strategy", 0, quiet, Path(folder)) as bed:
            figures = emulation_row(measure(bed, quiet, quiet, Path(folder)))
        files = {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}
    notes += emulation_notes(figures)
    figures["cpu_bottleneck"] = figures["cpu"]["bottleneck"]
    return Outcome(figures, notes, None, figures.pop("platform"), files)


_KINDS: dict[Kind, Callable[[Job, Count], Outcome]] = {
    "replay": _replay,
    "capacity": _capacity,
    "solve": _solve,
    "testbed": _testbed,
}
