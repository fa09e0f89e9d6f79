"""The built-in player and its rules, on a simulated link."""

import json
import statistics

import pytest

from tests.emulation.hosts.simulated import even_movie, watch

FAST = [(1, 1e9)]
LADDER = (100, 200, 400, 800, 1600)


@pytest.mark.parametrize(
    ("log", "abr", "kbps", "stalled_s"),
    [
        ("2010-09-13_1003CEST", "bola", 1393, 0),
        ("2010-11-10_1726CET", "bola", 1714, 0),
        ("2010-12-09_1222CET", "bola", 811, 11.0),
        ("2010-09-13_1003CEST", "throughput", 1138, 0),
        ("2010-11-10_1726CET", "throughput", 1277, 0),
        ("2010-12-09_1222CET", "throughput", 601, 2.6),
    ],
)
def test_the_rules_agree_with_sabre(shared_data, tmp_path, log, abr, kbps, stalled_s):
    movie = json.loads((shared_data / "abr" / "bbb.json").read_bytes())
    del movie["segment_sizes_bits"][40:]
    rows = json.loads((shared_data / "abr" / f"report.{log}.json").read_bytes())
    periods = [(row["duration_ms"] / 1000, row["bandwidth_kbps"]) for row in rows]
    _, played, _ = watch(tmp_path, movie, periods, abr, buffer_s=25, latency_s=0.1)
    assert statistics.fmean(p.bitrate_kbps for p in played) == pytest.approx(kbps, abs=1)
    assert sum(p.waited_s for p in played[1:]) == pytest.approx(stalled_s, abs=0.1)


@pytest.mark.parametrize("abr", ["throughput", "bola"])
def test_a_player_starts_low_and_follows_the_link_down(tmp_path, abr):
    periods = [(30, 4000), (1000, 250)]
    _, played, _ = watch(tmp_path, even_movie(LADDER, 120), periods, abr, buffer_s=20)
    kbps = [p.bitrate_kbps for p in played]
    assert (kbps[0], kbps[25]) == (100, 1600)
    assert set(kbps[80:100]) <= {200, 400}


def test_a_slow_link_delays_the_start_and_stalls_each_segment(tmp_path):
    fetches, played, missed = watch(tmp_path, even_movie(segments=3), [(1, 40)])
    assert [(p.wait, p.waited_s) for p in played] == [("start", 2.5), *[("stall", 1.5)] * 2]
    assert [p.at_s for p in played] == [2.5, 5, 7.5]
    assert ([f.stall_s for f in fetches], missed) == ([0, 1.5, 1.5], [])


def test_a_viewer_who_gives_up_wastes_the_buffer_and_misses_nothing(tmp_path):
    fetches, played, missed = watch(tmp_path, even_movie(), FAST, spans=[(0, 2.5)], lost=["/0/4"])
    assert [p.duration_s for p in played] == [1, 1, 0.5]
    assert (len(fetches), missed) == (6, [])


def test_a_seek_drops_the_fetch_under_way_and_waits_for_the_new_segment(tmp_path):
    fetches, played, _ = watch(tmp_path, even_movie(), [(1, 125)], spans=[(0, 1.5), (8,)])
    assert [fetch.path for fetch in fetches] == ["/0/0", "/0/1", "/0/8", "/0/9"]
    assert [p.wait for p in played] == ["start", "stall", "seek", "stall"]
    assert (played[2].at_s, played[2].waited_s) == pytest.approx((0.8 + 1.5 + 0.8, 0.8))


def test_a_seek_into_the_buffer_fetches_nothing_again(tmp_path):
    fetches, played, _ = watch(tmp_path, even_movie(), FAST, spans=[(0, 1.5), (3,)])
    assert [fetch.path for fetch in fetches] == [f"/0/{n}" for n in range(10)]
    assert (played[2].wait, played[2].waited_s, len(played)) == ("seek", 0, 9)


@pytest.mark.parametrize(("lost", "segments"), [("/0/0", 1), ("/manifest", 5)])
def test_what_was_wanted_and_lost_is_missed(tmp_path, lost, segments):
    _, played, missed = watch(tmp_path, even_movie(), FAST, spans=[(0, 2.5), (8,)], lost=[lost])
    assert (sum(m.segments for m in missed), len(played)) == (segments, 5 - segments)
    assert all(first.wait == "start" for first in played[:1])
