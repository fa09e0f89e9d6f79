"""Throughput logs, rain gauges, signal levels and floating-car data, clean, messy and wrong."""

import gzip
import json
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache._errors import InputError
from hubcache.emulation.radio.logs import read_fades, read_rain, read_throughput
from hubcache.emulation.radio.sumo import read_tracks

PERIODS = [
    {"duration_ms": 500, "bandwidth_kbps": 1500, "latency_ms": 100},
    {"duration_ms": 1500, "bandwidth_kbps": 0, "latency_ms": 80},
]
HEADER = "duration_ms,bandwidth_kbps\n"
FCD = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
  <timestep time="100.00"><vehicle id="car" x="0.00" y="5.00" speed="10.00"/></timestep>
  <timestep time="101.00">
    <vehicle id="car" x="10.00" y="5.00" speed="10.00"/><person id="car" x="7" y="8"/>
    <container id="box" x="1" y="1"/><vehicle id="bus" x="3" y="4"/>
  </timestep>
</fcd-export>"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "input"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(PERIODS),
        json.dumps(PERIODS, indent=1).encode("utf-16"),
        gzip.compress(json.dumps(PERIODS).encode(), mtime=0),
        json.dumps(PERIODS).replace("}]", "},]"),
        "duration_ms,bandwidth_kbps,latency_ms\n500,1500,100\n1500,0,80\n",
        "#" * 80 + "\nduration_ms bandwidth_kbps latency_ms\n500 1500 100\n1500 0 80\n",
        "A drive\r\n\r\nRTT (ms);Duration (s);Rate (Mbit/s)\r\n100;0,5;1,5\r\n80;1,5;0\r\n",
        "time_ms\tthroughput_bps\tlatency_ms\n7500\t0\t80\n7000\t1500000\t100\n",
    ],
)
def test_a_log_reads_the_same_in_any_form(saved, content):
    log = read_throughput(saved(content))
    assert [log.rate_mbps.at(at_s) for at_s in (0, 0.49, 0.5, 9)] == [1.5, 1.5, 0, 0]
    assert [log.round_trip_ms.at(at_s) for at_s in (0, 0.5)] == [100, 80]


@given(st.lists(st.tuples(st.integers(1, 5000), st.integers(0, 10**6)), min_size=1, max_size=20))
def test_each_period_of_a_log_holds_for_its_duration(saved, periods):
    text = HEADER + "".join(f"{ms},{kbps}\n" for ms, kbps in periods)
    rates, start_ms = read_throughput(saved(text)).rate_mbps, 0
    for ms, kbps in periods:
        assert rates.at((start_ms + ms / 2) / 1000) == pytest.approx(kbps / 1000)
        start_ms += ms
    assert rates.end_s == pytest.approx(start_ms / 1000)


@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(saved, data):
    read, text = data.draw(
        st.sampled_from(
            [
                (read_throughput, json.dumps(PERIODS)),
                (read_fades, "time,tx_dbm,rx_dbm\n2020-01-01 10:00,9,-40\n2020-01-01 10:01,9,-5"),
                (lambda path: read_tracks(path, 2), FCD),
            ]
        )
    )
    at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
    with suppress(InputError):
        read(saved(text[:at] + data.draw(st.text('0-e:,."<[{\n', max_size=4)) + text[at + cut :]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("[]", "the file has no rows"),
        ("[[1, 2]]", "entry 1: expected keys with values"),
        ('{"a": 1}', "expected a list"),
        ("1000,300\n1000,400\n", "put a row of column names first"),
        ("duration_ms,bandwidth\n1,2\n", "no column is named bandwidth_kbps or rate_mbps"),
        ("time,rate_kBps\n1,2\n", "the columns are time, rate_kbyte_s"),
        ("timestamp,rate_mbps\n1500000000000,2\n", "cannot be seconds"),
        ("time,rate_mbps,latency\n1,2,3\n", "latency: give the round trip"),
        ("time,rate_mbps,rate_kbps\n1,2,3\n", "rate_mbps and rate_kbps say the same"),
        (HEADER + "1,2\n1,fast\n", "line 3: bandwidth_kbps: 'fast' is not a number"),
        (HEADER + "1,2\n1,3 Mbps\n", "line 3: bandwidth_kbps: '3 Mbps' is not a number"),
        (HEADER + "1,-2\n", "line 2: bandwidth_kbps: it cannot be negative"),
        (HEADER + "1,2\n1,\n", "line 3: bandwidth_kbps: the value is missing"),
        (HEADER + '1,"1,285"\n', "could mark decimals or thousands; write thousands with no"),
        (HEADER + "0,2\n", "every period lasts 0"),
        ("time,rate_mbps\n0,1\n0,2\n", "line 2 has another value for the same time"),
        ("time,rate_mbps\n23:59,1\n00:00,2\n", "line 3: time: it passes midnight"),
        ("time,link,rate_mbps\n0,a,1\n0,b,2\n", "holds the links a, b; choose one with `name`"),
    ],
)
def test_a_bad_log_gets_one_message(saved, text, message):
    path = saved(text)
    with pytest.raises(InputError, match=f"^{path}: .*{re.escape(message)}"):
        read_throughput(path)


