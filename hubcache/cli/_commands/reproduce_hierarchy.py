from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag
from hubcache.cli._reproduction import OutFlag, out_directory, print_reproduction


def command(
    samples: Annotated[
        int, typer.Option(min=100, max=100_000, help="Simulated users for each point of Figure 3.")
    ] = 10_000,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Figures 3 to 8 of the hierarchy paper, with its rates checked by simulation."""
    from hubcache.evaluation.papers.hierarchy import reproduce

    print_reproduction(reproduce(out_directory(out, "hierarchy"), samples), as_json)
