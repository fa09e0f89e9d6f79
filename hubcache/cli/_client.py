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
AuthorityFlag = Annotated[
    Path | None,
    typer.Option(
        envvar="HUBCACHE_CA_FILE",
        help="The authority to trust for an https:// API. Default: the system's.",
    ),
]


def call(
    api: str,
    token_file: Path | None,
    ca_file: Path | None,
    route: str,
    body: Any = None,
    **query: Any,
) -> Any:
    """GET the route, or POST `body` to it."""
    from http.client import HTTPException
    from urllib import error, parse, request

    from hubcache._certificates import for_client

    base = api.rstrip("/") if "://" in api else f"{'https' if ca_file else 'http'}://{api}"
    if not base.startswith(("http://", "https://")):
        raise InputError(f"--api: {api!r} is neither HOST:PORT nor an HTTP URL")
    headers = {"Content-Type": "application/json"}
    if token_file:
        headers["Authorization"] = f"Bearer {read_text(token_file).strip()}"
    given = parse.urlencode({name: value for name, value in query.items() if value is not None})
    data = None if body is None else json.dumps(body).encode()
    # The API is on the management network, where a web proxy of the environment's cannot reach.
    handlers: list[request.BaseHandler] = [request.ProxyHandler({})]
    if base.startswith("https:"):
        handlers.append(request.HTTPSHandler(context=for_client("--ca-file", ca_file)))
    opener = request.build_opener(*handlers)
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
        cause = failure.reason if isinstance(failure, error.URLError) else failure
        raise HubcacheError(_unanswered(base, cause)) from None


def _unanswered(base: str, cause: object) -> str:
    import ssl

    from hubcache._certificates import reason

    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"the certificate of {base} is not trusted ({reason(cause)}); --api must have a name "
            "that it is for, and --ca-file the authority that signed it"
        )
    if isinstance(cause, ssl.SSLError):
        return f"TLS with {base} failed ({reason(cause)}); without controller.api_tls, use http://"
    if isinstance(cause, ConnectionResetError) and base.startswith("http:"):
        return f"{base} closed the connection; with controller.api_tls, give --api an https:// URL"
    return f"no controller answers at {base} ({cause}); see --api"
