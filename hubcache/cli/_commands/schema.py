from typing import Annotated, Literal

import typer

from hubcache.cli._output import JsonFlag


def command(
    file_format: Annotated[
        Literal["cluster", "scenario", "experiment"],
        typer.Argument(metavar="cluster|scenario|experiment"),
    ],
    as_json: JsonFlag = False,
) -> None:
    """Print the JSON Schema of cluster, scenario or experiment files."""
    from hubcache.cli._schemas import schema_text

    print(schema_text(file_format), end="")  # JSON already, with or without --json
