"""From the points of a grid to the jobs that give their figures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from hubcache._errors import InputError
from hubcache.evaluation.replay.sweep import BOUND, REPLAY_ONLY, Run
from hubcache.evaluation.replay.sweep_plan import FILE_KEYS, USUAL_STRATEGIES, Comparison, Naming
from hubcache.evaluation.replay.sweep_results import tidy
from hubcache.evaluation.traces.keys import in_keys
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.rows import Request
from hubcache.evaluation.traces.workload import Workload, user_sites
from hubcache.experiments._file import Experiment, Kind
from hubcache.experiments._grid import Point
from hubcache.experiments._jobs import Job
from hubcache.placement import Strategy
from hubcache.placement._choice import StrategyChoice
from hubcache.placement._registry import strategy_type

if TYPE_CHECKING:
    from hubcache.emulation.scenario.scenario import Scenario

Say = Callable[[str], None]

_USUAL: dict[Kind, Sequence[str]] = {
    "replay": USUAL_STRATEGIES,
    "capacity": ("lru", "adaptive", BOUND),
    "solve": ("crcbp", "nearest"),
}


@dataclass
class Plan:
    """Each row of the results, and its job. Rows that would come out the same share one."""

    grid: list[str]
    rows: list[tuple[dict[str, Any], Job]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def plan(points: Sequence[Point], source: object, say: Say, naming: Naming = FILE_KEYS) -> Plan:
    """Raises InputError now for what would stop a job later."""
    made = Plan(list(points[0].values))
    catalogues: dict[object, float] = {}
    for point in points:
        try:
            for job in _jobs(point.experiment, made.notes, say, naming, catalogues):
                run, sized = job.run, {}
                if job.kind == "replay" or run.cache:
                    sized = {"cache": run.cache, "cache_size": tidy(run.cache_size)}
                row = {"strategy": run.label, **point.values, **sized, "seed": run.seed}
                made.rows.append((row, job))
        except InputError as error:
            where = f" (in the grid, at {point})" if point.values and naming is FILE_KEYS else ""
            prefix = f"{source}: " if naming is FILE_KEYS else ""
            cause = in_keys(str(error)) if naming is FILE_KEYS else error
            raise InputError(f"{prefix}{cause}{where}") from None
    made.notes[:] = dict.fromkeys(made.notes)
    return made


def _jobs(
    experiment: Experiment,
    notes: list[str],
    say: Say,
    naming: Naming,
    catalogues: dict[object, float],
) -> Iterator[Job]:
    kind, seeds = experiment.kind, list(dict.fromkeys(experiment.seeds))
    if experiment.scenario is None:
        compared = _compared(experiment, _of_cluster(experiment), seeds, naming, catalogues)
        if len(seeds) > 1 and not compared.depends_on_seed:
            notes.append("Nothing here depends on the seed, so each strategy runs once.")
        yield from (_checked(Job(kind, run)) for run in compared.runs())
        return
    for seed in seeds:
        # The first seed is the scenario as it is written.
        scenario = experiment.scenario.model_copy(
            update={"seed": experiment.scenario.seed + seed - 1}
        )
        usual = of_scenario(scenario, notes.append if kind != "testbed" else lambda _: None, say)
        if kind != "testbed":
            usual = replace(usual, requests=list(usual.requests))
        for run in _compared(experiment, usual, [seed], naming, catalogues).runs():
            yield _checked(_on_packets(scenario, run) if kind == "testbed" else Job(kind, run))


def _compared(
    experiment: Experiment,
    usual: Comparison,
    seeds: Sequence[int],
    naming: Naming,
    catalogues: dict[object, float],
) -> Comparison:
    return replace(
        usual,
        strategies=experiment.strategies or usual.strategies,
        options=experiment.options,
        cache=experiment.cache,
        hub_cache=experiment.hub_cache,
        seeds=seeds,
        replan_s=usual.replan_s if experiment.replan_s is None else experiment.replan_s,
        naming=naming,
        catalogues=catalogues,
    )


def _of_cluster(experiment: Experiment) -> Comparison:
    cluster, trace = experiment.cluster, experiment.trace
    assert cluster
    requests: Iterable[Request] = ()
    if trace:
        requests = Trace.for_cluster(trace.path, cluster, trace.how)
        requests.read()  # a missing or foreign file is refused now
    elif experiment.workload:
        requests = Workload(sites=user_sites(cluster), **experiment.workload.model_dump())
    own = {cluster.controller.strategy: cluster.controller.options}
    return Comparison(cluster, requests, _USUAL[experiment.kind], own_options=own)


def of_scenario(scenario: "Scenario", note: Say, say: Say) -> Comparison:
    cluster = scenario.cluster
    if "segment_size" not in cluster.model_fields_set:
        cluster = cluster.model_copy(update={"segment_size": scenario.catalogue.segment_bytes})
    if any(event.action != "handover" for event in scenario.events):
        note("A replay has no faults, so the scenario's are left out.")
    if len(ladder := scenario.catalogue.ladder_kbps) > 1:
        kbps = ladder[scenario.catalogue.reference]
        note(f"Every viewer takes {kbps:g} kbit/s: in a replay no player adapts.")
    settings = cluster.controller
    own = {settings.strategy: settings.options}
    # A strategy that is named anew has the options that the scenario gives it under that name.
    own |= {c.name: scenario.options_of(c.label) for c in scenario.strategies if c.label == c.name}
    # At a scenario's pace, the live controller plans after every request.
    requests = ScenarioRequests(scenario, note, say)
    return Comparison(
        cluster, requests, scenario.strategies or [settings.strategy], own_options=own, replan_s=0
    )


class ScenarioRequests:
    """One request each time that a viewer enters a unit, as the edge reports it to the hub.

    The videos are encoded, for their sizes, only if it is read.
    """

    def __init__(self, scenario: "Scenario", note: Say, say: Say) -> None:
        self._scenario, self._note, self._say = scenario, note, say

    def __iter__(self) -> Iterator[Request]:
        return iter(self._requests)

    @cached_property
    def _requests(self) -> list[Request]:
        from hubcache.emulation.scenario.media import encode
        from hubcache.emulation.scenario.schedule import segment_requests

        scenario = self._scenario
        videos = encode(scenario.catalogue, self._say)
        number = {site.name: index for index, site in enumerate(scenario.cluster.sites)}
        run = scenario.cluster.caching.unit_segments
        requests = []
        for request in segment_requests(scenario, self._note):
            if request.jumped or request.segment % run == 0:
                video, first = videos[request.video], request.segment // run * run
                size = float(sum(video.sizes[name] for name in video.segments[first : first + run]))
                unit = f"{video.name}/{request.segment // run}"
                requests.append((request.at_s, number[request.site], unit, size))
        return requests


def _on_packets(scenario: "Scenario", run: Run) -> Job:
    from hubcache.emulation.run import check_runnable

    if run.strategy in REPLAY_ONLY:
        raise InputError(f"strategies: {run.strategy} runs only in a replay")
    choice = StrategyChoice(name=run.strategy, label="strategy", options=dict(run.options))
    scenario = scenario.model_copy(update={"cluster": run.cluster, "strategies": (choice,)})
    check_runnable(scenario, [choice.label], "scenario")
    data = scenario.model_dump(exclude_unset=True, exclude={"cluster", "strategies", "description"})
    return Job("testbed", replace(run, requests=(), replan_s=None), data)


def _checked(job: Job) -> Job:
    run = job.run
    if job.kind == "solve" and (
        run.strategy in REPLAY_ONLY or strategy_type(run.strategy).place is Strategy.place
    ):
        raise InputError(f"strategies: {run.label} makes no plan, so there is nothing to solve")
    backhauls = filter(None, map(run.cluster.backhaul_of, run.cluster.sites))
    rates = [*(link.rate_mbps for link in run.cluster.links), *(b.rate_mbps for b in backhauls)]
    if job.kind == "capacity" and not any(rates):
        raise InputError(
            "cluster: no link or backhaul has a `rate_mbps`, so nothing limits the demand"
        )
    return job
