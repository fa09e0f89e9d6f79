"""`hubcache replay --scenario` asks for what the testbed's viewers would."""

import json

import pytest

from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.experiments._plan import of_scenario
from tests.emulation.scenario.test_schedule import CLUSTER

CATALOGUE = {"videos": 1, "segments": 2, "bitrate_kbps": 600}


@pytest.fixture
def replayed(tmp_path):
    def replayed(players, cluster=CLUSTER, catalogue=CATALOGUE):
        path = tmp_path / "scenario.json"
        path.write_text(
            json.dumps({"cluster": cluster, "catalogue": catalogue, "players": players})
        )
        notes = []
        return of_scenario(load_scenario(path), notes.append, print), notes

    return replayed


@pytest.mark.parametrize(("keys", "size"), [({}, 75_000), ({"segment_size": "1 MB"}, 1e6)])
def test_links_are_weighed_at_the_catalogues_segment_size_unless_one_is_given(replayed, keys, size):
    comparison, _ = replayed({"count": 1}, CLUSTER | keys)
    assert comparison.cluster.segment_size == size


def test_adaptive_viewers_from_a_trace_are_replayed_at_the_middle_rung(replayed, tmp_path):
    (tmp_path / "t.csv").write_text("time,site,video\n0,a,x\n5,b,x\n")
    ladder = {"videos": 1, "segments": 2, "bitrates_kbps": [50, 100, 200]}
    players = {"count": 2, "arrivals": "t.csv", "abr": "bola", "player": "dashjs"}
    comparison, notes = replayed(players, catalogue=ladder)
    assert [row[:3] for row in comparison.requests] == [(0, 1, "v0/0"), (5, 2, "v0/0")]
    assert notes == [
        "Every viewer takes 100 kbit/s: in a replay no player adapts.",
        "t.csv: Read as CSV: time in seconds, site, video, every size 1. 2 requests over 5 s.",
    ]