def test_real_logs_are_read_whole(shared_data):
    paths = sorted((shared_data / "abr").glob("report.*.json"))
    assert paths
    for path in paths:
        periods, log = json.loads(path.read_text()), read_throughput(path)
        assert log.rate_mbps.values == pytest.approx([p["bandwidth_kbps"] / 1000 for p in periods])
        assert log.rate_mbps.end_s == pytest.approx(sum(p["duration_ms"] for p in periods) / 1000)


def test_a_rain_gauge_counts_from_its_first_row(saved):
    rain = read_rain(saved("Time,Rain (mm/h)\n2020-06-01 23:59,0\n2020-06-02 00:01,42.5\n"))
    assert (rain.at(119), rain.at(120)) == (0, 42.5)


def test_a_fade_allows_for_power_control_and_holds_over_unknown_levels(saved):
    rows = ["0,10,-40", "60,15,-45", "120,-99,-50", "180,15,-99.9", "300,255,", "360,10,-40"]
    path = saved("\n".join(["time,tx_dbm,rx_dbm", *rows]))
    fades = read_fades(path)
    assert [fades.at(60 * minute) for minute in range(7)] == [0, 10, 15, 15, 15, 15, 0]
    assert read_fades(path, dry_loss_db=48).at(0) == 2


def test_the_measured_storm_has_its_published_peaks(shared_data):
    path = shared_data / "radio" / "rain-12-links.csv"
    peaks = [max(read_fades(path, f"link{number}").values) for number in (1, 3, 12)]
    assert peaks == sorted(peaks, reverse=True)
    assert (peaks[0], peaks[-1]) == pytest.approx((38, 15), abs=1.5)
    with pytest.raises(InputError, match="no link is named 'link13'; did you mean"):
        read_fades(path, "link13")


@pytest.mark.parametrize(
    "content",
    [
        FCD,
        gzip.compress(FCD.encode(), mtime=0),
        FCD.encode("utf-16"),
        FCD.replace("100.00", "00:01:40").replace("101.00", "00:01:41.00"),
    ],
)
def test_viewers_ride_the_first_vehicles_and_persons(saved, content):
    assert read_tracks(saved(content), 2) == [[(0, (0, 5)), (1, (10, 5))], [(1, (7, 8))]]
    assert read_tracks(saved(content), 1, skip_s=1) == [[(0, (10, 5))]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not XML, or cut short"),
        (FCD[:-20], "not XML, or cut short"),
        ("<routes/>", "this holds <routes>, not <fcd-export>"),
        ("<fcd-export/>", "it has 0 vehicles and persons, too few for 2 viewers"),
        (FCD.replace('x="10.00"', 'x="0.0001"'), "x and y are in degrees"),
        (FCD.replace('x="10.00"', 'x="10,5"'), "timestep 101.00: vehicle 'car': x should be a"),
        (FCD.replace('y="8"', ""), "person 'car': y is missing"),
        (FCD.replace("101.00", "99"), "timestep 99: it is not later"),
    ],
)
def test_bad_floating_car_data_gets_one_message(saved, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_tracks(saved(text), 2)
