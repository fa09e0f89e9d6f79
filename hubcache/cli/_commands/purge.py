from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache.cli._client import DEFAULT_API, ApiFlag, AuthorityFlag, TokenFlag, call
from hubcache.cli._output import JsonFlag, print_json


def command(
    prefix: Annotated[str, typer.Argument(help="The start of the URLs, as players ask for them.")],
    api: ApiFlag = DEFAULT_API,
    token_file: TokenFlag = None,
    ca_file: AuthorityFlag = None,
    as_json: JsonFlag = False,
    directory: Annotated[
        Path | None,
        typer.Option(help="Purge the lone edge on this host that has this cache directory."),
    ] = None,
) -> None:
    """Delete objects from every cache in the cluster, or from a lone edge."""
    if directory:
        from hubcache.edge.purging import purge_lone_edge

        result: Any = {"purged": purge_lone_edge(directory, prefix), "pending": []}
    else:
        result = call(api, token_file, ca_file, "/v1/purge", {"prefix": prefix})
    if as_json:
        print_json(result)
        return
    print(f"Deleted {result['purged']} objects.")
    if result["pending"]:
        print(f"These edges will purge when they reconnect: {', '.join(result['pending'])}")
