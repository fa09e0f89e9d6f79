import gzip
import os
import pickle
import random
import tracemalloc
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError, _records
from hubcache.cli._trace_options import trace_format
from hubcache.evaluation.traces.reader import Trace, TraceFormat
from tests.spellings import Spelling, hundredths, names, spellings

SITES = ("hub", "r1", "r2", "Köln")
HEADER = ("time", "site", "video", "size")
EXPECTED = [(0, 1, "a", 10), (1.5, 2, "b", 20)]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("traces") / "trace.csv"


def trace(path, content=None, **how):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Trace(path, SITES, TraceFormat(**how), hub="hub")


def read(path, content=None, **how):
    reading = trace(path, content, **how).read()
    return list(reading), reading.summary()


@settings(max_examples=100)
@given(
    st.lists(st.tuples(hundredths, st.integers(0, 3), names, hundredths), min_size=1, max_size=8),
    spellings,
    st.permutations(range(4)),
)
def test_every_spelling_of_a_trace_reads_the_same(path, rows, spelling, order):
    rows.sort()
    written = [(time, SITES[site], video, size) for time, site, video, size in rows]
    spelling.save(path, [HEADER[i] for i in order], [[row[i] for i in order] for row in written])
    requests, summary = read(path)
    assert requests == [(time - rows[0][0], *rest) for time, *rest in rows]
    assert summary["damaged"] == 0


@pytest.mark.parametrize(
    "content",
    [
        "time,site,video,size\n2025-03-01T23:59:59Z,r1,a,10\n2025-03-02T01:00:00.5+01:00,r2,b,20",
        "Date;Time;Site;Video;Size\n01.03.2025;23:59:59;r1;a;10\n02.03.2025;00:00:00,5;r2;b;20\n",
        "time,site,video,size\n9:00:00,r1,a,10\n9:00:01.5,r2,b,20\n",
        "Time (ms),Site ID,videoId,Size (kB)\n0,r1,a,0.01\n1500,r2,b,0.02\n",
        "time,site,video,size\n0,R1,a,10 B\n1.5,r2,b,0.02 kB\n",
        "sep=;\ntime;site;video;size\n0;r1;a;10\n1,5;r2;b;20\n",
        "# time site video size\n0  r1 a 10\n# a remark\n1.5\tr2 b 20\n",
        "0,r1,a,10\n1.5,r2,b,20\n",
        "0 r1 a 10\n1,5 r2 b 20\n",
        "Video size by time, site and client or date\ntime,site,video,size\n0,r1,a,10\n1.5,r2,b,20",
        "time,site,video,size,2025\n0,r1,a,10,x\n1.5,r2,b,20,x\n",
        "Monday's requests\n0;r1;a;10\n1,5;r2;b;20\n",
        "time,site,video,size\n0,r1,a,10\n\ufefftime,site,video,size\n1.5,r2,b,20\n",
        'time,site,video,size,remark\n0,r1,a,10,"two\nlines"\n1.5,r2,b,20,\n',
    ],
)
def test_other_ways_to_write_the_same_two_requests(path, content):
    requests, summary = read(path, content)
    assert requests == EXPECTED
    assert summary["damaged"] == 0


def test_iso_dates_give_exactly_the_times_that_seconds_do(path):
    times = [0.0, 0.01, 0.37, 86400.13]
    dates = [
        (datetime(2025, 3, 1, 8, 0, 0, 70000) + timedelta(seconds=t)).isoformat() for t in times
    ]
    Spelling().save(path, HEADER, [(date, "r1", "a", 1) for date in dates])
    assert [request[0] for request in trace(path)] == times


def test_unix_milliseconds_are_recognised_and_said(path):
    requests, summary = read(path, "time,site,video\n1700000000000,r1,a\n1700000001500,r1,a\n")
    assert [request[0] for request in requests] == [0, 1.5]
    assert "milliseconds" in summary["notes"][0]


def test_spreadsheet_day_numbers_are_pointed_out(path):
    rows = ",site,video\n45717.40625,r1,a\n45717.90625,r1,a\n"
    with pytest.raises(InputError, match=r"day numbers.*--time-unit"):
        read(path, "time" + rows)
    assert read(path, "time_days" + rows)[1]["duration_s"] == 43200


def test_names_that_look_alike_are_one_video(path):
    requests, _ = read(path, "site,video\nr1,Caf\u00e9 1\nr1,Cafe\u0301\u00a01\n")
    assert {request[2] for request in requests} == {"Café 1"}


def test_columns_are_mapped_by_name_or_number(path):
    path.write_text("Wer,Was,Wann,Bytes,size\nr1,a,0,10,S\nr2,b,1.5,20,L\n")
    how = trace_format(columns=["site=wer,video=2", "Time=Wann", "size=Bytes"])
    assert list(Trace(path, SITES, how)) == EXPECTED
    how = trace_format(columns=["site=1", "video=2", "time=3", "size=none"])
    assert [request[3] for request in Trace(path, SITES, how)] == [1, 1]


