import math
from pathlib import Path
from typing import Annotated

import typer

from hubcache._errors import InputError
from hubcache.cli import _replay
from hubcache.cli import _trace_options as reading
from hubcache.cli._options import OptionFlag, parse_options
from hubcache.cli._output import JsonFlag, note, print_json


def command(
    cluster_file: Annotated[
        Path | None, typer.Argument(metavar="CLUSTER", help="A cluster file.")
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Argument(metavar="TRACE", help="A table of requests, a log, or oracleGeneral."),
    ] = None,
    strategies: Annotated[
        list[str] | None,
        typer.Option(
            "--strategy",
            metavar="NAME",
            help="A name or file.py:Class, after any LABEL=. Repeatable. "
            "Default: none, lru, lru-nearest, adaptive and the bound belady.",
        ),
    ] = None,
    option: OptionFlag = None,
    caches: Annotated[
        list[str] | None,
        typer.Option(
            "--cache",
            metavar="SIZE",
            help='Give every site this cache: 500, "20 GB", or 1% of the catalogue. Repeatable.',
        ),
    ] = None,
    hub_cache: _replay.HubCacheFlag = None,
    generate: Annotated[
        int | None,
        typer.Option(metavar="REQUESTS", min=1, help="Generate the requests, in place of TRACE."),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A testbed scenario, in place of CLUSTER and TRACE."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The first seed.")] = 1,
    seeds: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="Repeat each run with N seeds.")
    ] = 1,
    replan: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Trace time between plans. Default: after each 5% more requests, up to 5,000.",
        ),
    ] = None,
    jobs: _replay.JobsFlag = None,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write results.csv, results.json and report.html here. "
            "Each run is saved as it ends, and is not done again.",
        ),
    ] = None,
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
    """Compare strategies on a trace of requests, without root or packets."""
    from hubcache.evaluation.pool import cores
    from hubcache.evaluation.replay.sweep_plan import FLAGS
    from hubcache.evaluation.replay.sweep_results import means_of
    from hubcache.experiments._grid import points
    from hubcache.experiments._plan import plan
    from hubcache.experiments._runner import Runner

    if replan is not None and not 0 <= replan < math.inf:
        raise InputError(f"--replan: give 0 or more seconds, not {replan:g}")
    how = reading.trace_format(
        *(trace_format, columns, encoding, decimal, spread, reorder, skip_unknown_sites),
        *(separator, header, sheet, time_unit, time_format, size_unit),
    )
    keys, about = _replay.experiment(cluster_file, trace, how, generate, scenario)
    keys |= {
        "run": "replay",
        "strategies": strategies,
        "options": parse_options(option),
        "hub_cache": hub_cache,
        "seeds": range(seed, seed + seeds),
        "replan_s": replan,
        "grid": {"cache": dict.fromkeys(caches).keys()} if caches else None,
    }
    planned = plan(points(keys, ""), "", note, FLAGS)
    processes = min(jobs or cores(), len(planned.rows))
    with _replay.progress() as advance:
        runner = Runner(output, processes if processes > 1 else None, None, True, note, advance)
        found = runner.run(planned)
    rows = [
        row | {"links": more["links"]} for row, more in zip(found.rows, found.details, strict=True)
    ]
    result = {
        "runs": means_of(rows),
        "rows": rows,
        "trace": found.details[0]["trace"],
        "notes": found.notes,
    }
    for sentence in found.notes:
        note(sentence)
    if as_json:
        print_json(result)
    else:
        _replay.show(result)
    if output:
        _replay.write_results(output, result, about)
