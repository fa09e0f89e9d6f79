"""What `hubcache replay` reads, shows and writes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hubcache._errors import InputError
from hubcache.cli._output import RESULT_VERSION, note, print_table

if TYPE_CHECKING:
    from hubcache.evaluation.replay.sweep import Advance, Run, RunResult
    from hubcache.evaluation.traces.reader import TraceFormat

HubCacheFlag = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Another size for the hub, or unlimited.")
]
JobsFlag = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Runs at once. Default: one a core.")
]

_HITS = ("local_hits", "peer_hits", "hub_hits", "origin_fetches")


def experiment(
    cluster_file: Path | None,
    trace: Path | None,
    how: "TraceFormat",
    generate: int | None,
    scenario: str | None,
) -> tuple[dict[str, Any], dict[str, str]]:
    """The keys of the experiment that these arguments stand for, and what it is made of."""
    from hubcache.evaluation.traces.reader import TraceFormat
    from hubcache.experiments._file import TraceFile
    from hubcache.topologies import load_cluster

    sources = [source for source in (trace, generate, scenario) if source is not None]
    if len(sources) != 1 or (cluster_file is None) == (scenario is None):
        raise InputError(
            "give one of: CLUSTER TRACE, or CLUSTER --generate REQUESTS, or --scenario NAME"
        )
    if trace is None and how != TraceFormat():
        raise InputError("the flags that say how to read a trace need a TRACE")
    if cluster_file is None:
        from hubcache.emulation.scenario.scenario import load_scenario

        if not (played := load_scenario(str(scenario))).players:
            raise InputError(f"{scenario}: players: there are none, so there is nothing to replay")
        return {"scenario": played}, {"Requests": f"scenario {scenario}"}
    demand = {"trace": TraceFile.of(trace, how)} if trace else {"workload": {"requests": generate}}
    about = {"Cluster": str(cluster_file), "Requests": str(trace or "generated demand")}
    return {"cluster": load_cluster(cluster_file), **demand}, about


@contextmanager
def progress() -> "Iterator[Advance]":
    """A bar, on a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), "runs{task.description}", TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def advance(ended: int, total: int, requests: int) -> None:
            replayed = f", {requests:,} requests" if requests else ""
            bar.update(task, completed=ended, total=total, description=replayed)

        yield advance


def sweep_with_progress(runs: "Sequence[Run]", jobs: int) -> "list[RunResult]":
    from hubcache.evaluation.replay.sweep import sweep

    with progress() as advance:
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
