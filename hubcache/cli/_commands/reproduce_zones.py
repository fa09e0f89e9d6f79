from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag
from hubcache.cli._reproduction import OutFlag, out_directory, print_reproduction


def command(
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="Random popularities for each point.")
    ] = 5,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Figures 3 and 6 to 8 of the zone paper: zones against most-popular and random."""
    from hubcache.evaluation.papers.zones import reproduce

    print_reproduction(reproduce(out_directory(out, "zones"), seeds), as_json)
