"""Traces in libCacheSim's binary oracleGeneral format."""

from collections.abc import Iterator
from pathlib import Path

from hubcache._bytes import open_bytes
from hubcache._errors import InputError
from hubcache._text import ORACLE_RECORD
from hubcache.evaluation.traces.rows import Findings, Rows

_BLOCK_BYTES = 4096 * ORACLE_RECORD.size


class OracleParser:
    """Reads fixed records as requests. Like libCacheSim, it leaves out those of size 0."""

    format = "oracleGeneral"
    places: str | None = None
    origin_s = 0.0

    def __init__(self, path: Path) -> None:
        self.assumptions: list[str] = []
        self.layout = "libCacheSim's oracleGeneral: time in seconds, video, size in bytes"
        self.columns: dict[str, str] = {}
        self._path = path

    def parse(self, findings: Findings) -> Iterator[Rows]:
        first = 1
        with open_bytes(self._path) as (_, stream):
            while data := stream.read(_BLOCK_BYTES):
                count, left = divmod(len(data), ORACLE_RECORD.size)
                if left:
                    raise InputError(
                        f"{self._path}: record {first + count:,} has {left} of its "
                        f"{ORACLE_RECORD.size} bytes, so the file is cut short or not oracleGeneral"
                    )
                lines = range(first, first + count)
                first += count
                times, videos, sizes, _ = zip(*ORACLE_RECORD.iter_unpack(data), strict=True)
                rows = Rows(
                    lines, [*map(float, times)], None, [*map(str, videos)], [*map(float, sizes)]
                )
                if 0 in sizes:
                    for line, size in zip(lines, sizes, strict=True):
                        if not size:
                            findings.add("skipped", line, "size 0")
                    rows.keep(list(map(bool, sizes)))
                yield rows
