import math
from typing import Annotated, Literal

import typer

from hubcache._errors import InputError
from hubcache.cli._output import JsonFlag, print_json


def command(
    action: Annotated[
        Literal["fail", "silence", "fade", "restore"],
        typer.Argument(help="Take its ports down, drop its packets, cut its rate, or undo these."),
    ],
    a: Annotated[str, typer.Argument(help="The site at one end.")],
    b: Annotated[str, typer.Argument(help="The site at the other end.")],
    rate_mbps: Annotated[
        float | None, typer.Option(help="The rate to fade to. Default: a tenth of the link's.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="The testbed's API port, where several are running.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fail, fade or restore a link of the running testbed."""
    from hubcache.emulation.link_control import change_link

    if rate_mbps is not None and action != "fade":
        raise InputError("--rate-mbps goes only with `fade`")
    if rate_mbps is not None and not 0 < rate_mbps < math.inf:
        raise InputError(f"--rate-mbps: a rate must be above 0 and finite, got {rate_mbps:g}")
    result = change_link(action, a, b, rate_mbps, port)
    if as_json:
        print_json(result)
    elif action == "fade":
        print(f"The link between {a} and {b} carries {result['rate_mbps']:g} Mbit/s.")
    else:
        states = {"fail": "is down", "silence": "drops every packet", "restore": "is restored"}
        print(f"The link between {a} and {b} {states[action]}.")
