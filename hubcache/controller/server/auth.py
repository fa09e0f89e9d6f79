"""Who may reach the controller: the API's token, and TLS for the API and for OpenFlow."""

import hmac
import ssl
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from hubcache._certificates import for_server
from hubcache._errors import InputError
from hubcache._text import read_text
from hubcache.topologies._settings import ControllerSettings, Tls, split_endpoint

_MIN_TOKEN_LENGTH = 16


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def required_token(settings: ControllerSettings, source: Path) -> str | None:
    if settings.token_file is None:
        if not is_loopback(split_endpoint(settings.api)[0]):
            raise InputError(
                f"{source}: controller.token_file: it is required, because controller.api "
                f"({settings.api}) is not on loopback"
            )
        return None
    token = read_text(settings.token_file).strip()
    if len(token) < _MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"{settings.token_file}: the token must be one line of at least {_MIN_TOKEN_LENGTH} "
            "ASCII characters; `openssl rand -hex 32` makes one"
        )
    return token


def authorise(request: web.Request, token: str | None) -> None:
    """Raises the HTTP error for a request that may not use the API."""
    if token is not None:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {token}".encode()):
            raise web.HTTPUnauthorized(
                reason="The bearer token is missing or wrong",
                headers={"WWW-Authenticate": "Bearer"},
            )
        return
    # With no token, loopback is the only guard, and a web page in a local browser can cross it.
    try:
        host = urlsplit(f"//{request.host}").hostname or ""
        foreign_page = urlsplit(request.headers.get("Origin", "")).netloc not in ("", request.host)
    except ValueError:
        raise web.HTTPBadRequest from None
    if foreign_page or request.headers.get("Origin") == "null" or not _is_local_name(host):
        raise web.HTTPForbidden(reason="Without a token the API answers only to local names")


def _is_local_name(host: str) -> bool:
    """Whether no outside DNS server could have pointed this name at us."""
    return "." not in host or host.replace(".", "").isdecimal() or host.endswith(".localhost")


def api_tls(settings: ControllerSettings, source: Path) -> ssl.SSLContext | None:
    """The certificate must be good for `controller.api`, unless that is every address."""
    if (tls := settings.api_tls) is None:
        return None
    host, _ = split_endpoint(settings.api)
    name = None if host in ("0.0.0.0", "::") else host
    return for_server(f"{source}: controller.api_tls", name, tls.cert_file, tls.key_file).server


def openflow_tls(tls: Tls | None, source: Path) -> ssl.SSLContext | None:
    if tls is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file)
    except OSError as error:
        raise InputError(
            f"{source}: controller.tls: cannot use {tls.cert_file} with {tls.key_file}: {error}"
        ) from None
    try:
        context.load_verify_locations(tls.ca_file)
    except OSError as error:
        raise InputError(f"{source}: controller.tls.ca_file: {tls.ca_file}: {error}") from None
    return context
