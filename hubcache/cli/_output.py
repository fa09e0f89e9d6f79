"""Standard output holds a command's result, and standard error everything else."""

import json
import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache._errors import InputError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]

RESULT_VERSION = 1


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps({"version": RESULT_VERSION, **result}, allow_nan=False), flush=True)


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def check_output(output: Path, force: bool) -> None:
    """Refuse an --output file that cannot be written, or that would be lost."""
    if not output.parent.is_dir():
        raise InputError(f"--output: {output}: there is no directory {output.parent}")
    if output.is_dir():
        raise InputError(f"--output: {output} is a directory; name a file")
    if output.is_file() and not force:
        raise InputError(f"{output}: it exists already; give --force to replace it")


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are shown as they are, never as markup. Those that start with a digit align right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [[str(cell) for cell in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, column in enumerate(columns):
        numeric = index > 0 and all(row[index][:1] in "0123456789-+" for row in cells)
        table.add_column(Text(column), justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console(width=None if sys.stdout.isatty() else 160)
    console.print(Text(title, style="bold"), table, "", sep="\n")


def log_to_stderr(verbose: bool = False) -> None:
    """Logging for the long-running commands."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("hubcache").setLevel(logging.DEBUG if verbose else logging.INFO)
