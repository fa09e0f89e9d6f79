"""How quickly a file past each limit is refused, and how each reader scales.

    python benchmarks/files.py

A refusal runs in a fresh process, and must take under 5 s and 500 MB with its start-up. For
scaling, ten times the usual input must take at most twelve times as long. Times are CPU seconds,
the better of two. The exit status is 1 where a target is missed.
"""

import bz2
import gzip
import json
import lzma
import re
import struct
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import zstandard
from _network_files import NETWORK_READERS, NETWORK_REFUSALS

from hubcache import InputError
from hubcache._text import read_text
from hubcache.emulation.radio.logs import read_throughput
from hubcache.evaluation.traces.reader import Trace

Read = Callable[[Path], object]
Write = Callable[[Path, int], object]

PACKERS = {
    "gzip": gzip.compress,
    "zstd": zstandard.compress,
    "xz": partial(lzma.compress, preset=1),
    "bzip2": bz2.compress,
}
COLUMNS = ("time", "video", "size")


def read_trace(path: Path) -> None:
    deque(Trace(path, ("hub", "r1", "r2")), 0)


def gigabyte(path: Path, pack: Callable[[bytes], bytes], unit: bytes) -> None:
    path.write_bytes(pack(unit * (10**6 // len(unit))) * 1000)


def swollen_workbook(path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", b" " * 10**8)


def swollen_parquet(path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({"video": pa.repeat("a" * 10**5, 1000)})
    pq.write_table(table, path, compression="zstd", use_dictionary=False)


def repeating_parquet(path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    videos = pa.DictionaryArray.from_arrays([0] * 1000, ["a" * 10**6])
    pq.write_table(pa.table({"video": videos}), path, store_schema=False)


_lightly = partial(gzip.compress, compresslevel=1)  # so that the limit on expansion is not met
REFUSALS: dict[str, tuple[Callable[[Path], object], Read]] = {
    "a line of 1 GB": (partial(gigabyte, pack=_lightly, unit=b"a"), read_trace),
    "a document of 1 GB": (partial(gigabyte, pack=_lightly, unit=b"a"), read_text),
    **{
        f"1 GB of rows in {name}": (partial(gigabyte, pack=pack, unit=b"a\n"), read_trace)
        for name, pack in PACKERS.items()
    },
    "a workbook that expands": (swollen_workbook, read_trace),
    "Parquet that expands": (swollen_parquet, read_trace),
    "Parquet that repeats": (repeating_parquet, read_trace),
    **NETWORK_REFUSALS,
}


def requests(count: int) -> Iterator[tuple[int, int, int]]:
    return ((1_740_000_000 + n, n * n % 9973, 1000 + n % 777) for n in range(count))


def text(head: str, line: str, pack: Callable[[bytes], bytes] = bytes) -> Write:
    def write(path: Path, count: int) -> None:
        lines = (line.format(*row) + "\n" for row in requests(count))
        path.write_bytes(pack((head + "".join(lines)).encode()))

    return write


def oracle_general(path: Path, count: int) -> None:
    path.write_bytes(b"".join(struct.pack("<IQIq", *row, -1) for row in requests(count)))


def parquet(path: Path, count: int) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = zip(*requests(count), strict=True)
    pq.write_table(pa.table(dict(zip(COLUMNS, columns, strict=True))), path)


def workbook(path: Path, count: int) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (COLUMNS, *requests(count)):
        sheet.append(row)
    book.save(path)


_CSV = ("time,video,size\n", "{},{},{}")
_NGINX = '192.0.2.1 - - [01/Mar/2025:10:00:00 +0000] "GET /{1} HTTP/1.1" 200 {2}'
_W3C = "#Fields: date time cs-uri-stem sc-bytes sc-status\n"
READERS: dict[str, tuple[Write, Read, int]] = {
    "CSV": (text(*_CSV), read_trace, 50_000),
    **{f"CSV in {name}": (text(*_CSV, pack), read_trace, 20_000) for name, pack in PACKERS.items()},
    "nginx": (text("", _NGINX), read_trace, 10_000),
    "Squid": (text("", "{0}.0 1 ::1 TCP_MISS/200 {2} GET /{1} -"), read_trace, 10_000),
    "W3C": (text(_W3C, "2025-03-01\t10:00:00\t/{1}\t{2}\t200"), read_trace, 5_000),
    "JSON lines": (text("", '{{"ts":{},"request":{{"uri":"/{}"}},"size":{}}}'), read_trace, 10_000),
    "oracleGeneral": (oracle_general, read_trace, 50_000),
    "Parquet": (parquet, read_trace, 50_000),
    ".xlsx": (workbook, read_trace, 2_000),
    "radio log": (text("time_s,rate_mbps\n", "{},{}"), read_throughput, 3_000),
    **NETWORK_READERS,
}


def refuse(name: str, path: Path) -> None:
    try:
        REFUSALS[name][1](path)
    except InputError as error:
        # Unlike getrusage, this does not count what the parent held.
        peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        cause = str(error).removeprefix(f"{path}: ")
        print(json.dumps([time.process_time(), int(peak_kb) * 1024 / 1e6, cause]))
    else:
        sys.exit(f"{name} was not refused")


def seconds(read: Read, path: Path, repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        read(path)
    return (time.process_time() - start) / repeats


def main(directory: Path) -> bool:
    met = True
    print(f"{'refusal of':28}{'s':>6}{'MB':>6}  message")
    for name, (write_one, _) in REFUSALS.items():
        write_one(path := directory / "file")
        command = [sys.executable, __file__, name, str(path)]
        taken_s, peak_mb, cause = json.loads(subprocess.check_output(command))
        met &= taken_s < 5 and peak_mb < 500
        print(f"{name:28}{taken_s:6.1f}{peak_mb:6.0f}  {cause:.60}", flush=True)
    print(f"\n{'reader':28}{'usual':>8}{'s':>7}{'10x, s':>8}{'ratio':>7}{'a second':>11}")
    for name, (write, read, count) in READERS.items():
        write(small := directory / "small", count)
        write(large := directory / "large", 10 * count)
        # One short read would more often miss a disturbance than a long one does.
        pairs = [(seconds(read, small, 5), seconds(read, large)) for _ in range(2)]
        small_s, large_s = map(min, zip(*pairs, strict=True))
        met &= large_s <= 12 * small_s
        figures = f"{small_s:7.2f}{large_s:8.2f}{large_s / small_s:7.1f}"
        print(f"{name:28}{count:8,}{figures}{10 * count / large_s:11,.0f}", flush=True)
    return met


if __name__ == "__main__":
    if len(sys.argv) == 3:
        refuse(sys.argv[1], Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(0 if main(Path(scratch)) else "A target was missed.")
