from pathlib import Path
from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag, note, print_json


def command(
    directory: Annotated[
        Path, typer.Argument(help="Where to write them. An authority that is there is used again.")
    ],
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 365,
    as_json: JsonFlag = False,
) -> None:
    """Make or renew the credentials for mutual TLS between edges."""
    import json

    from hubcache import InputError
    from hubcache.edge.authority import Authority

    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory}: it is not a directory")
    authority = Authority(directory)
    files = authority.issue_for_edges(days).model_dump(mode="json")
    if as_json:
        print_json(files)
    else:
        note(f"Copy these three files to each edge, and keep {authority.key_file} here.")
        note("Under each site's `edge`, add:")
        print(f"tls: {json.dumps(files)}")
