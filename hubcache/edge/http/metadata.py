"""What is known of a response besides its body, and what a shared cache may do with it.

The rules are those of RFC 9111, of RFC 5861 for stale copies, and of RFC 9110 for validators and
preconditions.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from email.utils import formatdate
from typing import Literal

from hubcache.edge.http import storing
from hubcache.edge.http.origins import CMCD_HEADERS
from hubcache.edge.http.protocol import (
    ByteRange,
    Fields,
    by_name,
    decode_fields,
    encode_fields,
    end_to_end,
    parse_age,
    parse_date,
    parse_directives,
    parse_seconds,
    tokens,
)
from hubcache.edge.http.storing import Subject

Kind = Literal["segment", "manifest", "object"]
"""A segment that a manifest lists, a manifest, or anything else."""

ANY_PAGE = "*"

_PER_REPLY = frozenset({"age", "content-length"})
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage"})
# Every stored body is in the identity encoding, and a player's report of its state selects nothing.
_NOT_SELECTING = CMCD_HEADERS | {"accept-encoding"}
_OF_THE_STORED_BYTES = frozenset(
    {"content-encoding", "content-md5", "content-digest", "content-range"}
)
_CORS = ("access-control-", "timing-allow-origin")
_OBJECT = Subject()
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')


@dataclass(frozen=True, slots=True)
class Metadata:
    """A response's headers and freshness, as they are stored with its body."""

    block: bytes
    """The end-to-end header lines, ready to send."""
    size: int | None
    """Of the whole object. None until the end of a body of unstated length."""
    etag: str | None
    modified: str | None
    validator: str | None
    """A strong validator, under which parts of the object may be put together."""
    generated_at: float
    """The wall-clock time at which its age was 0."""
    expires: float
    vary: tuple[tuple[str, str | None], ...]
    """The request headers that selected it."""
    storable: bool
    public: bool
    """It may answer a request that carries `Authorization`."""
    kind: Kind = "object"
    refresh_s: float | None = None
    """The longest that it may be used, if it is a live manifest."""
    media: bool = False
    """Video, sound or a manifest."""
    page: str | None = None
    """The `Origin` that its CORS headers answer, or ANY_PAGE."""
    refusal: str = ""
    """Why it is not storable."""
    growing: bool = False
    """The object may have grown past `size` since, as a live stream in one file does."""
    open_ended: bool = False
    """The origin gave no size, so `size` is only where these bytes end."""
    tokenless: bool = False
    """A manifest fetched with no token. With one, the origin might have put it in each link."""
    stray_range: bool = False
    """It came as a 200 with a `Content-Range`, which a 206 made from it must leave out."""

    def headers(self) -> dict[str, str]:
        return by_name(decode_fields(self.block))

    def directives(self) -> dict[str, str]:
        return storing.directives_of(self.headers())

    def refused(self, cause: str) -> "Metadata":
        return replace(self, storable=False, refusal=self.refusal or cause)

    def selected_by(self, headers: Mapping[str, str]) -> bool:
        if not self.public and "authorization" in headers:
            return False
        return not self.vary or all(
            headers.get(name) == value or _selector(name, headers) == value
            for name, value in self.vary
        )

    def suits_page(self, headers: Mapping[str, str]) -> bool:
        """Whether its CORS headers are those that the origin would send to this request."""
        return "origin" not in headers or self.page in (ANY_PAGE, headers["origin"])

    def for_page(self, page: str | None, cors: Fields) -> "Metadata":
        """With the CORS headers that the origin gives to another page."""
        lines = [line for line in decode_fields(self.block) if not _is_cors(line[0])] + cors
        if cors and "origin" not in tokens(self.headers().get("vary", "")):
            lines.append(("Vary", "Origin"))
        return replace(self, block=encode_fields(lines), page=None if page == ANY_PAGE else page)

    def fresh_for(self, headers: Mapping[str, str], now: float) -> bool:
        """Whether it may answer a request just as it is stored. Every hit comes through here."""
        if "origin" in headers and self.page != headers["origin"] and self.page != ANY_PAGE:
            return False
        if self.growing or self.tokenless:
            return False
        if "cache-control" in headers or "pragma" in headers:
            return self.current_for(headers, now)
        return now < self.expires

    def size_settles(self, wanted: ByteRange | None) -> bool:
        """Whether its size can be trusted to say which bytes a request gets. Only the origin
        knows that there is nothing past the end."""
        if self.size is None or not (wanted or self.growing):
            return True
        if not wanted or (self.growing and (wanted.first is None or wanted.last is None)):
            return False
        last = wanted.last if self.growing else wanted.first
        return (last or 0) < self.size

    def current_for(self, headers: Mapping[str, str], now: float) -> bool:
        """Whether its body may answer a request without the origin's say."""
        if "cache-control" not in headers:
            return now < self.expires and "no-cache" not in headers.get("pragma", "")
        asked = parse_directives(headers["cache-control"])
        if "no-cache" in asked:
            return False
        if "max-age" in asked and now - self.generated_at > parse_seconds(asked["max-age"]):
            return False
        slack_s = -float(parse_seconds(asked.get("min-fresh", "")))
        if "max-stale" in asked and not _NEVER_STALE & self.directives().keys():
            slack_s += parse_seconds(asked["max-stale"]) if asked["max-stale"] else math.inf
        return now < self.expires + slack_s

    def usable_on_error(self, now: float) -> bool:
        """Whether it may be served while the origin is down."""
        directives = self.directives()
        if _NEVER_STALE & directives.keys():
            return now < self.expires
        if "stale-if-error" in directives:
            return now < self.expires + parse_seconds(directives["stale-if-error"])
        return True

    def usable_while_revalidating(self, now: float) -> bool:
        directives = self.directives()
        window_s = parse_seconds(directives.get("stale-while-revalidate", ""))
        forbidden = self.refresh_s is not None or _NEVER_STALE & directives.keys()
        return not forbidden and now < self.expires + window_s

    def serves_waiters(self) -> bool:
        """Whether it may answer those who waited for it. A live playlist often comes expired."""
        if self.expires > self.generated_at:
            return True
        return self.media and not _NEVER_STALE & self.directives().keys()

    def same_version(self, other: "Metadata") -> bool:
        return bool(self.validator) and (self.validator, self.size) == (other.validator, other.size)

    def conditions(self) -> dict[str, str]:
        """The request headers that ask whether it is still current."""
        if self.etag:
            return {"if-none-match": self.etag}
        return {"if-modified-since": self.modified} if self.modified else {}

    def precondition_status(self, headers: Mapping[str, str]) -> int | None:
        """304 or 412 where a request's conditions call for it."""
        if (wanted := headers.get("if-match")) is not None:
            if wanted != "*" and self.validator not in _ENTITY_TAG.findall(wanted):
                return 412
        elif "if-unmodified-since" in headers:
            until, modified = parse_date(headers["if-unmodified-since"]), parse_date(self.modified)
            if until is not None and modified is not None and modified > until:
                return 412
        if (held := headers.get("if-none-match")) is not None:
            tags = {tag.removeprefix("W/") for tag in _ENTITY_TAG.findall(held)}
            matched = held == "*" or (self.etag and self.etag.removeprefix("W/") in tags)
            return 304 if matched else None
        if "if-modified-since" not in headers:
            return None
        if (since := parse_date(headers["if-modified-since"])) is None:
            return None
        modified = parse_date(self.modified or self.headers().get("date"))
        return 304 if modified is not None and modified <= since else None

    def range_applies(self, headers: Mapping[str, str]) -> bool:
        condition = headers.get("if-range")
        if condition is None or condition == self.validator:
            return True
        return condition == self.modified and _date_is_strong(self.headers())


