"""Access logs of nginx (combined or common format) and Squid (native format)."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from hubcache._cells import Dates
from hubcache._records import read_blocks
from hubcache.evaluation.traces.rows import Findings, Rows

_PATTERNS = {
    "nginx": re.compile(
        r"\s*(?:\S+ )??(?P<client>\S+) \S+ \S+ \[(?P<time>[^\]]+)\] "
        r'"(?:(?P<method>[A-Z]+) (?P<url>\S+)(?: HTTP/[\d.]+)?|[^"]*)" '
        r"(?P<status>\d{3}) (?P<size>\d{1,18}|-)(?:\s|$)",
        re.ASCII,
    ),
    "squid": re.compile(
        r"\s*(?P<time>\d{1,12}\.\d+)\s+-?\d+\s+(?P<client>\S+)\s+\w+/(?P<status>\d{1,3})\s+"
        r"(?P<size>\d{1,18})\s+(?P<method>\S+)\s+(?P<url>\S+)\s",
        re.ASCII,
    ),
}


def log_format(head: Sequence[str]) -> str | None:
    """The kind of log that these first lines come from, if any."""
    lines = [line for line in head if line.strip()]
    for name, pattern in _PATTERNS.items():
        if 4 * sum(1 for line in lines if pattern.match(line)) >= len(lines):
            return name
    return None


class LogParser:
    """Reads a log's lines as requests."""

    places: str | None = "client"
    origin_s = 0.0

    def __init__(
        self, path: Path, format: str, encoding: str | None, ignore_query: Collection[str]
    ) -> None:
        self.format = format
        self.assumptions: list[str] = []
        self.layout = f"an access log of {format}, with each URL as a video and sizes in bytes"
        self.columns: dict[str, str] = {}
        self._path = path
        self._encoding = encoding
        self._ignore_query = frozenset(ignore_query)

    def parse(self, findings: Findings) -> Iterator[Rows]:
        pattern = _PATTERNS[self.format]
        # A busy log repeats each second's stamp many times.
        seconds = float if self.format == "squid" else lru_cache(64)(Dates())
        for block in read_blocks(self._path, self._encoding, "backslashreplace"):
            rows = []
            for line, text in block.lines():
                found = pattern.match(text)
                if found is None:
                    if text.strip():
                        findings.add("damaged", line, f"{text!r:.60} is not in the log's format")
                    continue
                method, status, size = found.group("method", "status", "size")
                if not is_delivery(method, status, size):
                    findings.add("skipped", line, f"{method or 'no method'}, status {status}")
                    continue
                try:
                    time_s = seconds(found["time"])
                except ValueError as error:
                    findings.add("damaged", line, str(error))
                    continue
                video = video_of(found["url"], self._ignore_query)
                rows.append((line, time_s, found["client"], video, float(size)))
            yield Rows.of(rows)


def is_delivery(method: str | None, status: str, size: str) -> bool:
    """Whether a logged request is a successful GET with a body."""
    return method == "GET" and status in ("200", "206") and bool(size.strip("-0"))


def video_of(url: str, ignore_query: Collection[str]) -> str:
    if not ignore_query or "?" not in url:
        return url
    path, _, query = url.partition("?")
    kept = [p for p in query.split("&") if p.partition("=")[0] not in ignore_query]
    return f"{path}?{'&'.join(kept)}" if kept else path
