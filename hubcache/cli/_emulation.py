"""What `demo` and `emulate` share: their flags, and the running of a scenario."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hubcache._errors import HubcacheError, InputError
from hubcache.cli._emulation_tables import print_results
from hubcache.cli._options import parse_options
from hubcache.cli._output import RESULT_VERSION, note, print_json

if TYPE_CHECKING:
    from hubcache.emulation.scenario.scenario import Scenario
    from hubcache.emulation.testbed.capture import CapturePoint

_ADDRESSES = {
    "map": "Live map",
    "metrics": "Metrics",
    "viewer_metrics": "Viewers",
    "prometheus": "Prometheus",
}

StrategiesFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--strategy", help="Run this one in place of the scenario's. Repeat it to compare several."
    ),
]
WatchFlag = Annotated[
    bool,
    typer.Option("--watch", help="Keep running with viewers, the live map and Prometheus."),
]
ShellFlag = Annotated[
    bool, typer.Option("--shell", help="Open Mininet's prompt on the running testbed.")
]
OutputFlag = Annotated[
    Path | None,
    typer.Option(
        "--output", metavar="DIR", help="Save the results, a report, players' records and logs."
    ),
]
CaptureFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--capture",
        metavar="LINK",
        help="Save the packets of a link such as r0-r1, of the backhaul, or of a host such as u1, "
        "as a pcap file under --output. Repeatable.",
    ),
]
PortFlag = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=65535,
        help="The loopback port for the API, the metrics and the live map. "
        "Default: a free one, or 8470 if it is free with --watch or --shell.",
    ),
]


def emulate(
    name: str,
    strategies: list[str] | None,
    options: list[str] | None,
    watch: bool,
    shell: bool,
    output: Path | None,
    capture: list[str] | None,
    port: int | None,
    as_json: bool,
) -> None:
    from hubcache.emulation.audience import check_players
    from hubcache.emulation.run import check_runnable, with_strategies
    from hubcache.emulation.scenario.media import encode
    from hubcache.emulation.scenario.scenario import load_scenario
    from hubcache.emulation.testbed.requirements import require

    scenario = load_scenario(name)
    chosen = list(dict.fromkeys(strategies or scenario.strategy_names))
    if watch or shell:
        if strategies and len(chosen) > 1:
            raise InputError("--watch and --shell run one strategy; give --strategy once")
        chosen = chosen[-1:]
    elif not scenario.players:
        raise InputError(f"{name}: players: there are none to measure; add some, or use --shell")
    scenario = with_strategies(scenario, chosen, parse_options(options), name, "--option")
    chosen = scenario.strategy_names
    check_runnable(scenario, chosen, name)
    folders = [_folder(label) for label in chosen]
    if twice := next((folder for folder in folders if folders.count(folder) > 1), None):
        raise InputError(f"two runs would both be saved as {twice!r}; give each its own label")
    if watch or not shell:
        check_players(scenario, note)
    captures = _captures(scenario, capture, output) if capture else []
    require("testbed", *(["watch"] if watch else []))
    if output:
        try:
            output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--output: {output}: {error.strerror}") from None
    encode(scenario.catalogue, note)
    if watch or shell:
        _keep_running(scenario, chosen[0], watch, shell, output, captures, port, as_json)
        return
    result = _compare(name, scenario, chosen, output, captures, port)
    if as_json:
        print_json(result)
    elif result["runs"]:
        print_results(result)
    if output:
        note(f"The results are in {output}")
    if "error" in result:
        note(f"hubcache: {result['error']}")
        raise typer.Exit(1)


def _captures(scenario: "Scenario", places: list[str], output: Path | None) -> "list[CapturePoint]":
    from hubcache.emulation.scenario.blueprint import Blueprint
    from hubcache.emulation.testbed.capture import capture_points, require_capture

    if output is None:
        raise InputError("--capture: give --output DIR too, for its files")
    blueprint = Blueprint(scenario)
    try:
        points = [point for where in places for point in capture_points(blueprint, where)]
    except InputError as error:
        raise InputError(f"--capture: {error}") from None
    require_capture()
    return list(dict.fromkeys(points))


def _folder(label: str) -> str:
    return re.sub(r"[^\w.-]|^\.", "-", label)


def _compare(
    name: str,
    scenario: "Scenario",
    labels: list[str],
    output: Path | None,
    captures: "list[CapturePoint]",
    port: int | None,
) -> dict[str, Any]:
    """A run that fails is under `failures` and not `runs`, and does not stop the others."""
    from hubcache.emulation.run import measure, running

    result: dict[str, Any] = {"scenario": name, "runs": {}}
    if scenario.description:
        note(scenario.description)
    for label in labels:
        directory = output / _folder(label) if output else None
        try:
            with running(scenario, label, port or 0, note, directory, captures) as bed:
                note(f"{label}: playing; metrics at {bed.api_url}/metrics")
                with _progress(label) as advance:
                    result["runs"][label] = measure(bed, note, advance, directory)
        except InputError:
            raise
        except HubcacheError as error:
            note(f"{label}: {error}")
            result["runs"].pop(label, None)
            failures = result.setdefault("failures", {})
            failures[label] = str(error)
            result["error"] = "; ".join(
                f"the run of {failed} is left out: {text.splitlines()[0]}"
                for failed, text in failures.items()
            )
        if (run := result["runs"].get(label)) and run["cpu"]["bottleneck"]:
            note(
                f"{label}: the CPU was saturated for {run['cpu']['saturated_share']:.0%} of the "
                "run, so fetch times reflect this machine as well as the links"
            )
        # Saved after each run, so that an interrupted comparison keeps what it has.
        if output:
            _save(result, output)
    return result


def _save(result: dict[str, Any], output: Path) -> None:
    from hubcache.evaluation.report.page import write_emulation_report

    text = json.dumps({"version": RESULT_VERSION, **result}, indent=1)
    (output / "results.json").write_text(text + "\n")
    if result["runs"]:
        write_emulation_report(output / "report.html", result)
    else:
        (output / "report.html").unlink(missing_ok=True)  # it would be of an earlier comparison


@contextmanager
def _progress(strategy: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and elsewhere a line for each quarter."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (strategy, BarColumn(), MofNCompleteColumn(), "segments", TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True))
    task = bar.add_task(strategy, total=None)
    quarters = 0

    def advance(done: int, planned: int) -> None:
        nonlocal quarters
        bar.update(task, completed=done, total=planned)
        if not bar.live.is_started and 4 * done // planned > quarters:
            quarters = 4 * done // planned
            note(f"{strategy}: {done} of {planned} segments")

    with bar if sys.stderr.isatty() else nullcontext():
        yield advance


def _keep_running(
    scenario: "Scenario",
    strategy: str,
    watch: bool,
    shell: bool,
    output: Path | None,
    captures: "list[CapturePoint]",
    port: int | None,
    as_json: bool,
) -> None:
    from hubcache.emulation import interactive
    from hubcache.emulation.metrics import ViewerMetrics, exported
    from hubcache.emulation.run import running

    port = port or interactive.usual_or_free_port(interactive.API_PORT)
    scenario = interactive.with_long_laps(scenario)
    metrics = ViewerMetrics(scenario)
    with ExitStack() as stack:
        label = scenario.choice(strategy).label
        directory = output / _folder(label) if output else None
        bed = stack.enter_context(running(scenario, strategy, port, note, directory, captures))
        addresses = {"map": f"{bed.api_url}/", "metrics": f"{bed.api_url}/metrics"}
        if watch:
            viewers_port = interactive.usual_or_free_port(interactive.VIEWERS_PORT)
            viewers = stack.enter_context(exported(metrics, viewers_port))
            addresses["viewer_metrics"] = f"http://{viewers}/metrics"
            prometheus_port = interactive.usual_or_free_port(interactive.PROMETHEUS_PORT)
            addresses["prometheus"] = interactive.start_prometheus(bed, prometheus_port, viewers)
        if as_json:
            print_json({"strategy": label, "origin": bed.origin_url, **addresses})
        else:
            for key, address in addresses.items():
                print(f"{_ADDRESSES[key] + ':':12}{address}", flush=True)
        for link in scenario.cluster.links[:1]:
            note(f"To change a link: hubcache link fail|fade|restore {link.source} {link.target}")
        if shell:
            user = next(iter(bed.blueprint.users), bed.edge_host(scenario.cluster.hub))
            name, video = next(iter(bed.videos.items()))
            note(f"Try: {user} ffmpeg -i {bed.origin_url}/{name}/{video.manifest} -f null -")
            interactive.explore(bed, metrics if watch else None)
        else:
            note("Ctrl-C stops the testbed.")
            with suppress(KeyboardInterrupt):
                interactive.watch(bed, metrics, note)
