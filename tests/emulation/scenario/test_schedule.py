from collections import Counter
from itertools import pairwise
from statistics import fmean

import pytest

from hubcache._errors import InputError
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.scenario.schedule import segment_requests, viewers
from tests.emulation.hosts.simulated import even_movie, watch

CLUSTER = {
    "hub": "h",
    "sites": [{"name": name} for name in "hab"],
    "links": [{"from": "h", "to": name, "delay_ms": 1} for name in "ab"],
}


def scenario(players, **keys):
    return Scenario.model_validate({"cluster": CLUSTER, "players": players, **keys})


def test_the_seed_decides_the_views():
    players = {"count": 5, "views": 10}
    assert viewers(scenario(players)) == viewers(scenario(players))
    assert viewers(scenario(players)) != viewers(scenario(players, seed=2))


def test_popularity_follows_zipf():
    everyone = viewers(scenario({"count": 20, "views": 1000}))
    counts = Counter(view.video for viewer in everyone for view in viewer.views)
    total = sum(rank**-0.8 for rank in range(1, 11))
    for rank in range(1, 11):
        assert counts[f"v{rank - 1}"] / 20_000 == pytest.approx(rank**-0.8 / total, abs=0.01)


def test_groups_have_their_own_sites_tastes_and_times():
    late = {"count": 2, "sites": ["h"], "videos": ["v7"], "start_s": 10, "ramp_s": 2, "views": 2}
    everyone = viewers(scenario([{"count": 3}, late]))
    assert [viewer.site for viewer in everyone] == ["a", "b", "a", "h", "h"]
    assert everyone[4].name == "u5"
    assert [(view.at_s, view.video) for view in everyone[4].views] == [(11, "v7"), (19, "v7")]


def test_requests_fill_the_buffer_then_keep_pace_and_follow_a_handover():
    move = {"at_s": 2.5, "action": "handover", "user": "u1", "site": "b"}
    requests = segment_requests(scenario({"count": 1, "views": 1, "buffer_s": 3}, events=[move]))
    assert [request.segment for request in requests] == list(range(8))
    assert [request.at_s for request in requests] == [0, 0, 0, 1, 2, 3, 4, 5]
    assert "".join(request.site for request in requests) == "aaaaabbb"


def test_giving_up_and_seeking_come_as_often_as_asked_and_change_no_choice():
    plain = {"count": 1, "views": 4000}
    restless = plain | {"give_up_percent": 30, "seeks_per_view": 1.5}
    views = viewers(scenario(restless))[0].views
    assert views == viewers(scenario(restless))[0].views
    assert [v.video for v in views] == [v.video for v in viewers(scenario(plain))[0].views]
    assert fmean(len(view.spans) - 1 for view in views) == pytest.approx(1.5, abs=0.03)
    assert fmean(view.spans[-1].end_s < 8 for view in views) == pytest.approx(0.3, abs=0.03)
    for view, following in pairwise(views):
        watched_s = sum(min(end_s, 8) - start_s for start_s, end_s in view.spans)
        assert following.at_s == pytest.approx(view.at_s + watched_s)


@pytest.mark.parametrize("seed", range(30))
def test_the_requests_are_those_of_the_player_on_an_endless_link(tmp_path, seed):
    players = {"count": 1, "views": 1, "give_up_percent": 50, "seeks_per_view": 3}
    restless = scenario(players, seed=seed)
    spans = viewers(restless)[0].views[0].spans
    fetches, _, _ = watch(tmp_path, even_movie(segments=8), [(1, 1e9)], spans=spans)
    requests = segment_requests(restless)
    assert [f"/0/{r.segment}" for r in requests] == [fetch.path for fetch in fetches]
    assert [r.at_s for r in requests] == pytest.approx([f.at_s for f in fetches], abs=1e-3)


@pytest.fixture
def traced(tmp_path):
    def traced(rows, count=3, **keys):
        (tmp_path / "t.csv").write_text("time,site,video\n" + "\n".join(rows.split()))
        return scenario({"count": count, "arrivals": {"trace": tmp_path / "t.csv", **keys}})

    return traced


def test_a_trace_gives_times_and_sites_and_its_favourite_title_is_the_first_video(traced):
    rows = "100,b,rare 102,b,hit 104,a,hit 120,b,hit 900,a,late"
    everyone = viewers(traced(rows, count=4, speedup=2, duration_s=60))
    assert [(v.site, [(view.at_s, view.video) for view in v.views]) for v in everyone] == [
        ("b", [(0, "v1"), (10, "v0")]),
        ("b", [(1, "v0")]),
        ("a", [(2, "v0")]),
        ("b", []),
    ]


def test_a_trace_of_the_catalogues_own_names_keeps_them(traced):
    assert [r.video for r in segment_requests(traced("0,a,v7")) if r.jumped] == ["v7"]


def test_what_was_lost_of_a_trace_is_said(traced):
    said = []
    viewers(traced("soon,a,x " + " ".join(f"{9 * n},a,t{n}" for n in range(11))), said.append)
    assert "1 row was damaged" in said[0]
    assert "11 titles share 10 videos" in said[1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,a,x 1,a,x 2,a,x 3,a,x", "3 s in, it needs more viewers than `count: 3`"),
        ("0,a,x 1,zz,x", "line 3: site: unknown site 'zz'.*`skip_unknown_sites: true`.*`spread`"),
        ("", "t.csv: "),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(traced, rows, cause):
    with pytest.raises(InputError, match=cause):
        viewers(traced(rows))


@pytest.mark.parametrize(
    ("keys", "catalogue", "cause"),
    [
        ({"arrivals": "t.csv", "views": 2}, {}, "views: leave it out"),
        ({"abr": "bola", "buffer_s": 1.5}, {}, "room for two segments, which is 2 s"),
        ({"player": "dashjs"}, {"format": "hls"}, "dashjs does not play HLS"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(keys, catalogue, cause):
    with pytest.raises(ValueError, match=cause):
        scenario({"count": 1, **keys}, catalogue=catalogue)
