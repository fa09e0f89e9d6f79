"""HTTP's small vocabulary: requests, ranges, header lists and dates (RFC 9110)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote

Fields = list[tuple[str, str]]
"""Header lines in order. Text is Latin-1, so that every byte survives."""
Span = tuple[int, int]
"""Offsets into an object: the first byte, and one past the last."""

HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)
SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})

_RANGE = re.compile(r"bytes=[ \t]*([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18}|\*)", re.IGNORECASE)
_DIRECTIVE = re.compile(r'([^\s,=]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_TIME = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
_DATES = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) {_MONTH} (?P<year>\d{{4}}) {_TIME} GMT",
        rf"[a-z]{{3,6}}day, (?P<day>\d\d)-{_MONTH}-(?P<year>\d\d) {_TIME} GMT",
        rf"[a-z]{{3}} {_MONTH} (?P<day>[ \d]\d) {_TIME} (?P<year>\d{{4}})",
    )
]
_URL_PUNCTUATION = "!$%&'()*+,/:;=?@[]"
_QUERY_PUNCTUATION = _URL_PUNCTUATION + "|{}^`\\"
"""Browsers send these as they are, and a signature may cover them."""
_NEEDS_ESCAPE = re.compile(rf"[^A-Za-z0-9_.~{re.escape(_URL_PUNCTUATION)}-]")


@dataclass(slots=True)
class Request:
    """A parsed request."""

    method: str
    target: str
    headers: dict[str, str]
    """By lower-case name. Repeated lines are joined."""
    body: bytes
    keep_alive: bool
    chunked_ok: bool
    """The client speaks HTTP/1.1."""
    started: float


class HttpError(Exception):
    """A reply that the edge makes up itself."""

    def __init__(self, status: int, reason: str, extra: bytes = b"") -> None:
        super().__init__(reason)
        self.status = status
        self.extra = extra

    def encode(self, with_body: bool = True) -> bytes:
        body = f"{self}\n".encode()
        return b"%b%bContent-Type: text/plain; charset=utf-8\r\n%bContent-Length: %d\r\n\r\n%b" % (
            status_line(self.status),
            self.extra,
            b"Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n",
            len(body),
            body if with_body else b"",
        )


class ByteRange(NamedTuple):
    """One range of a `Range` header. With no `first`, `last` is the length of a suffix."""

    first: int | None
    last: int | None

    def within(self, size: int) -> Span | None:
        """The bytes that it selects of an object of that size, or None if there are none."""
        if self.first is None:
            start, stop = max(0, size - (self.last or 0)), size
        else:
            start, stop = self.first, size if self.last is None else min(size, self.last + 1)
        return (start, stop) if start < stop else None

    def header(self) -> str:
        return "bytes=" + "-".join("" if end is None else str(end) for end in self)


FROM_START = ByteRange(0, None)


def parse_range(header: str) -> ByteRange | None:
    """None for what a server may ignore: other units, several ranges and malformed ones."""
    if header == "bytes=0-":
        return FROM_START
    found = _RANGE.fullmatch(header)
    if not found or not (found[1] or found[2]):
        return None
    first, last = (int(end) if end else None for end in found.groups())
    if first is not None and last is not None and last < first:
        return None
    return ByteRange(first, last)


def parse_content_range(header: str) -> tuple[Span, int | None] | None:
    """The span that a 206 carries, and the object's size unless it is given as unknown."""
    if not (found := _CONTENT_RANGE.fullmatch(header)):
        return None
    first, last, size = int(found[1]), int(found[2]), None if found[3] == "*" else int(found[3])
    return ((first, last + 1), size) if first <= last and (size is None or last < size) else None


def parse_directives(header: str) -> dict[str, str]:
    """The directives of a `Cache-Control` header. The first of a name counts."""
    directives: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(header):
        directives.setdefault(name.lower(), quoted or bare)
    return directives


def parse_seconds(text: str) -> int:
    """A malformed count is 0, which errs toward asking the origin."""
    if not (text.isascii() and text.isdecimal()):
        return 0
    return min(int(text.lstrip("0")[:11] or 0), 2**31)


def parse_age(header: str) -> int:
    """The first of a list counts, and a malformed one is ignored."""
    return parse_seconds(header.partition(",")[0].partition(";")[0].strip())


def parse_date(text: str | None) -> float | None:
    """A date in one of HTTP's three forms. Anything else is None, however readable."""
    text = (text or "").strip()
    if not (found := next(filter(None, (form.fullmatch(text) for form in _DATES)), None)):
        return None
    year, month = int(found["year"]), _MONTHS.index(found["month"].lower()) + 1
    if len(found["year"]) == 2:
        latest = datetime.now(UTC).year + 50
        year = latest - (latest - year) % 100
    day, hour, minute, second = map(int, found.group("day", "hour", "minute", "second"))
    try:
        return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + second
    except ValueError:
        return None


def tokens(header: str) -> list[str]:
    return [token for part in header.lower().split(",") if (token := part.strip())]


def by_name(fields: Iterable[tuple[str, str]]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in fields:
        name = name.lower()
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return headers


def end_to_end(fields: Iterable[tuple[str, str]], connection: str, drop: frozenset[str]) -> Fields:
    """The lines that a proxy passes on, less `drop` and the edges' own."""
    dropped = HOP_BY_HOP | drop | set(tokens(connection))
    return [
        (name, value)
        for name, value in fields
        if (lower := name.lower()) not in dropped and not lower.startswith("hubcache-")
    ]


def encode_fields(fields: Iterable[tuple[str, str]]) -> bytes:
    return "".join(f"{name}: {value}\r\n" for name, value in fields).encode("latin-1")


def decode_fields(block: bytes) -> Fields:
    lines = (line.partition(": ") for line in block.decode("latin-1").split("\r\n")[:-1])
    return [(name, value) for name, _, value in lines]


@cache
def status_line(status: int) -> bytes:
    phrase = next((known.phrase for known in HTTPStatus if known == status), "")
    return f"HTTP/1.1 {status} {phrase}\r\n".encode()


def escape_url(url: str, encoding: str = "utf-8") -> str:
    """Percent-encode what a URL may not hold, as players do, and leave the rest as it is."""
    if not _NEEDS_ESCAPE.search(url):
        return url
    path, mark, query = url.partition("?")
    path = quote(path, _URL_PUNCTUATION, encoding, "replace")
    return path + mark + quote(query, _QUERY_PUNCTUATION, encoding, "replace")
