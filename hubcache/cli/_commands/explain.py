from typing import Annotated, Any

import typer

from hubcache.cli._client import DEFAULT_API, ApiFlag, AuthorityFlag, TokenFlag, call
from hubcache.cli._output import JsonFlag, print_json


def command(
    user: Annotated[str, typer.Argument(help="A user's address, or a site's name.")],
    url: Annotated[str, typer.Argument(help="A segment's or a manifest's URL.")],
    api: ApiFlag = DEFAULT_API,
    token_file: TokenFlag = None,
    ca_file: AuthorityFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Say which replica would serve a user, by which path and rule, and why."""
    found = call(api, token_file, ca_file, "/v1/explain", user=user, url=url)
    if as_json:
        print_json(found)
        return
    rule, busy = found["rule"], found.get("lane") is not None

    def cost(way: dict[str, Any]) -> str:
        price = f", priced at {way['price_ms']} ms" if busy and way["price_ms"] else ""
        return f"({way['delay_ms']} ms{price})"

    lines = {
        "Site": found["site"],
        "Unit": found["unit"] and f"{found['unit']} at {found['service_address']}",
        "Lane": busy and str(found["lane"]),
        "From": found["replica"] or "the origin",
        "Path": " > ".join(found["path"]) + f" {cost(found)}" if found["path"] else None,
        "Rule": rule and f"{rule['match']}: {rule['actions']}",
        "Ready": ", ".join(f"{c['site']} {cost(c)}" for c in found["candidates"]),
        "Why": found["reason"],
    }
    print("\n".join(f"{name:<6} {text}" for name, text in lines.items() if text))
