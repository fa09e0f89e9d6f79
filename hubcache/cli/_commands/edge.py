from pathlib import Path
from typing import Annotated

import typer

from hubcache import InputError
from hubcache.cli._output import JsonFlag, log_to_stderr, note, print_json


def command(
    cluster: Annotated[Path, typer.Argument(help="A cluster file.")],
    site: Annotated[str, typer.Option(metavar="NAME", help="The site that this edge serves.")],
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where players connect. Default: the site's edge.address, or else loopback, "
            "on addressing.player_port.",
        ),
    ] = None,
    directory: Annotated[
        Path | None,
        typer.Option(
            help="Where to store segments. Default: the site's edge.directory, "
            "or else under ~/.cache/hubcache."
        ),
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every failed fetch.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run one site's cache."""
    from hubcache.edge.service import run_edge
    from hubcache.topologies._settings import split_endpoint

    def announce(places: dict[str, str | None]) -> None:
        if as_json:
            print_json({"site": site, **places})
        else:
            note(f"edge {site}: " + ", ".join(f"{k} {v}" for k, v in places.items() if v))

    try:
        address = split_endpoint(listen) if listen else None
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    log_to_stderr(verbose)
    run_edge(cluster, site, address, directory, announce)
