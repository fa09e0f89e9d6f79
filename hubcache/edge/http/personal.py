"""Finds what in a response belongs to the one viewer who asked for it."""

import re
from html import escape
from urllib.parse import quote

from hubcache.edge.http.origins import CMCD, Resource
from hubcache.edge.http.protocol import Fields
from hubcache.topologies._settings import Origin

_UNMISTAKABLE_CHARS = 8
_NEVER_PERSONAL = frozenset(
    {"age", "cache-control", "content-length", "content-type", "date", "expires", "vary"}
    | {"last-modified", "access-control-allow-origin"}
)
_TEXT = re.compile(r"^$|^text/(?!event-stream)|json|xml|javascript", re.IGNORECASE)


def expects_tokens(origin: Origin) -> bool:
    return bool(origin.ignore_query or origin.ignore_path or origin.signature)


def uses_tokens(resource: Resource) -> bool:
    return expects_tokens(resource.origin) or bool(_parameters(resource))


def may_hold_tokens(resource: Resource, content_type: str) -> bool:
    """Whether a body that is no manifest is worth searching."""
    return uses_tokens(resource) and bool(_TEXT.search(content_type))


def holds_token(resource: Resource, data: bytes) -> bool:
    """Whether `data` repeats the viewer's token, or carries another that was made for them."""
    patterns = [rf"(?:[?&;]|\\u0026){re.escape(name)}=" for name in _parameters(resource)]
    for secret in resource.secrets:
        if len(secret) >= _UNMISTAKABLE_CHARS:
            forms = {secret, quote(secret, safe=""), escape(secret), secret.replace("/", "\\/")}
            if any(form.encode() in data for form in forms):
                return True
        elif len(secret) > 2 and not secret.isdecimal():
            patterns.append(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])")
    return any(re.search(pattern.encode(), data) for pattern in patterns)


def split_personal(resource: Resource, fields: Fields, tokens_too: bool) -> tuple[Fields, Fields]:
    """The header lines that anyone may be sent, and those that only this viewer may."""
    tokens_too = tokens_too and uses_tokens(resource)
    shared: Fields = []
    personal: Fields = []
    for name, value in fields:
        lower = name.lower()
        if lower == "set-cookie":
            own = resource.origin.drop_set_cookie
        else:
            searched = tokens_too and lower not in _NEVER_PERSONAL
            own = searched and holds_token(resource, value.encode("latin-1"))
        (personal if own else shared).append((name, value))
    return shared, personal


def _parameters(resource: Resource) -> list[str]:
    origin = resource.origin
    names = origin.ignore_query + (origin.signature.parameters if origin.signature else ())
    reports = [CMCD] if f"{CMCD}=" in resource.target else []  # which name the viewer's session
    return [name for name in names if name != CMCD] + reports
