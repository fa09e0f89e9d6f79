"""Calls to a running controller's HTTP API."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from hubcache._errors import HubcacheError, InputError
from hubcache._text import read_text

DEFAULT_API = "127.0.0.1:8470"

ApiFlag = Annotated[
    str, typer.Option(envvar="HUBCACHE_API", help="The controller's API, as HOST:PORT or a URL.")
]
TokenFlag = Annotated[
    Path | None, typer.Option(envvar="HUBCACHE_TOKEN_FILE", help="Holds the API's bearer token.")
]


def call(api: str, token_file: Path | None, route: str, body: Any = None, **query: Any) -> Any:
    """GET the route, or POST `body` to it."""
    from http.client import HTTPException
    from urllib import error, parse, request

    base = api.rstrip("/") if "://" in api else f"http://{api}"
    if not base.startswith(("http://", "https://")):
        raise InputError(f"--api: {api!r} is neither HOST:PORT nor an HTTP URL")
    headers = {"Content-Type": "application/json"}
    if token_file:
        headers["Authorization"] = f"Bearer {read_text(token_file).strip()}"
    given = parse.urlencode({name: value for name, value in query.items() if value is not None})
    data = None if body is None else json.dumps(body).encode()
    # The API is on the management network, where a web proxy of the environment's cannot reach.
    opener = request.build_opener(request.ProxyHandler({}))
    try:
        with opener.open(
            request.Request(f"{base}{route}?{given}", data, headers), timeout=60
        ) as reply:
            return json.load(reply)
    except error.HTTPError as refusal:
        try:
            cause = json.load(refusal)["error"]
        except (ValueError, LookupError, TypeError):
            raise HubcacheError(f"{base} is not a hubcache controller: {refusal}") from None
        if refusal.code == 401:
            cause += "; give --token-file"
        raise (InputError if refusal.code < 500 else HubcacheError)(cause) from None
    except (OSError, HTTPException, ValueError) as failure:
        cause = getattr(failure, "reason", failure)
        raise HubcacheError(f"no controller answers at {base} ({cause}); see --api") from None
