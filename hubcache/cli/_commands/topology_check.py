from pathlib import Path
from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag, print_json


def command(
    file: Annotated[Path, typer.Argument(help="A cluster file.")], as_json: JsonFlag = False
) -> None:
    """Check a cluster file."""
    from hubcache.topologies import load_cluster

    cluster = load_cluster(file)
    if as_json:
        print_json({"sites": len(cluster.sites), "links": len(cluster.links)})
    else:
        print(f"{file}: {len(cluster.sites)} sites and {len(cluster.links)} links")
