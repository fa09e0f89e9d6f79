"""Whether a shared cache may store a response, and for how long (RFC 9111 and RFC 9213)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus

from hubcache.edge.http.protocol import parse_date, parse_directives, parse_seconds, tokens

# Where the origin states no lifetime, it is a tenth of the object's age. Only media has a floor.
HEURISTIC_MAX_S = 86_400.0
HEURISTIC_MIN_S = 300.0
HEURISTIC_MIN_CHANGING_S = 10.0
"""For manifests and live segments, whose names a restarted stream uses again."""
PREFLIGHT_S = 5.0
"""What browsers assume of a preflight that states no lifetime."""

SHARED_DESPITE_AUTHORIZATION = frozenset({"public", "s-maxage", "must-revalidate"})

_HEURISTIC_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
_ABOUT_THE_REQUEST = frozenset({304, 407, 408, 412, 416, 417, 421, 428, 429, 431, 511})
_UNDERSTOOD = frozenset(HTTPStatus)
_MEDIA_NAME = re.compile(
    r"[^?]*\.(m4[afsv]|mp[34]|mp4[av]|cmf[amtv]|fmp4|m2ts|ts|aac|e?ac3|ec3|web[am]|mk[av]|mov"
    r"|flv|og[agv]|opus|flac|ism[av])(\?|$)",
    re.IGNORECASE,
)
_MEMBER = r'[a-z*][a-z0-9_.*-]*(=("[^"]*"|\?[01]|[\w*:/.-]+))?(;[^,]*)?'
_DICTIONARY = re.compile(rf"{_MEMBER}([ \t]*,[ \t]*{_MEMBER})*", re.ASCII)


@dataclass(frozen=True, slots=True)
class Subject:
    """What a response is, beyond what its headers say."""

    status: int = 200
    """200 for any run of the object's bytes."""
    media: bool = False
    """Its name, or a manifest that lists it, says that it is video or sound."""
    live: bool = False
    preflight: bool = False


def named_like_media(url: str) -> bool:
    return bool(_MEDIA_NAME.match(url))


def _targeted(headers: Mapping[str, str]) -> dict[str, str] | None:
    """The directives of a valid `CDN-Cache-Control`, which replaces the other headers."""
    header = headers.get("cdn-cache-control")
    if not header or not _DICTIONARY.fullmatch(header) or re.search(r"age=(?![0-9])", header):
        return None
    return {name: value for name, value in parse_directives(header).items() if value != "?0"}


def directives_of(headers: Mapping[str, str]) -> dict[str, str]:
    """The directives of a response that bind this cache."""
    return _targeted(headers) or parse_directives(headers.get("cache-control", ""))


def stated_lifetime_s(headers: Mapping[str, str], now: float) -> float | None:
    directives = directives_of(headers)
    if "no-cache" in directives:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return parse_seconds(directives[name])
    if "expires" not in headers or _targeted(headers):
        return None
    return max(0, (parse_date(headers["expires"]) or 0) - (parse_date(headers.get("date")) or now))


def lifetime_s(headers: Mapping[str, str], subject: Subject, now: float) -> float:
    floor_s = HEURISTIC_MIN_CHANGING_S if subject.live else HEURISTIC_MIN_S
    if subject.preflight and "access-control-max-age" in headers:
        return min(parse_seconds(headers["access-control-max-age"]), HEURISTIC_MAX_S)
    if (stated_s := stated_lifetime_s(headers, now)) is not None:
        return stated_s
    if subject.preflight:
        return floor_s if subject.media else PREFLIGHT_S
    if subject.status != 200:
        # A live segment that is not there yet soon will be, however old the error page is.
        allowed = subject.status in _HEURISTIC_STATUSES or "public" in directives_of(headers)
        if subject.media or not allowed:
            return 0
    date = parse_date(headers.get("date")) or now
    unchanged_s = date - (parse_date(headers.get("last-modified")) or date)
    return min(max(unchanged_s / 10, floor_s if subject.media else 0), HEURISTIC_MAX_S)


def prohibition(headers: Mapping[str, str], request: Mapping[str, str], status: int) -> str:
    """Why a response must not be stored, or an empty string."""
    directives = directives_of(headers)
    if "must-understand" in directives:
        if status not in _UNDERSTOOD:
            return "status"
    elif "no-store" in directives:
        return "no_store"
    if "no-store" in parse_directives(request.get("cache-control", "")):
        return "no_store"
    if "private" in directives:
        return "private"
    if "set-cookie" in headers:
        return "set_cookie"
    if "*" in tokens(headers.get("vary", "")):
        return "vary"
    if "authorization" in request and SHARED_DESPITE_AUTHORIZATION.isdisjoint(directives):
        return "authorization"
    return "status" if status < 200 or status == 206 or status in _ABOUT_THE_REQUEST else ""


def doubt(
    headers: Mapping[str, str],
    request: Mapping[str, str],
    subject: Subject,
    manifest: bool,
    now: float,
) -> str:
    """Why a response that states no lifetime is better not stored, or an empty string."""
    fresh = lifetime_s(headers, subject, now) > 0
    if subject.status != 200 and not fresh:
        return "status"
    if subject.preflight or stated_lifetime_s(headers, now) is not None:
        return ""
    checkable = "etag" in headers or "last-modified" in headers
    # A page is often made for its cookie and says nothing of it. So may a generated playlist be.
    if "cookie" in request and (not checkable if manifest else not subject.media):
        return "cookie"
    return "" if fresh or checkable else "no_freshness"
