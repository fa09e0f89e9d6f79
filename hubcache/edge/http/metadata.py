"""What is known of a response besides its body, and what a shared cache may do with it.

The rules are those of RFC 9111, and of RFC 9110 for validators and preconditions.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from email.utils import formatdate
from typing import Literal

from hubcache.edge.http.protocol import (
    Fields,
    by_name,
    decode_fields,
    encode_fields,
    end_to_end,
    parse_date,
    parse_directives,
    parse_seconds,
    tokens,
)

Kind = Literal["segment", "manifest", "object"]
"""A segment that a manifest lists, a manifest, or anything else."""

# Where the origin states no lifetime, it is a tenth of the object's age, within these bounds.
HEURISTIC_MAX_S = 86_400.0
HEURISTIC_MIN_S = 300.0
HEURISTIC_MIN_CHANGING_S = 10.0
"""For manifests and live segments, whose names a restarted stream uses again."""

_PER_REPLY = frozenset({"age", "content-length", "content-range"})
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate", "no-cache", "s-maxage"})
_SHARED_DESPITE_AUTHORIZATION = frozenset({"public", "s-maxage", "must-revalidate"})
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

    def directives(self) -> dict[str, str]:
        return parse_directives(by_name(decode_fields(self.block)).get("cache-control", ""))

    def selected_by(self, headers: Mapping[str, str]) -> bool:
        if not self.public and "authorization" in headers:
            return False
        return not self.vary or all(headers.get(name) == value for name, value in self.vary)

    def fresh_for(self, headers: Mapping[str, str], now: float) -> bool:
        """Whether it may answer a request without the origin's say."""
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
        if "stale-if-error" in directives:
            return now < self.expires + parse_seconds(directives["stale-if-error"])
        return now < self.expires or not _NEVER_STALE & directives.keys()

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
        elif self._modified_since(headers.get("if-unmodified-since")):
            return 412
        if (held := headers.get("if-none-match")) is not None:
            tags = {tag.removeprefix("W/") for tag in _ENTITY_TAG.findall(held)}
            matched = held == "*" or (self.etag and self.etag.removeprefix("W/") in tags)
            return 304 if matched else None
        return 304 if self._modified_since(headers.get("if-modified-since")) is False else None

    def range_applies(self, headers: Mapping[str, str]) -> bool:
        condition = headers.get("if-range")
        if condition is None or condition == self.validator:
            return True
        return condition == self.modified and _date_is_strong(by_name(decode_fields(self.block)))

    def _modified_since(self, text: str | None) -> bool | None:
        if text is None or (since := parse_date(text)) is None:
            return None
        modified = parse_date(self.modified)
        return None if modified is None else modified > since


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
    live: bool = False,
) -> Metadata:
    """The metadata of a response with these header lines, to a request with those headers."""
    headers = by_name(fields)
    kept = end_to_end(fields, headers.get("connection", ""), _PER_REPLY)
    if "date" not in headers:
        kept.append(("Date", formatdate(receipt.received_at, usegmt=True)))
    directives = parse_directives(headers.get("cache-control", ""))
    # Every upstream request asks for the identity encoding, so that header selects nothing.
    vary = sorted(set(tokens(headers.get("vary", ""))) - {"accept-encoding"})
    public = bool(_SHARED_DESPITE_AUTHORIZATION & directives.keys())
    storable = (
        receipt.complete
        and not {"no-store", "private"} & directives.keys()
        and "no-store" not in parse_directives(request.get("cache-control", ""))
        and "set-cookie" not in headers
        and "*" not in vary
        and (public or "authorization" not in request)
    )
    if receipt.freshness:
        age_s, lifetime_s = receipt.freshness
        generated_at = receipt.received_at - age_s
    else:
        # A date is cut to whole seconds, so it is taken at the end of its second.
        dated = (parse_date(headers.get("date")) or math.inf) + 1
        generated_at = min(dated, receipt.asked_at - parse_seconds(headers.get("age", "")))
        changing = live or kind == "manifest"
        lifetime_s = _lifetime_s(headers, directives, receipt.received_at, changing)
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
        vary=tuple((name, request.get(name)) for name in vary),
        storable=storable,
        public=public,
        kind=kind,
    )


def revalidated(
    old: Metadata, fields: Fields, request: Mapping[str, str], receipt: Receipt, live: bool
) -> Metadata:
    """`old`, updated by the header lines of a 304."""
    fields = [line for line in fields if line[0].lower() != "content-encoding"]
    replaced = {name.lower() for name, _ in fields} | {"date"}
    kept = [line for line in decode_fields(old.block) if line[0].lower() not in replaced]
    new = describe(kept + fields, request, receipt, old.size, old.kind, live)
    # The bytes are the ones fetched before, and time passing does not make their date stronger.
    new = replace(new, validator=old.validator)
    return new if old.refresh_s is None else limit_lifetime(new, old.refresh_s, receipt)


def limit_lifetime(metadata: Metadata, refresh_s: float, receipt: Receipt) -> Metadata:
    """Keep a live manifest from outliving `refresh_s`, here and in the player's own cache."""
    metadata = replace(metadata, refresh_s=refresh_s)
    if receipt.freshness or metadata.expires <= receipt.asked_at + refresh_s:
        return metadata
    directives = metadata.directives()
    control = [f"max-age={math.floor(refresh_s)}"]
    control += [n for n, value in directives.items() if not value and n != "immutable"]
    if "private" in directives and "private" not in control:
        control.append("private")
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


def _lifetime_s(
    headers: Mapping[str, str], directives: Mapping[str, str], now: float, changing: bool
) -> float:
    if "no-cache" in directives:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return parse_seconds(directives[name])
    date = parse_date(headers.get("date")) or now
    if "expires" in headers:
        return max(0, (parse_date(headers["expires"]) or 0) - date)
    unchanged_s = date - (parse_date(headers.get("last-modified")) or date)
    least_s = HEURISTIC_MIN_CHANGING_S if changing else HEURISTIC_MIN_S
    return min(max(unchanged_s / 10, least_s), HEURISTIC_MAX_S)


def _date_is_strong(headers: Mapping[str, str]) -> bool:
    """An object may change twice in the second that it was served in, and keep its date."""
    modified, date = parse_date(headers.get("last-modified")), parse_date(headers.get("date"))
    return modified is not None and date is not None and date - modified >= 1
