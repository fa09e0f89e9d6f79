from pathlib import Path
from typing import Annotated

import typer

from hubcache.cli._output import JsonFlag, log_to_stderr, note, print_json


def command(
    cluster: Annotated[Path, typer.Argument(help="The cluster file.")],
    strategy: Annotated[
        str | None, typer.Option(help="A name or file.py:Class, in place of controller.strategy.")
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log each user and failure.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller. SIGHUP reloads the cluster file, and SIGTERM stops it."""
    import uvloop

    from hubcache._documents import validate
    from hubcache.controller.server.process import serve
    from hubcache.placement._choice import StrategyChoice

    def announce(addresses: dict[str, str]) -> None:
        note(f"OpenFlow on {addresses['openflow']}, API and map on {addresses['api_url']}/")
        if as_json:
            print_json(addresses)

    log_to_stderr(verbose)
    name = validate(StrategyChoice, strategy, "--strategy").name if strategy else None
    uvloop.run(serve(cluster, name, announce))
