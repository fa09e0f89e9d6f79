"""Both players through the switches and an edge."""

from hubcache.emulation.audience import Audience
from tests.telemetry.browser import program
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "hub",
    "sites": [{"name": "hub"}, {"name": "a", "cache": "20 MB"}],
    "links": [{"from": "hub", "to": "a", "delay_ms": 2, "rate_mbps": 5}],
}
CATALOGUE = {"videos": 1, "segments": 6, "bitrates_kbps": [200, 400]}
GROUP = {"count": 1, "views": 1, "abr": "throughput"}


def test_both_players_adapt_and_report_alike():
    program("chromium")
    players = [GROUP, GROUP | {"player": "dashjs"}]
    with Bed.of(CLUSTER, "lru", catalogue=CATALOGUE, players=players) as bed:
        audience = Audience(bed)
        bed.wait_until(audience.finished, "the viewers", 120)
    assert not any(missed.segments for missed in audience.missed)
    for user in ("u1", "u2"):
        fetches = [fetch for fetch in audience.fetches if fetch.user == user]
        assert {fetch.kind for fetch in fetches} == {"manifest", "init", "segment", "audio"}
        assert all(fetch.outcome == "ok" and fetch.source for fetch in fetches)
        played = [record for record in audience.played if record.user == user]
        assert [record.wait for record in played] == ["start", *["stall"] * 5]
        assert {record.bitrate_kbps for record in played} == {200, 400}
