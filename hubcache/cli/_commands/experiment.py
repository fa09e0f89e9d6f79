from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hubcache.cli import _replay
from hubcache.cli._output import JsonFlag, note, print_json, print_table

if TYPE_CHECKING:
    from hubcache.experiments import Results

_MOST_COLUMNS = 5


def command(
    file: Annotated[Path, typer.Argument(help="An experiment file, or a built-in one's name.")],
    output: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="Save each run here as it ends, and then the tables, the report and the "
            "figures. Runs that are here already are not done again.",
        ),
    ],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    jobs: _replay.JobsFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare strategies over a grid of settings and seeds, in replay or on packets."""
    from hubcache.evaluation.pool import cores
    from hubcache.experiments import _results
    from hubcache.experiments._api import run_with
    from hubcache.experiments._runner import Runner

    try:
        with _replay.progress() as advance:
            runner = Runner(output, jobs or cores(), scheduler, False, note, advance, note)
            results = run_with(file, runner)
    except KeyboardInterrupt:
        note(f"Stopped. The finished runs are saved in {output}, and the same command goes on.")
        raise
    for sentence in results.notes:
        note(sentence)
    if as_json:
        print_json(_results.as_json(results))
    elif results.rows:
        _show(results)
    if results.rows:
        note(f"The results are in {output}: summary.csv, results.csv, report.html and figures")
    if results.failures:
        note(f"hubcache: {len(results.failures)} runs failed; the same command tries them again")
        raise typer.Exit(1)


def _show(results: "Results") -> None:
    from hubcache.evaluation.report.data import Metric
    from hubcache.evaluation.report.data import Results as Table

    table = Table([r | d for r, d in zip(results.rows, results.details, strict=True)], results.grid)

    def cell(strategy: str, point: tuple[object, ...], metric: Metric) -> str:
        if (estimate := table.estimate(strategy, point, metric)) is None:
            return "-"
        margin = f" ± {table.write(estimate.margin, metric)}" if estimate.margin else ""
        return table.write(estimate.mean, metric) + margin

    runs = [(strategy, point) for point in table.points for strategy in table.strategies]
    varied = [m for m in table.headlines if len({cell(*run, m) for run in runs} - {"-"}) > 1]
    metrics = (varied or table.headlines)[:_MOST_COLUMNS]
    rows = [
        [*point, strategy, *(cell(strategy, point, metric) for metric in metrics)]
        for strategy, point in runs
    ]
    seeds = len(table.seeds)
    title = f"Means of {seeds} seeds, with 95% confidence intervals" if seeds > 1 else "One seed"
    print_table(title, [*results.grid, "strategy", *(metric.label for metric in metrics)], rows)