def test_without_times_the_rows_keep_their_order(path):
    requests, summary = read(path, "site,video\nr2,b\n\nr1,a\n")
    assert requests == [(0, 2, "b", 1), (1, 1, "a", 1)]
    assert "No time column" in summary["notes"][0]


@pytest.mark.parametrize(
    ("content", "how", "message"),
    [
        ("", {}, "the file is empty"),
        ("time,site,video\n", {}, "no requests"),
        ("time,site,film\n0,r1,a\n", {}, "video: cannot tell.*'film'.*--column"),
        ("x y z\nz y x\n", {}, "video: cannot tell"),
        ("time,site,url,object\n0,r1,a,b\n", {}, "'url'.* or .*'object'.*--column video=3"),
        ("time,site,video\n0,r1,a\n", {"columns": [("video", "vidoe")]}, "did you mean 'video'"),
        ("time,site,video\n0,r1,a\n", {"columns": [("video", "4")]}, "numbered 1 to 3"),
        ("time,site,video\n0,r1,a\n", {"columns": [("film", "3")]}, "no field 'film'"),
        (
            "time,site,video\n0,r1,a\n",
            {"spread": "client", "columns": [("site", "none")]},
            "client",
        ),
        ("time,site,video\n0,r1,a\n1,r22,a\n", {}, "line 3: site: unknown site 'r22'.*'r2'"),
        ("time;site;video\n0;r1;a\n1,500;r1;a\n", {}, "line 3: time: .*'1,500'.*--decimal"),
        ("time,site,video\n01/02/2025,r1,a\n", {}, "line 2: time: .*day or the month"),
        ("time,site,video\n0,5,r1,a\n1,5,r1,a\n", {}, "2 of the first 2 rows.*decimal comma"),
        ("time,site,video\n0,r1,a\n", {"format": "nginx"}, "cannot be read"),
        ("time,site,video\n0,Köln,a\n".encode("cp1252"), {}, "line 2: site: .*--encoding"),
        (gzip.compress(b"video\n" + b"a\n" * 9999, mtime=0)[:-20], {}, "gzip data is damaged"),
        (b"PK\x03\x04\x14\x00", {}, "save the table as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_messages_name_the_cause(path, content, how, message):
    with pytest.raises(InputError, match=message):
        read(path, content, **how)


def test_the_flags_settle_what_the_messages_ask(path):
    content = "time;site;video\n0;r1;a\n1,500;Köln;a\n2;Bonn;a\n".encode("cp1252")
    requests, summary = read(path, content, encoding="cp1252", decimal=",", skip_unknown_sites=True)
    assert requests == [(0, 1, "a", 1), (1.5, 3, "a", 1)]
    assert summary["examples"] == {"unknown_site": ["line 4: 'Bonn'"]}


def test_a_pipe_is_refused_before_it_is_drained(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a pipe"):
        read(tmp_path / "pipe")


@pytest.mark.parametrize(
    "bad",
    [
        "x,r1,a,1",
        "nan,r1,a,1",
        "5,r1,,1",
        "5,,a,1",
        "5,r1,a,-1",
        "5,r1,a,1,9",
        "5,r",
        '5,"r1',
        "\0\0",
    ],
)
def test_a_damaged_row_is_counted_by_line_and_spoils_no_other(path, bad):
    lines = ["time,site,video,size", *(f"{n},r1,v{n},1" for n in range(5000))]
    lines.insert(4000, bad)
    requests, summary = read(path, "\n".join(lines))
    assert [request[2] for request in requests] == [f"v{n}" for n in range(5000)]
    assert summary["damaged"] == 1
    assert "1 row was damaged and left out (line 4001: " in summary["notes"][-1]


def test_a_long_row_and_a_short_one_do_not_cancel_out(path):
    requests, summary = read(path, "time,video\n0,1\n1,2,3\n4\n5,6\n6,7\n")
    assert [request[2] for request in requests] == ["1", "6", "7"]
    assert summary["damaged"] == 2


def test_a_missing_size_is_one_and_is_counted(path):
    requests, summary = read(path, "time,site,video,size\n0,r1,a,\n1,r1,b,4\n")
    assert ([request[3] for request in requests], summary["unsized"]) == ([1, 4], 1)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=60), st.sampled_from([8, 64, 4096]))
def test_rows_within_the_buffer_come_out_sorted(path, lags, block):
    times = [index + 5 - lag for index, lag in enumerate(lags)]
    Spelling().save(path, HEADER, [(time, "r1", f"v{n}", 1) for n, time in enumerate(times)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_records, "_BLOCK_CHARACTERS", block)
        requests, summary = read(path, reorder_rows=4)
    order = sorted(range(len(times)), key=times.__getitem__)
    assert requests == [(times[n] - min(times), 1, f"v{n}", 1) for n in order]
    assert summary["unordered"] == sum(times[n] < times[n - 1] for n in range(1, len(times)))
    assert summary["late"] == 0


def test_a_row_beyond_the_buffer_is_kept_and_time_never_runs_back(path):
    times = [*range(20), 1, 20]
    Spelling().save(path, HEADER, [(time, "r1", f"v{n}", 1) for n, time in enumerate(times)])
    requests, summary = read(path, reorder_rows=3)
    assert requests[16:19] == [(16, 1, "v16", 1), (16, 1, "v20", 1), (17, 1, "v17", 1)]
    assert (len(requests), summary["examples"]["late"]) == (22, ["line 22"])


def test_a_file_sorted_by_something_else_is_refused(path):
    Spelling().save(path, HEADER, [(t, site, "a", 1) for site in SITES for t in range(50)])
    with pytest.raises(InputError, match=r"not in time order.*--reorder"):
        read(path, reorder_rows=10)
    assert read(path)[1]["late"] == 0


def test_spreading_is_seeded_even_and_spares_the_hub(path):
    first = trace(path, "video\n" + "a\n" * 3000)
    sites = [request[1] for request in first]
    assert first.is_spread
    assert sites == [request[1] for request in pickle.loads(pickle.dumps(first))]
    assert sites != [request[1] for request in replace(first, seed=1)]
    assert Counter(sites) == pytest.approx({1: 1000, 2: 1000, 3: 1000}, rel=0.1)


def test_spreading_by_client_keeps_a_foreign_site_together(path):
    rows = [(n, f"city{n % 30}", f"city{n % 30}", 1) for n in range(300)]
    requests, _ = read(Spelling().save(path, HEADER, rows), spread="client")
    homes = {(video, site) for _, site, video, _ in requests}
    assert (len(homes), {site for _, site in homes}) == (30, {1, 2, 3})


NGINX = """\
192.0.2.1 - - [01/Mar/2025:10:00:00 +0100] "GET /a.m4s?token=1&q=2 HTTP/1.1" 200 10 "-" "A \\"b\\""
192.0.2.1 - - [01/Mar/2025:10:00:01 +0100] "POST /log HTTP/1.1" 200 2 "-" "-"
192.0.2.1 - - [01/Mar/2025:10:00:01 +0100] "GET /c.m4s HTTP/1.1" 404 153 "-" "-"
192.0.2.1 - - [01/Mar/2025:10:0
192.0.2.1 - ann [01/Mar/2025:09:00:02 +0000] "GET /b.m4s?token=2 HTTP/2.0" 206 20
"""
SQUID = """\
1740819600.000    12 192.0.2.1 TCP_MISS/200 10 GET /a.m4s?token=1&q=2 - HIER_DIRECT/192.0.2.9 -
1740819601.000   950 192.0.2.1 TCP_TUNNEL/200 2 CONNECT video.example:443 - HIER_DIRECT/192.0.2.9 -
1740819601.000     0 192.0.2.1 TCP_DENIED/403 153 GET /c.m4s - HIER_NONE/- text/html
1740819601.5
1740819602.000     1 192.0.2.1 TCP_MEM_HIT/206 20 GET /b.m4s?token=2 - HIER_NONE/- video/mp4
"""


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("format", "log"), [("nginx", NGINX), ("squid", SQUID)], ids=["nginx", "squid"]
)
def test_access_logs(path, format, log, pack):
    reading = replace(trace(path, pack(log.encode())), ignore_query=("token",)).read()
    first, second = reading
    assert (first, second) == ((0, first[1], "/a.m4s?q=2", 10), (2, first[1], "/b.m4s", 20))
    summary = reading.summary()
    assert (summary["format"], summary["skipped"], summary["damaged"]) == (format, 2, 1)
    assert summary["examples"]["damaged"][0].startswith("line 4: ")


@settings(max_examples=120)
@given(
    st.sampled_from(["", "time,site,video,size\n", "video\n", "time video\n", NGINX, SQUID]),
    st.lists(st.sampled_from([*'01,;. \t\n\n"#:-/e\0é', "r1", "sep=", "2025-03-01", "time", "kB"])),
)
def test_any_text_gives_ordered_requests_or_a_message(path, start, pieces):
    try:
        requests, summary = read(path, start + "".join(pieces))
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len(requests) == summary["requests"] > 0
        assert requests == sorted(requests, key=lambda request: request[0])
        assert all(size > 0 and video for _, _, video, size in requests)


def test_memory_does_not_grow_with_the_trace(path):
    def peak(count):
        draw = random.Random(0)
        rows = (f"{n + 10**6},r1,v{draw.randrange(10**6)}\n" for n in range(count))
        stream = trace(path, "time,site,video\n" + "".join(rows), reorder_rows=1000)
        tracemalloc.start()
        assert sum(1 for _ in stream) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40_000) < 1.2 * peak(6_000)


@pytest.mark.parametrize(
    ("name", "count", "second"),
    [("web07.csv", 76_118, ("1", 1)), ("adaptsize.trace", 66_987, ("1", 7454))],
)
def test_the_sample_traces_need_no_flags(shared_data, name, count, second):
    requests, summary = read(shared_data / "traces" / name)
    assert (len(requests), summary["damaged"], requests[1][2:]) == (count, 0, second)