@dataclass(frozen=True, slots=True)
class Receipt:
    """How a response arrived."""

    asked_at: float
    received_at: float
    complete: bool
    """Its end can be told from a broken connection, and no edge on the way ruled out storing it."""
    freshness: tuple[float, float] | None = None
    """Its age and lifetime in seconds, as worked out by the edge that sent it."""


def describe(
    fields: Fields,
    request: Mapping[str, str],
    receipt: Receipt,
    size: int | None,
    kind: Kind,
    subject: Subject = _OBJECT,
) -> Metadata:
    """The metadata of a response with these header lines, to a request with those headers."""
    headers = by_name(fields)
    kept = end_to_end(fields, headers.get("connection", ""), _PER_REPLY)
    if "date" not in headers:
        kept.append(("Date", formatdate(receipt.received_at, usegmt=True)))
    manifest = kind == "manifest"
    typed = headers.get("content-type", "").lower().startswith(("video/", "audio/"))
    media = subject.media or typed or kind != "object"
    subject = replace(subject, media=media, live=subject.live or manifest)
    vary = set(tokens(headers.get("vary", ""))) - _NOT_SELECTING
    open_to_all = headers.get("access-control-allow-origin") == "*" and "origin" not in vary
    page = request.get("origin")
    if media and not manifest and (page is None or "access-control-allow-origin" in headers):
        vary.discard("origin")  # one copy of the bytes serves every page, with its own CORS headers
    refusal = storing.prohibition(headers, request, subject.status)
    if not refusal and not receipt.freshness:
        refusal = storing.doubt(headers, request, subject, manifest, receipt.received_at)
    refusal = refusal or ("" if receipt.complete else "unframed")
    if receipt.freshness:
        age_s, lifetime_s = receipt.freshness
        generated_at = receipt.received_at - age_s
    else:
        # A date is cut to whole seconds, so it is taken at the end of its second.
        dated = (parse_date(headers.get("date")) or math.inf) + 1
        generated_at = min(dated, receipt.asked_at - parse_age(headers.get("age", "")))
        lifetime_s = storing.lifetime_s(headers, subject, receipt.received_at)
    etag, modified = headers.get("etag"), headers.get("last-modified")
    if etag:
        validator = None if etag.startswith("W/") else etag
    else:
        validator = modified if _date_is_strong(headers) else None
    return Metadata(
        block=encode_fields(kept),
        size=size,
        etag=etag,
        modified=modified,
        validator=validator,
        generated_at=generated_at,
        expires=generated_at + lifetime_s,
        vary=tuple((name, _selector(name, request)) for name in sorted(vary)),
        storable=not refusal,
        public=bool(storing.SHARED_DESPITE_AUTHORIZATION & storing.directives_of(headers).keys()),
        kind=kind,
        media=media,
        page=ANY_PAGE if open_to_all else None if page == ANY_PAGE else page,
        refusal=refusal,
        stray_range="content-range" in headers,
    )


