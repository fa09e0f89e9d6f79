"""The reactive strategies on real packets, and the replay's account of the same viewers."""

import pytest

from hubcache.emulation.run import measure
from hubcache.experiments._plan import ScenarioRequests
from tests.evaluation.replays import run
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "r0",
    "backhaul": {"delay_ms": 30},
    # A video is 0.1 MB, so each site holds one, and the hub none.
    "sites": [{"name": "r0", "cache": 0}, *({"name": f"r{n}", "cache": "150 kB"} for n in (1, 2))],
    "links": [{"from": "r0", "to": "r1", "delay_ms": 2}, {"from": "r1", "to": "r2", "delay_ms": 2}],
}
CATALOGUE = {"videos": 2, "segments": 2, "bitrate_kbps": 400}
FIRST_VIEWER = {"count": 1, "sites": ["r2"], "videos": ["v0"], "views": 1}


@pytest.mark.parametrize("strategy", ["lru-nearest", "adaptive"])
def test_what_passes_is_kept_and_served_to_a_neighbour_as_the_replay_says(strategy):
    with Bed.of(CLUSTER, strategy, catalogue=CATALOGUE, players=FIRST_VIEWER) as bed:
        before = bed.counters()
        assert measure(bed, print, lambda *_: None)["failed"] == 0
        bed.wait_until(lambda: bed.holders("v0") == {"r2"}, "the replica at r2")
        bed.wait_for("settled")
        near, far = bed.add_user("r1"), bed.add_user("r2")
        assert {reply.source for reply in bed.download_video(near, "v0")} == {"peer; site=r2"}
        assert {reply.source for reply in bed.download_video(far, "v0")} == {"local; site=r2"}
        live = bed.counters().since(before)
        (first,) = ScenarioRequests(bed.scenario, print, print)

    replayed = run(strategy, bed.scenario.cluster, [first, (9, 1, *first[2:]), (9, 2, *first[2:])])
    assert (replayed.origin_fetches, replayed.peer_hits, replayed.local_hits) == (1, 1, 1)
    # The switches also count headers, acknowledgements and manifests.
    assert 1 <= live.backhaul_bytes / replayed.backhaul_bytes < 1.2
    assert live.probe_bytes > 0
    assert 1 <= (live.radio_bytes - live.probe_bytes) / replayed.radio_bytes < 1.33


def test_lru_nearest_evicts_on_a_real_edge():
    with Bed.of(CLUSTER, "lru-nearest", catalogue=CATALOGUE) as bed:
        user = bed.add_user("r1")
        for video, evicted in (("v0", "v1"), ("v1", "v0")):
            bed.download_video(user, video)
            bed.wait_until(
                lambda: (bed.holders(video), bed.holders(evicted)) == ({"r1"}, set()),  # noqa: B023
                f"{video} alone at r1",
            )
            bed.wait_for("settled")
        assert bed.fetch(user, "/v1/seg-1.m4s").source.startswith("local")
        assert bed.fetch(user, "/v0/seg-1.m4s").source.startswith("origin")
