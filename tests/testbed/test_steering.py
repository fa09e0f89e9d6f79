"""The switches, and not the edges, choose the replica."""

import signal
import subprocess
from urllib.parse import urlencode

import pytest

from hubcache.controller.openflow.pipeline import Priority, Table
from tests.testbed.helpers import Bed

CACHE_BYTES = 500_000  # one of the four videos
CLUSTER = {
    "hub": "hub",
    "backhaul": {"delay_ms": 25, "rate_mbps": 50},
    "sites": [
        {"name": "hub", "cache": 0},
        {"name": "home"},
        {"name": "near", "cache": CACHE_BYTES},
        {"name": "far", "cache": CACHE_BYTES},
    ],
    "links": [
        {"from": "hub", "to": "home", "delay_ms": 3, "rate_mbps": 50},
        {"from": "home", "to": "near", "delay_ms": 1, "rate_mbps": 50},
        {"from": "home", "to": "far", "delay_ms": 10, "rate_mbps": 25},
    ],
}
SEGMENT = "/v0/seg-3.m4s"


@pytest.fixture(scope="module")
def bed():
    with Bed.of(CLUSTER, "crcbp", {"replicas": 2}, players={"count": 1, "sites": ["home"]}) as bed:
        bed.download_video("u1", "v0")
        bed.wait_until(lambda: bed.holders("v0") == {"near", "far"}, "two replicas")
        bed.wait_for("settled")
        yield bed


def served(bed):
    """What each replica's edge says that it has served to other edges."""
    name = "hubcache_edge_peer_requests_total"
    return {site: bed.metric(name, site, result="hit") for site in ("near", "far")}


def tally(bed, replica):
    return bed.packets("home", f"table={Table.TALLY:d},dl_dst={bed.wiring[replica].edge.mac}")


def test_one_rule_decides_which_replica_serves_a_segment(bed):
    query = urlencode({"user": bed.address_of("u1"), "url": bed.origin_url + SEGMENT})
    address = bed.api(f"/v1/explain?{query}")["service_address"]
    match = f"table={Table.STEER:d},ip,nw_dst={address}"
    (rule,) = bed.rules("home", match)
    assert bed.wiring["near"].edge.mac in rule

    before, packets = served(bed), bed.packets("home", match)
    reply = bed.fetch("u1", SEGMENT)
    assert (reply.body, reply.source) == (bed.original(SEGMENT), "peer; site=near")
    assert bed.packets("home", match) > packets
    assert served(bed) == {"near": before["near"] + 1, "far": before["far"]}

    # Paused, the controller can neither repair the rule nor have a hand in what follows.
    controller = bed.services["controller"]
    controller.send_signal(signal.SIGSTOP)
    try:
        rules, packets = set(bed.rules("home")), tally(bed, "far")
        actions = f"set_field:{bed.wiring['far'].edge.mac}->eth_dst,goto_table:{Table.TALLY:d}"
        changed = f"priority={Priority.HOST:d},{match},actions={actions}"
        bed.ofctl("home", "mod-flows", "--strict", changed)
        reply = bed.fetch("u1", SEGMENT)
        assert {line.strip() for line in rules - set(bed.rules("home"))} == {rule}
        assert tally(bed, "far") > packets
    finally:
        controller.send_signal(signal.SIGCONT)
    assert (reply.body, reply.source) == (bed.original(SEGMENT), "peer; site=far")
    assert served(bed) == {"near": before["near"] + 1, "far": before["far"] + 1}


def test_unmodified_ffmpeg_decodes_a_whole_video_from_the_replicas(bed):
    def decode(source):
        return ["ffmpeg", "-nostdin", "-v", "error", "-xerror", "-i", source, "-f", "framemd5", "-"]

    before = sum(served(bed).values())
    frames = bed.run("u1", *decode(f"{bed.origin_url}/v0/manifest.mpd"))
    on_disk = decode(bed.videos["v0"].directory / "manifest.mpd")
    assert frames == subprocess.check_output(on_disk, text=True)
    assert sum(not line.startswith("#") for line in frames.splitlines()) == 8 * 25
    assert sum(served(bed).values()) >= before + 8


def test_demand_beyond_storage_is_served_through_the_hub(bed):
    for video in bed.videos:
        bed.download_video("u1", video)
    bed.wait_for("settled")
    held = {video for video in bed.videos if bed.holders(video)}
    assert 0 < len(held) < len(bed.videos)
    for site in ("near", "far"):
        assert 0 < bed.site_status(site)["used_bytes"] <= CACHE_BYTES
    left_out = min(bed.videos.keys() - held)
    assert bed.fetch("u1", f"/{left_out}/seg-1.m4s").source.startswith("origin")
    hub = str(bed.wiring["hub"].edge.address)
    assert {request["client"] for request in bed.origin_requests()} == {hub}


def test_the_metrics_reach_the_machines_loopback(bed):
    assert bed.api_url.startswith("http://127.0.0.1:")
    assert bed.metric("hubcache_cluster_info", hub="hub", strategy="crcbp") == 1
