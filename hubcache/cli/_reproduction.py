"""The flag and the output that the `reproduce` commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache.cli._output import print_json, print_table

OutFlag = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIRECTORY", help="Where plots and CSV go. Default: results/PAPER."
    ),
]

_VERDICTS = {True: "yes", False: "NO", None: ""}


def out_directory(out: Path | None, paper: str) -> Path:
    return out or Path("results") / paper


def print_reproduction(result: Mapping[str, Any], as_json: bool) -> None:
    """Show what `Reproduction.finish` returns."""
    if as_json:
        print_json(result)
        return
    claims = result["claims"]
    print_table(
        f"{result['paper']}: the paper's claims beside our values",
        ["claim", "paper", "ours", "reproduced"],
        [(c["claim"], c["paper"], c["ours"], _VERDICTS[c["reproduced"]]) for c in claims],
    )
    for claim in claims:
        if claim["note"]:
            print(f"{claim['claim']}: {claim['note']}")
    files = [Path(file) for file in result["files"]]
    print(f"\nWrote to {files[0].parent}: {', '.join(file.name for file in files)}")
