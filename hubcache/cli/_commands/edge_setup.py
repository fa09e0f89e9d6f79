import shlex
from pathlib import Path
from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag, print_json


def command(
    cluster: Annotated[Path, typer.Argument(help="The cluster file.")],
    site: Annotated[str, typer.Option(help="The site of this host.")],
    interface: Annotated[str, typer.Option(help="The interface that is cabled to its switch.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the commands.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Give an edge's host its address, routes and redirects. Needs root."""
    from hubcache.edge.host_setup import set_up_host

    commands = [shlex.join(argv) for argv in set_up_host(cluster, site, interface, dry_run)]
    if as_json:
        print_json({"commands": commands, "applied": not dry_run})
    else:
        print("\n".join(commands))
