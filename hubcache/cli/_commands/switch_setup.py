from pathlib import Path
from typing import Annotated

import typer

from hubcache import InputError
from hubcache.cli._output import JsonFlag, print_json


def command(
    cluster: Annotated[Path, typer.Argument(help="The cluster file.")],
    site: Annotated[str, typer.Option(help="The site of the switch.")],
    port: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N=INTERFACE",
            help="The interface of port N, once for each. Ports that the cluster file does not "
            "name are for users. Default: ethN for each that it names.",
        ),
    ] = None,
    bridge: Annotated[str, typer.Option(help="The bridge's name.")] = "br0",
    as_json: JsonFlag = False,
) -> None:
    """Print the shell script that sets up a site's Open vSwitch."""
    from hubcache.controller.switch_setup import switch_script

    interfaces = {}
    for text in port or ():
        number, _, interface = text.partition("=")
        if not (number.isdecimal() and interface):
            raise InputError(f"--port: {text!r} is not N=INTERFACE, such as 4=eth4")
        interfaces[int(number)] = interface
    script = "\n".join(switch_script(cluster, site, bridge, interfaces))
    if as_json:
        print_json({"script": script})
    else:
        print(script)
