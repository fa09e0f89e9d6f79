"""The two promises: released names keep working, and what a release stored keeps opening."""

import shutil

import pytest

from hubcache._messages import Holding
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.scenario.schedule import segment_requests
from hubcache.topologies import load_cluster, save_cluster
from tests.compatibility import surface
from tests.edge.rig import payload

VERSION_1 = surface.HERE / "version-1"
VIEWS = [
    ("u1", "v0"),
    ("u1", "v4"),
    ("u2", "v3"),
    ("u2", "v5"),
    ("u3", "v1"),
    ("u3", "v1"),
    ("u4", "v4"),
    ("u4", "v5"),
    ("u5", "v2"),
    ("u5", "v3"),
    ("u6", "v0"),
    ("u6", "v2"),
]


def test_nothing_that_was_released_is_gone(tmp_path):
    # A testbed test checks the keys of `emulate`, as they need a testbed.
    released = surface.released("") - surface.released("json emulate")
    assert {line.split()[0] for line in released} == {
        "python",
        "strategy",
        "command",
        "json",
        "route",
        "metric",
    }
    assert sorted(released - surface.offline_surface(tmp_path)) == []


def test_a_version_1_cluster_opens_whole(tmp_path):
    cluster = load_cluster(VERSION_1 / "cluster.yaml")
    assert [site.cache for site in cluster.sites] == [None, 2e6, 2e6, 1e6]
    assert [link.delay_ms for link in cluster.links] == [3, 5, 2, 2]
    assert (cluster.site("r1").zone, cluster.site("r1").position.y_m) == ("north", 20)
    assert list(cluster.origins[0].ignore_query) == ["token"]
    assert int(cluster.controller.options["replicas"]) == 1
    assert sum(request.count for request in cluster.requests) == 10
    save_cluster(cluster, tmp_path / "again.yaml")
    assert load_cluster(tmp_path / "again.yaml") == cluster


def test_a_version_1_scenario_keeps_its_meaning():
    scenario = load_scenario(str(VERSION_1 / "scenario.yaml"))
    assert list(scenario.strategy_names) == ["none", "crcbp", "adaptive"]
    assert [event.at_s for event in scenario.events] == [4, 6, 9, 11]
    views = [(r.user, r.video) for r in segment_requests(scenario) if r.segment == 0]
    assert sorted(views) == VIEWS


@pytest.mark.parametrize("restarts", [0, 1])
async def test_a_version_1_cache_directory_serves_all_that_it_holds(rig, restarts):
    shutil.copytree(VERSION_1 / "cache", rig.path / "r0")
    edge = await rig.lone()
    for _ in range(restarts):
        await edge.restart()
    held = {(r.unit.key[-3:], r.whole, r.pinned) for r in rig.hub.heard("r0", Holding)}
    assert held >= {("v/0", True, True), ("v/1", False, True)}
    for number in range(1, 5):
        reply = await edge.get(f"/v/seg-{number}.m4s")
        assert (reply.source, reply.body) == ("local", payload(1000, number))
    part = await edge.get("/film.mp4", range="bytes=1200-1299")
    assert (part.status, part.body) == (206, payload(5000, "film")[1200:1300])
    assert rig.origin.requests == []
