from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache._errors import InputError
from hubcache.cli import _replay
from hubcache.cli import _trace_options as reading
from hubcache.cli._options import OptionFlag, parse_options
from hubcache.cli._output import JsonFlag, note, print_json, print_table

_USUAL = ("lru", "lru-nearest", "lru-on-path", "hashing", "adaptive")


def command(
    cluster_file: Annotated[Path, typer.Argument(metavar="CLUSTER", help="A cluster with rates.")],
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="Requests, with sizes in bytes.")],
    strategies: Annotated[
        list[str] | None,
        typer.Option(
            "--strategy", metavar="NAME", help=f"Repeatable. Default: {', '.join(_USUAL)}."
        ),
    ] = None,
    option: OptionFlag = None,
    cache: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help='Give every site this cache: 500, "20 GB", or 1%.'),
    ] = None,
    hub_cache: _replay.HubCacheFlag = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="For a trace without sites.")] = 1,
    jobs: _replay.JobsFlag = None,
    trace_format: reading.TraceFormatFlag = None,
    columns: reading.ColumnFlag = None,
    encoding: reading.EncodingFlag = None,
    decimal: reading.DecimalFlag = None,
    spread: reading.SpreadFlag = None,
    reorder: reading.ReorderFlag = None,
    skip_unknown_sites: reading.SkipUnknownSitesFlag = False,
    separator: reading.SeparatorFlag = None,
    header: reading.HeaderFlag = None,
    sheet: reading.SheetFlag = None,
    time_unit: reading.TimeUnitFlag = None,
    time_format: reading.TimeFormatFlag = None,
    size_unit: reading.SizeUnitFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Say how many times a trace's demand the links can carry under each strategy."""
    from hubcache.evaluation.pool import cores
    from hubcache.evaluation.replay.capacity import capacities, capacity_bound, finite
    from hubcache.evaluation.replay.sweep import BOUND
    from hubcache.evaluation.replay.sweep_plan import Comparison
    from hubcache.evaluation.traces.reader import Trace
    from hubcache.topologies import load_cluster

    how = reading.trace_format(
        *(trace_format, columns, encoding, decimal, spread, reorder, skip_unknown_sites),
        *(separator, header, sheet, time_unit, time_format, size_unit),
    )
    if not (names := [name for name in strategies or _USUAL if name != BOUND]):
        raise InputError(
            f"--strategy: {BOUND} is the bound, which is always given; name a strategy"
        )
    cluster = load_cluster(cluster_file)
    runs = Comparison(
        cluster,
        Trace.for_cluster(trace, cluster, how),
        strategies=names,
        options=parse_options(option),
        own_options={cluster.controller.strategy: cluster.controller.options},
        cache=cache,
        hub_cache=hub_cache,
        seeds=[seed],
    ).runs()
    try:
        bound = capacity_bound(runs[0].cluster, runs[0].requests)
    except InputError as error:
        raise InputError(f"{cluster_file} with {trace}: {error}") from None
    found = capacities(runs, bound, lambda some: _replay.sweep_with_progress(some, jobs or cores()))
    first = found[0][0]
    notes = list(first.reading["notes"]) if first.reading else []
    if first.figures.requested_bytes == first.figures.requests:
        notes.append("Every request has size 1, taken as a byte, so only the ratios mean anything.")
    if unrated := sum(not link.rate_mbps for link in first.run.cluster.links):
        notes.append(f"{unrated} of the links have no `rate_mbps`, and count as unlimited.")
    result = {
        "runs": {each.run.label: figures for each, figures in found},
        "bound": {"demand_multiple": finite(bound.demand_multiple), "sites": bound.sites},
        "trace": first.reading,
        "notes": notes,
    }
    for sentence in notes:
        note(sentence)
    if as_json:
        print_json(result)
    else:
        _show(result)


def _show(result: Mapping[str, Any]) -> None:
    runs, bound = result["runs"], result["bound"]
    lru = runs.get("lru", {}).get("demand_multiple")

    def times(multiple: float | None) -> str:
        return "unlimited" if multiple is None else f"{multiple:,.{2 if multiple < 100 else 0}f}"

    def gain(multiple: float | None) -> str:
        return f"{multiple / lru:.2f}" if multiple and lru else "-"

    def link(found: Mapping[str, Any] | None) -> str:
        if found is None:
            return "-"
        name = f"{found['from']} > {found['to']}" if found["from"] else f"backhaul of {found['to']}"
        return f"{name}, on the radio {found['radio']}" if found["radio"] else name

    rows = [
        [
            name,
            *(
                times(run["demand_multiple"]),
                gain(run["demand_multiple"]),
                link(run["busiest_link"]),
            ),
            *(times(run["busy_hour_multiple"]), link(run["busy_hour_link"])),
        ]
        for name, run in runs.items()
    ]
    columns = ["strategy", "on average", "against lru", "first full", "busy hour", "first full"]
    print_table("Times this demand that the links can carry", columns, rows)
    if best := bound["demand_multiple"]:
        against = f", or {gain(best)} times lru" if lru else ""
        sites = ", ".join(bound["sites"][:8]) + ", ..." * (len(bound["sites"]) > 8)
        print(f"No strategy can carry over {times(best)} on average{against}.")
        print(f"That fills the links into {sites}.")
