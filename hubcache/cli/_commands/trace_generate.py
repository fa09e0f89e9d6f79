import csv
import gzip
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag, note, print_json

_CALIBRATED = "Default: calibrated."


def command(
    cluster_file: Annotated[
        Path, typer.Argument(metavar="CLUSTER", help="Requests come from its sites, but the hub.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="CSV, or .csv.gz. Default: standard output."
        ),
    ] = None,
    requests: Annotated[int | None, typer.Option(metavar="N", help="Default: 495,414.")] = None,
    days: Annotated[float | None, typer.Option(metavar="N", help="Default: 14.")] = None,
    titles: Annotated[
        int | None, typer.Option(metavar="N", help=f"The library's size. {_CALIBRATED}")
    ] = None,
    zipf: Annotated[
        float | None, typer.Option(metavar="S", help=f"The skew of popularity. {_CALIBRATED}")
    ] = None,
    lifetime_days: Annotated[
        float | None,
        typer.Option(metavar="N", help=f"How long a title stays hot; 0 for ever. {_CALIBRATED}"),
    ] = None,
    locality: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help=f"Viewers at a title's home site. {_CALIBRATED}"),
    ] = None,
    burstiness: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help=f"Requests that follow another. {_CALIBRATED}"),
    ] = None,
    size: Annotated[
        str, typer.Option("--size", metavar="SIZE", help='The mean size: a number, or "50 MB".')
    ] = "1",
    size_spread: Annotated[
        float, typer.Option(metavar="SIGMA", help="Of the log-normal sizes; 0 makes them equal.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides every draw.")] = 1,
    as_json: JsonFlag = False,
) -> None:
    """Write a synthetic trace with the statistics of real demand for video."""
    from hubcache._cells import safe_cell
    from hubcache._units import parse_size
    from hubcache.evaluation.traces.workload import Workload, user_sites
    from hubcache.evaluation.traces.workload_statistics import statistics
    from hubcache.topologies import load_cluster

    if as_json and output is None:
        raise InputError("--json: the trace needs a file to go to; add --output FILE")
    try:
        mean_size = parse_size(size)
    except ValueError as error:
        raise InputError(f"--size: {error}") from None
    cluster = load_cluster(cluster_file)
    given: dict[str, Any] = {
        "requests": requests,
        "days": days,
        "titles": titles,
        "zipf": zipf,
        "lifetime_days": lifetime_days,
        "locality": locality,
        "burstiness": burstiness,
    }
    settings = {name: value for name, value in given.items() if value is not None}
    try:
        workload = Workload(
            user_sites(cluster), size=mean_size, size_spread=size_spread, seed=seed, **settings
        )
    except InputError as error:
        raise InputError(f"--{error}") from None

    names = [safe_cell(site.name) for site in cluster.sites]
    with _opened(output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "site", "video", "size"])
        writer.writerows(
            (f"{time_s:.3f}", names[site], video, f"{size:.15g}")
            for time_s, site, video, size in workload
        )
    if output is None:
        return
    found = statistics(*workload.columns()[:3])
    if as_json:
        print_json({"file": str(output), "requests": workload.requests, "statistics": found})
    else:
        note(f"Wrote {workload.requests:,} requests for {found['titles']:,.0f} titles to {output}")


@contextmanager
def _opened(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        return
    try:
        # With no time in its header, the same seed gives the same gzip file.
        binary = gzip.GzipFile(path, "wb", 6, mtime=0) if path.suffix == ".gz" else path.open("wb")
    except OSError as error:
        raise InputError(f"--output: {path}: {error.strerror}") from None
    with io.TextIOWrapper(binary, encoding="utf-8", newline="") as file:
        yield file