def revalidated(
    old: Metadata, fields: Fields, request: Mapping[str, str], receipt: Receipt, subject: Subject
) -> Metadata:
    """`old`, updated by the header lines of a 304."""
    fields = [line for line in fields if line[0].lower() not in _OF_THE_STORED_BYTES]
    replaced = {name.lower() for name, _ in fields} | {"date"}
    kept = [line for line in decode_fields(old.block) if line[0].lower() not in replaced]
    if answers_page := "access-control-allow-origin" in replaced:
        kept = [line for line in kept if not _is_cors(line[0])]
    new = describe(kept + fields, request, receipt, old.size, old.kind, subject)
    # The bytes are the ones fetched before, and time passing does not make their date stronger.
    # Many servers leave CORS headers out of a 304, so their absence says nothing.
    new = replace(new, validator=old.validator, page=new.page if answers_page else old.page)
    new = replace(new, growing=old.growing, open_ended=old.open_ended, tokenless=old.tokenless)
    return new if old.refresh_s is None else limit_lifetime(new, old.refresh_s, receipt)


def limit_lifetime(metadata: Metadata, refresh_s: float, receipt: Receipt) -> Metadata:
    """Keep a live manifest from outliving `refresh_s`, here and in the player's own cache."""
    metadata = replace(metadata, refresh_s=refresh_s)
    if receipt.freshness or metadata.expires <= receipt.asked_at + refresh_s:
        return metadata
    directives = parse_directives(metadata.headers().get("cache-control", ""))
    control = [f"max-age={math.floor(refresh_s)}"]
    control += [
        name if not value else f"{name}={value}" if value.isalnum() else f'{name}="{value}"'
        for name, value in directives.items()
        if name not in ("max-age", "s-maxage", "immutable", "stale-while-revalidate")
    ]
    if "s-maxage" in directives:
        control.append(f"s-maxage={math.floor(refresh_s)}")
    fields = decode_fields(metadata.block)
    fields = [line for line in fields if line[0].lower() not in ("cache-control", "expires")]
    return replace(
        metadata,
        block=encode_fields([*fields, ("Cache-Control", ", ".join(control))]),
        generated_at=receipt.asked_at,
        expires=receipt.asked_at + refresh_s,
    )


def cors_lines(fields: Fields) -> Fields:
    return [line for line in fields if _is_cors(line[0])]


def _is_cors(name: str) -> bool:
    return name.lower().startswith(_CORS)


def _selector(name: str, request: Mapping[str, str]) -> str | None:
    """A request header's value, without the differences that mean nothing."""
    value = request.get(name)
    if value is None or '"' in value:
        return value
    if name == "accept-language":
        return ",".join(sorted(tokens(value.replace(" ", ""))))
    return ",".join(part.strip() for part in value.split(","))


def _date_is_strong(headers: Mapping[str, str]) -> bool:
    """An object may change twice in the second that it was served in, and keep its date."""
    modified, date = parse_date(headers.get("last-modified")), parse_date(headers.get("date"))
    return modified is not None and date is not None and date - modified >= 1
