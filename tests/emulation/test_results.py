"""From players' records to figures, against values worked out by hand."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache._documents import validate
from hubcache.cli._emulation_tables import print_results
from hubcache.emulation.hosts.records import Fetch, Missed, Played
from hubcache.emulation.metrics import NAMED_VIEWERS, ViewerMetrics
from hubcache.emulation.results import audience_figures, viewer_timelines
from hubcache.emulation.run import check_runnable
from hubcache.emulation.scenario.scenario import Scenario


def scenario(count=2, **keys):
    data = {
        "cluster": {"hub": "r0", "backhaul": {"delay_ms": 1}, "sites": [{"name": "r0"}]},
        "catalogue": {"segments": 4, "segment_s": 2, "bitrates_kbps": [1000, 3000]},
        "players": {"count": count, "views": 1, "ramp_s": 0},
    }
    return validate(Scenario, data | keys, "test scenario")


def figures(played, missed=(), fetches=(), **keys):
    return audience_figures(scenario(**keys), fetches, played, missed)


# It starts after 0.5 s, steps up, stalls for 1 s and steps down.
VIEW = [
    Played("u1", 0, "v0", 0.5, 2, 1000, 0.5, "start"),
    Played("u1", 0, "v0", 2.5, 2, 3000),
    Played("u1", 0, "v0", 4.5, 2, 3000),
    Played("u1", 0, "v0", 7.5, 2, 1000, 1),
]


def test_the_score_is_bitrate_less_changes_less_the_top_bitrate_for_each_second_waited():
    expected = {
        "mean_bitrate_kbps": 2000,
        "bitrate_switches": 2,
        "startup_ms": 500,
        "stalls": 1,
        "rebuffer_ratio": round(1 / 9, 4),
        "qoe": (8 - 4 - 3 * 1.5) / 4,
    }
    run = figures(VIEW[::-1])
    assert expected.items() <= run.items()
    assert expected.items() <= run["viewers"][0].items()
    assert (run["viewers"][1]["user"], run["viewers"][1]["qoe"]) == ("u2", None)


def test_a_new_view_is_no_switch_and_a_seek_is_no_stall():
    run = figures(
        [
            Played("u1", 0, "v0", 0, 2, 3000, 0, "start"),
            Played("u1", 1, "v1", 2, 1, 1000, 0, "start"),
            Played("u1", 1, "v1", 3.25, 1, 1000, 0.25, "seek"),
        ]
    )
    assert (run["bitrate_switches"], run["rebuffer_ratio"], run["seek_ms"]) == (0, 0, 250)
    # Two halves count as one segment.
    assert (run["mean_bitrate_kbps"], run["qoe"]) == (2000, (3 + 1 - 3 * 0.25) / 2)


def test_a_view_that_overlaps_the_next_keeps_its_switches():
    early = [Played("u1", 1, "v1", 6, 2, 1000, 0, "start"), Played("u1", 1, "v1", 8, 2, 3000)]
    assert figures([*VIEW, *early])["bitrate_switches"] == 3


def test_a_missed_segment_has_failed_and_counts_as_a_wait_of_its_length():
    run = figures(VIEW[:1], [Missed("u1", 0, 5, 1, 1)])
    assert (run["failed"], run["views_without_picture"], run["startup_ms"]) == (1, 0, 500)
    assert (run["rebuffer_ratio"], run["qoe"]) == (3 / 5, (1 - 3 * 3.5) / 2)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0, 500), st.floats(0, 500), st.integers(1, 4), st.floats(0, 20))
def test_a_viewer_who_never_gets_a_picture_improves_no_figure(start_s, stall_s, wanted, tried_s):
    played = [
        Played("u1", 0, "v0", start_s, 2, 1000, start_s, "start"),
        Played("u1", 0, "v0", start_s + 2 + stall_s, 2, 3000, stall_s),
    ]
    alone, joined = figures(played), figures(played, [Missed("u2", 0, tried_s, wanted, tried_s)])
    for key in ("startup_ms", "rebuffer_ratio", "bitrate_switches"):
        assert joined[key] >= alone[key], key
    assert joined["qoe"] <= alone["qoe"] + 1e-4
    assert joined["mean_bitrate_kbps"] == alone["mean_bitrate_kbps"]
    assert (joined["views_without_picture"], joined["viewers"][1]["rebuffer_ratio"]) == (1, 1)


def test_the_warm_up_is_left_out_of_what_was_fetched_and_seen():
    fetches = [
        Fetch("u1", "/v0/1", "segment", 0, "corrupt", 900, 100, retries=3),
        Fetch("u1", "/v0/4", "segment", 7.25, "ok", 250, 40),
    ]
    run = figures(VIEW, [Missed("u2", 0, 1, 4, 1)], fetches, warmup_s=7)
    expected = {"segments": 1, "failed": 0, "corrupt": 0, "retries": 0, "mean_fetch_ms": 250}
    expected |= {"delivered_bytes": 40, "startup_ms": None, "views_without_picture": 0}
    # Half of the stall came after the warm-up.
    expected |= {"stall_s": 0.5, "bitrate_switches": 1, "qoe": 1 - 2 - 3 * 0.5}
    assert expected.items() <= run.items()


def test_a_warm_up_that_outlasts_the_views_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"mine: warmup_s: 8 s leaves nothing .* due at 4 s"):
        check_runnable(scenario(warmup_s=8), ["lru"], "mine")


def test_a_timeline_joins_unbroken_play_at_one_bitrate():
    first, second = viewer_timelines(["u1", "u2"], VIEW, [Missed("u2", 0, 9, 4, 8)], 2)
    assert first["played"] == [[0.5, 2, 1000], [2.5, 4, 3000], [7.5, 2, 1000]]
    assert first["waits"] == [[0, 0.5, "start"], [6.5, 1, "stall"]]
    assert second == {"user": "u2", "played": [], "waits": [[1, 8, "missed"]]}


def test_prometheus_gets_the_same_score_and_no_more_series_from_a_larger_audience():
    metrics = ViewerMetrics(scenario(count=NAMED_VIEWERS + 20))
    for segment in VIEW:
        metrics.add([segment])
    metrics.add([Missed("u110", 0, 9, 4), Missed("u120", 0, 9, 4)])
    samples = {
        (sample.name, sample.labels.get("viewer")): sample.value
        for family in metrics.collect()
        for sample in family.samples
    }
    assert len({viewer for _, viewer in samples if viewer}) == NAMED_VIEWERS + 1
    assert samples["hubcache_viewer_qoe", "u1"] == figures(VIEW)["qoe"]
    assert samples["hubcache_viewer_missed_segments_total", "others"] == 8
    assert samples["hubcache_audience_qoe", None] == pytest.approx((-0.5 - 3 * 16) / 12, abs=1e-4)


def test_the_table_states_gains_against_lru_wherever_it_ran(capsys):
    def run(load_bytes):
        rest = {"placement": {}, "rules": [], "events": [], "warmup_s": 0, "steered_packets": 0}
        traffic = dict.fromkeys(["backhaul_bytes", "radio_bytes"], load_bytes)
        return figures(VIEW) | rest | traffic | {"links": [{"bytes": load_bytes}]}

    print_results({"runs": {"none": run(1000), "adaptive": run(300), "lru": run(400)}})
    (gains,) = (
        line
        for line in capsys.readouterr().out.splitlines()
        if "busiest link " in line and ":" in line
    )
    assert gains.startswith("adaptive against lru:")
    assert gains.endswith("backhaul traffic 25% lower, busiest link 25% lower")
