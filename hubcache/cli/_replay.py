"""What `hubcache replay` reads, shows and writes."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hubcache._errors import InputError
from hubcache.cli._output import RESULT_VERSION, note, print_table

if TYPE_CHECKING:
    from hubcache.emulation.scenario.scenario import Scenario
    from hubcache.evaluation.replay.sweep import Run, RunResult
    from hubcache.evaluation.replay.sweep_plan import Comparison
    from hubcache.evaluation.traces.reader import TraceFormat
    from hubcache.evaluation.traces.rows import Request

HubCacheFlag = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Another size for the hub, or unlimited.")
]
JobsFlag = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Runs at once. Default: one a core.")
]

_HITS = ("local_hits", "peer_hits", "hub_hits", "origin_fetches")


def subject(
    cluster_file: Path | None,
    trace: Path | None,
    how: "TraceFormat",
    generate: int | None,
    scenario: str | None,
) -> "tuple[Comparison, dict[str, str], list[str]]":
    """The usual comparison for these arguments, what it is made of, and any notes on it."""
    from hubcache.evaluation.replay.sweep_plan import Comparison
    from hubcache.evaluation.traces.reader import Trace, TraceFormat
    from hubcache.evaluation.traces.workload import Workload, user_sites
    from hubcache.topologies import load_cluster

    sources = [source for source in (trace, generate, scenario) if source is not None]
    if len(sources) != 1 or (cluster_file is None) == (scenario is None):
        raise InputError(
            "give one of: CLUSTER TRACE, or CLUSTER --generate REQUESTS, or --scenario NAME"
        )
    if trace is None and how != TraceFormat():
        raise InputError("the flags that say how to read a trace need a TRACE")
    if cluster_file is None:
        return _of_scenario(str(scenario))
    cluster = load_cluster(cluster_file)
    requests: Trace | Workload
    if trace is None:
        requests = Workload(sites=user_sites(cluster), requests=generate or 0)
    else:
        requests = Trace.for_cluster(trace, cluster, how)
    own = {cluster.controller.strategy: cluster.controller.options}
    about = {"Cluster": str(cluster_file), "Requests": str(trace or "generated demand")}
    return Comparison(cluster, requests, own_options=own), about, []


def _of_scenario(name: str) -> "tuple[Comparison, dict[str, str], list[str]]":
    from hubcache.emulation.scenario.scenario import load_scenario
    from hubcache.evaluation.replay.sweep_plan import Comparison

    scenario = load_scenario(name)
    if not scenario.players:
        raise InputError(f"{name}: players: there are none, so there is nothing to replay")
    names = scenario.strategy_names
    own = {
        each: scenario.options_of(each) for each in (*names, scenario.cluster.controller.strategy)
    }
    cluster = scenario.cluster
    if "segment_size" not in cluster.model_fields_set:
        cluster = cluster.model_copy(update={"segment_size": scenario.catalogue.segment_bytes})
    notes: list[str] = []
    requests = scenario_requests(scenario, notes.append)
    # At a scenario's pace, the live controller plans after every request.
    comparison = Comparison(cluster, requests, names, own_options=own, replan_s=0)
    if any(event.action != "handover" for event in scenario.events):
        notes.append("A replay has no faults, so the scenario's are left out.")
    if len(ladder := scenario.catalogue.ladder_kbps) > 1:
        kbps = ladder[scenario.catalogue.reference]
        notes.append(f"Every viewer takes {kbps:g} kbit/s: in a replay no player adapts.")
    return comparison, {"Requests": f"scenario {name}"}, notes


def scenario_requests(scenario: "Scenario", say: Callable[[str], None] = note) -> "list[Request]":
    """One request each time that a viewer enters a unit, as the edge reports it to the hub."""
    from hubcache.emulation.scenario.media import encode
    from hubcache.emulation.scenario.schedule import segment_requests

    videos = encode(scenario.catalogue, note)
    number = {site.name: index for index, site in enumerate(scenario.cluster.sites)}
    run = scenario.cluster.caching.unit_segments
    requests = []
    for request in segment_requests(scenario, say):
        if request.jumped or request.segment % run == 0:
            video, first = videos[request.video], request.segment // run * run
            segments = video.segments[first : first + run]
            size = float(sum(video.sizes[name] for name in segments))
            unit = f"{video.name}/{request.segment // run}"
            requests.append((request.at_s, number[request.site], unit, size))
    return requests


def make_directory(directory: Path) -> None:
    """Before the runs, so that none is wasted on a directory that cannot be written."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--output: {directory}: {error.strerror}") from None


def sweep_with_progress(runs: "Sequence[Run]", jobs: int) -> "list[RunResult]":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    from hubcache.evaluation.replay.sweep import sweep

    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), "runs, {task.description}", TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("starting", total=len(runs))

        def advance(finished: int, requests: int) -> None:
            bar.update(task, completed=finished, description=f"{requests:,} requests")

        return sweep(runs, jobs, advance)


def write_results(directory: Path, result: Mapping[str, Any], about: Mapping[str, str]) -> None:
    from hubcache.evaluation.replay.sweep_results import write_rows
    from hubcache.evaluation.report.page import write_report

    text = json.dumps({"version": RESULT_VERSION, **result}, indent=2)
    (directory / "results.json").write_text(text + "\n", encoding="utf-8")
    write_rows(directory / "results.csv", result["rows"])
    title = f"Replay of {about['Requests']}"
    write_report(
        directory / "report.html", result["rows"], title=title, notes=result["notes"], about=about
    )
    note(f"The results are in {directory}: results.csv, results.json and report.html")


def show(result: Mapping[str, Any]) -> None:
    runs, seeds = result["runs"], len({row["seed"] for row in result["rows"]})
    title = f"{result['rows'][0]['requests']:,} requests"
    if seeds > 1:
        title += f", mean of {seeds} seeds"
    columns = ["strategy", "mean ms", "p95 ms", "local", "peer", "hub", "origin"]
    columns += ["backhaul", "radio", "fills", "drops"]
    print_table(title, columns, [[name, *_cells(run)] for name, run in runs.items()])
    print("Backhaul and radio are bytes for each byte requested, with fills included.")


def _cells(run: Mapping[str, Any]) -> list[str]:
    def cell(key: str, form: str, whole: float = 1) -> str:
        return "-" if run[key] is None or not whole else format(run[key] / whole, form)

    return [
        *(cell(key, ".1f") for key in ("mean_delay_ms", "p95_delay_ms")),
        *(cell(key, ".1%", run["requests"]) for key in _HITS),
        *(cell(key, ".3f", run["requested_bytes"]) for key in ("backhaul_bytes", "radio_bytes")),
        *(cell(key, ",.0f") for key in ("replicas_filled", "replicas_dropped")),
    ]
