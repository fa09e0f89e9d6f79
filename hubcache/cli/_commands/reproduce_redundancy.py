from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag
from hubcache.cli._reproduction import OutFlag, out_directory, print_reproduction


def command(
    samples: Annotated[
        int, typer.Option(min=100, max=100_000, help="Random clusters for each simulated point.")
    ] = 2000,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Figures 3 to 5 of the redundancy paper, with simulated requests beside the model."""
    from hubcache.evaluation.papers.redundancy import reproduce

    print_reproduction(reproduce(out_directory(out, "redundancy"), samples), as_json)
