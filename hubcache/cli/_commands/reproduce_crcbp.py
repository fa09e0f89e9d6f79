from typing import Annotated

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag
from hubcache.cli._reproduction import OutFlag, out_directory, print_reproduction


def command(
    seeds: Annotated[int, typer.Option(help="Random clusters for each point of a sweep.")] = 30,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Table II and Figures 2 to 5 of the CRCBP paper, with nearest beside crcbp."""
    from rich.console import Console
    from rich.progress import Progress

    from hubcache.evaluation.papers.crcbp import SETTINGS, reproduce

    if seeds < 1:
        raise InputError(f"--seeds: give at least 1, not {seeds}")
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Solving", total=seeds * len(SETTINGS))
        result = reproduce(out_directory(out, "crcbp"), seeds, lambda: progress.advance(task))
    print_reproduction(result, as_json)
