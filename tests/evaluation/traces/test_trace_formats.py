"""Each format and each way to write columns and units gives the right requests, or a refusal."""

import csv
import json
import struct
import sys
from datetime import UTC, datetime, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from hubcache import InputError
from hubcache.cli._commands import trace_generate
from hubcache.cli._main import _build
from hubcache.evaluation.traces.reader import Trace, TraceFormat

START = datetime(2025, 3, 1, 23, 59, 30)
EXPECTED = [(0, "/a", 1000), (90, "/b", 2000)]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("formats") / "trace"


def read(path, content=None, **how):
    """Each request without its site, and the summary."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    reading = Trace(path, ("hub", "r1"), TraceFormat(**how), ignore_query=("token",)).read()
    return [(time, video, size) for time, _, video, size in reading], reading.summary()


def two(header, first, second):
    return f"{header},video,size\n{first},/a,1000\n{second},/b,2000\n"


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_every_shared_case_gives_its_right_value(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data / "inputs")
    cases = json.loads((shared_data / "inputs" / "cases.json").read_text())
    cases = [case for case in cases if case["run"].startswith("replay ")]
    assert len(cases) >= 10
    app = _build()
    for case in cases:
        done = CliRunner().invoke(app, case["run"].split(), catch_exceptions=False)
        result = json.loads(done.stdout)
        found = result["runs"]["lru"] | result["trace"]
        assert {key: found[key] for key in case["right"]} == case["right"], case["run"]
        assert "Read as " in done.stderr


CLOUDFRONT = """\
#Version: 1.0
#Fields: date time x-edge-location sc-bytes c-ip cs-method cs-uri-stem sc-status cs-uri-query time-taken
2025-03-01\t23:59:30\tLHR3\t1000\t192.0.2.1\tGET\t/a\t200\ttoken=1\t0.001
2025-03-01\t23:59:31\tLHR3\t300\t192.0.2.1\tGET\t/c\t404\t-\t0.001
#Fields: time date cs-uri-stem c-ip cs-method sc-status cs(User-Agent) sc-bytes
00:01:00 2025-03-02 /b 192.0.2.2 GET 206 "A player" 2000
"""  # noqa: E501
CADDY = """\
{"ts":1740873570.5,"request":{"client_ip":"::1","method":"GET","uri":"/a"},"size":1000,"status":200}
{"ts":1740873571.5,"level":"info","msg":"reloaded"}
{"ts":1740873660.5,"request":{"client_ip":"::1","method":"GET","uri":"/b"},"size":2000,"status":200}
"""
CLOUDFLARE = "".join(
    json.dumps({"EdgeStartTimestamp": ns, "ClientRequestURI": url, "EdgeResponseBytes": size})
    + "\n"
    for ns, url, size in ((1740873570 * 10**9, "/a", 1000), (1740873660 * 10**9, "/b", 2000))
)
NGINX_JSON = "".join(
    json.dumps({"msec": at, "request_time": "0.02", "request": line, "body_bytes_sent": size})
    + "\n"
    for at, line, size in (
        ("1740873570.000", "GET /a HTTP/1.1", "1000"),
        ("1740873571.000", "POST /log HTTP/1.1", "2"),
        ("1740873660.000", "GET /b HTTP/1.1", "2000"),
    )
)


@pytest.mark.parametrize(
    "content",
    [
        *(CLOUDFRONT, CADDY, CLOUDFLARE, NGINX_JSON),
        '[{"t":0,"a":{"url":"/a"},"bytes":1000},\n{"t":90,"a":{"url":"/b"},"bytes":2000}]',
        two("Time (minutes)", 1, 2.5),
        two("time [µs]", 0, 90_000_000),
        two("Elapsed (ms)", 0, 90_000),
        two("timestamp_ns", 0, 9e10),
        two("time", "0 min", "1.5 min"),
        two("time", "1.74087357E+12", "1740873660000.0"),
        two("time", 20250301235930, 20250302000100),
        two("time", "20250301T235930Z", "20250302T010100+0100"),
        two("time", 20250301235930250, 20250302000100250),
        two("date,time", "20250301,235930", "20250302,000100"),
        two("Day,Clock", "2025-03-01,23:59:30", "2025-03-02,00:01:00"),
        two("time", "23:59:30", "00:01:00"),
        two("time (mm:ss)", "00:30", "02:00"),
        two("request_time", 0, 90),
        two("when,request_time", "0,0.3", "90,0.1"),
        two("Minutes since start", 0, 1.5),
        two("time", "23:59:30Z", "00:01:00Z"),
        two("time", "Sat Mar  1 23:59:30 2025", '"Sun, 02 Mar 2025 01:01:00 +0100"'),
        two("started_at,request_time", "1740873570,0.1", "1740873660,0.2"),
        two("time,logged", "0,2025-03-01 10:00:00", "90,2025-03-01 10:01:30"),
        two("# columns: time", 0, 90),
        two("#,time", "1,0", "2,90"),
        "time,video,Size (kilobytes)\n0,/a,1\n90,/b,2\n",
        "time,video,file_size_bits\n0,/a,8000\n90,/b,16000\n",
        "time,video,size\nms,,kB\n0,/a,1\n90000,/b,2\n",
        "% time video size\n0 /a 1000\n90 /b 2000\n",
        "#\ttime\tvideo\tsize\n0\t/a\t1000\n90\t/b\t2000\n",
        "// Format: time video size\n0 /a 1000\n90 /b 2000\n",
        "time (min) video size (kB)\n0 /a 1\n1.5 /b 2\n",
        "| time | video | size |\n|---|---|---|\n| 0 | /a | 1000 |\n| 90 | /b | 2000 |\n",
        "#separator \\x09\n#fields\tts\turi\tsize\n#types\ttime\n0\t/a\t1000\n90\t/b\t2000\n",
    ],
    ids=lambda content: content[:30],
)
def test_the_same_two_requests(path, content):
    requests, summary = read(path, content)
    assert (requests, summary["damaged"]) == (EXPECTED, 0)


@pytest.mark.parametrize(
    ("content", "message", "how"),
    [
        (two("Time (ticks)", 0, 9000), "--time-unit", {"time_unit": "10ms"}),
        (two("time", 10**17, 10**17 + 9 * 10**8), "too large.*--time-unit", {"time_unit": "100ns"}),
        (two("time", "095930", "100100"), "--time-format", {"time_format": "%H%M%S"}),
        (two("time", 20250301, 20250302), "seconds or dates", None),
        (
            two("time", "01/02/25 23:59:30", "02/02/25 00:01:00"),
            "--time-format",
            {"time_format": "%d/%m/%y %H:%M:%S"},
        ),
        (two("time", "22:00:00", "08:00:00"), "on another.*dates", None),
        (two("request_time", 0.02, 0.03), "duration.*--column time=none", None),
        (
            two("time,timestamp", "12,1740873570", "17,1740873660"),
            "--column time=2",
            {"columns": [("time", "2")]},
        ),
        ("time,video,Size (Mb)\n0,/a,.008\n90,/b,.016\n", "--size-unit", {"size_unit": "Mbit"}),
        ("time,video,disk_size,wire_size\n0,/a,1,2\n", "--column size=3", None),
        ("0@/a@1000\n90@/b@2000\n", "--separator", {"separator": "@"}),
        ("time of day video size\n0 /a 1000\n90 /b 2000\n", "--header no", {"header": False}),
        ("1 7 1500000000\n2 8 1500000060\n", "cannot tell", None),
        ("<?xml version='1.0'?>\n<trace/>\n", "XML.*JSON lines.*oracleGeneral", None),
        ('{\n "requests": []\n}\n', "JSON document", None),
        (struct.pack("<IQIq", 1, 2, 3, -1) * 2 + b"\1", "record 3 has 1 of its 24", None),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_in_doubt_is_refused_and_the_named_flag_settles_it(path, content, message, how):
    with pytest.raises(InputError, match=message):
        read(path, content)
    if how:
        assert read(path, **how)[0] == EXPECTED


def test_the_summary_says_what_was_understood(path):
    summary = read(path, CLOUDFRONT)[1]
    assert (summary["format"], summary["skipped"], summary["spread"]) == ("w3c", 1, "client")
    assert summary["columns"]["size"] == "sc-bytes"
    assert summary["notes"][-1].startswith("Read as a W3C log: date, time as dates, size from")
    assert "2 requests over 90 s from 2025-03-01 23:59:30 UTC. 1 row was" in summary["notes"][-1]


def test_a_table_with_a_status_is_replayed_whole_unless_told(path):
    content = "time,url,status\n0,/a,200\n1,/b,404\n"
    assert len(read(path, content)[0]) == 2
    assert len(read(path, content, columns=[("status", "status")])[0]) == 1


def test_the_header_of_a_single_column_is_not_a_request(path):
    assert read(path, "Title\nfog\nrain\n")[1]["requests"] == 2


def test_a_cut_json_line_is_counted(path):
    requests, summary = read(path, CLOUDFLARE + CLOUDFLARE[:40])
    assert requests == EXPECTED
    assert "is not a JSON object" in summary["examples"]["damaged"][0]


@settings(max_examples=30)
@given(st.integers(0, 86399), st.lists(st.integers(0, 5 * 3600), min_size=1, max_size=30))
def test_a_clock_is_followed_over_any_number_of_midnights(path, start, gaps):
    times = [sum(gaps[:n]) for n in range(len(gaps) + 1)]
    rows = (f"{START + timedelta(seconds=start + time):%H:%M:%S},a\n" for time in times)
    assert [request[0] for request in read(path, "time,video\n" + "".join(rows))[0]] == times


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 10**6),
            st.text('ab ,;"|é\t', min_size=1).map(lambda text: f"/{text}/"),
            st.integers(1, 2**40),
        ),
        min_size=1,
        max_size=6,
    )
)
def test_typed_formats_keep_every_value(path, rows):
    rows.sort()
    expected = [(time - rows[0][0], video, size) for time, video, size in rows]
    dated = [(START + timedelta(seconds=time), video, size) for time, video, size in rows]
    save_workbook(path, Log=[["Monday"], [], ["Time", "Video", "Size"], *dated])
    assert read(path)[0] == expected
    records = [{"time": at, "request": {"url": url}, "size": size} for at, url, size in dated]
    assert read(path, "\n".join(json.dumps(r, default=str) for r in records))[0] == expected
    pq.write_table(pa.Table.from_pylist(records), path, row_group_size=2)
    assert read(path)[0] == expected


@pytest.mark.parametrize(
    "times",
    [
        pa.array([0, 90_000], pa.duration("ms")),
        pa.array([0, 90 * 10**9], pa.timestamp("ns", "Europe/Berlin")),
        pa.array([START.replace(tzinfo=UTC).timestamp() * 1000 + ms for ms in (0, 90_000)]),
    ],
    ids=lambda times: str(times.type),
)
def test_parquet_types_give_their_units(path, times):
    videos = pa.array(["/a", "/b"]).dictionary_encode()
    columns = {"time": times, "video": videos, "size": [1e3, 2e3], "tags": [[1], None]}
    pq.write_table(pa.table(columns), path)
    assert read(path)[0] == EXPECTED
    with pytest.raises(InputError, match="Parquet file is damaged or cut short"):
        read(path, path.read_bytes()[:-9])


def test_parquet_that_repeats_a_huge_value_is_refused(path):
    videos = pa.DictionaryArray.from_arrays([0] * 1000, ["a" * 10**5])
    pq.write_table(pa.table({"video": videos}), path, store_schema=False)
    with pytest.raises(InputError, match="expands to over"):
        read(path)


def test_a_sheet_is_chosen_only_where_one_has_the_table(path):
    rows = [("time", "video", "size"), *EXPECTED]
    save_workbook(path, About=[["By the lab"]], Monday=rows)
    assert read(path)[0] == EXPECTED
    save_workbook(path, Monday=rows[:2], Tuesday=rows)
    with pytest.raises(InputError, match="'Monday' or 'Tuesday'; choose with --sheet"):
        read(path)
    assert read(path, sheet="tuesday")[0] == EXPECTED


def test_a_missing_extra_is_named(path, monkeypatch):
    save_workbook(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"hubcache\[excel\]"):
        read(path)
    with pytest.raises(InputError, match=r"hubcache\[parquet\]"):
        read(path, b"PAR1\x15\x04")


def test_oracle_general_is_read_as_libcachesim_reads_it(tmp_path):
    libcachesim = pytest.importorskip("libcachesim")
    records = [(n // 7, (n * n % 97) << 40, n % 50, -1) for n in range(1, 5000)]
    path = tmp_path / "trace.oracleGeneral"
    ours, summary = read(path, b"".join(struct.pack("<IQIq", *record) for record in records))
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    theirs = (reader.read_one_req() for _ in ours)
    assert ours == [(r.clock_time, str(r.obj_id), r.obj_size) for r in theirs]
    assert (len(ours), summary["skipped"]) == (4900, 99)
    assert read(tmp_path / "packed", zstandard.compress(path.read_bytes()))[0] == ours


def test_a_generated_site_that_looks_like_a_formula_stays_text_and_reads_back(tmp_path):
    names = ("hub", "=1+1", "'=1+1", "@home", "plain")
    cluster = {
        "hub": "hub",
        "sites": [{"name": name} for name in names],
        "links": [{"from": "hub", "to": name, "delay_ms": 1} for name in names[1:]],
    }
    (tmp_path / "cluster.json").write_text(json.dumps(cluster))
    trace_generate.command(tmp_path / "cluster.json", tmp_path / "trace.csv", requests=200)
    written = [row[1] for row in csv.reader((tmp_path / "trace.csv").read_text().splitlines())][1:]
    assert set(written) == {"'=1+1", "''=1+1", "'@home", "plain"}
    trace = Trace(tmp_path / "trace.csv", names)
    assert [names[request[1]] for request in trace] == [cell.removeprefix("'") for cell in written]
