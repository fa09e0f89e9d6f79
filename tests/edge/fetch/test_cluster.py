"""Several edges: where a miss goes, and what happens when that fails."""

import asyncio

import aiohttp
import pytest

from hubcache._messages import Demand, Holding, Pin, Segment, Unit
from hubcache.edge.fetch import cache, upstream
from tests.edge.rig import ORIGIN, payload, playlist, until

BODY = payload(600_000)
GATEWAY = {"backhaul": {"delay_ms": 10}}


def place(reply):
    return reply.source, reply.site


async def test_a_miss_goes_wherever_the_switch_takes_it(rig, origin):
    _, r1, r2, r3 = await rig.edges({}, {}, {})
    origin.put("/a", BODY)
    rig.switch.rules["r3"] = "r1"
    replies = [await site.get("/a") for site in (r1, r1, r2, r3)]
    assert list(map(place, replies)) == [
        ("origin", "r0"),
        ("local", "r1"),
        ("hub", "r0"),
        ("peer", "r1"),
    ]
    assert all(reply.body == BODY for reply in replies)
    assert len(origin.requests) == 1
    assert r1.metrics.peer_requests["hit"] == 1
    assert not [name for name in origin.requests[0].headers if name.startswith("hubcache")]


async def test_an_edge_that_lacks_it_sends_the_asker_to_the_hub_once(rig, origin):
    _, r1, r2 = await rig.edges({}, {})
    origin.put("/a", BODY)
    rig.switch.rules["r2"] = "r1"
    reply = await r2.get("/a")
    assert (reply.body, place(reply)) == (BODY, ("origin", "r0"))
    assert r1.metrics.peer_requests["absent"] == 1
    assert not r1.files()


async def test_the_hubs_own_misses_are_steered_too(rig, origin):
    r0, r1 = await rig.edges({})
    origin.put("/a", BODY)
    origin.put("/b", BODY)
    assert place(await r0.get("/a")) == ("origin", "r0")
    assert r0.metrics.peer_requests["mirror"] == 1
    await r1.get("/b")
    await rig.hub.ask("r0", "purge", prefix="")
    rig.switch.rules["r0"] = "r1"
    assert place(await r0.get("/b")) == ("peer", "r1")


async def test_a_site_with_its_own_backhaul_fetches_for_itself_and_for_others(rig, origin):
    r0, r1, r2 = await rig.edges(GATEWAY, {})
    origin.put("/a", BODY)
    origin.put("/b", BODY)
    rig.switch.rules = {"r1": "r1", "r2": "r1"}
    assert place(await r1.get("/a")) == place(await r2.get("/b")) == ("origin", "r1")
    assert not r0.files()


@pytest.mark.parametrize("keep_passing", [True, False])
async def test_fifty_misses_across_the_cluster_make_one_fetch(rig, origin, keep_passing):
    rig.hub.keep_passing = keep_passing
    sites = await rig.edges({}, {}, {"cache": 0}, {})
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=1000)
    rig.switch.rules = {"r1": "r2", "r2": "r1"}
    replies = await asyncio.gather(*(sites[i % 5].open("/a") for i in range(50)))
    page.gate.set()
    assert [await reply.read() for reply in replies] == [BODY] * 50
    assert len(origin.requests) == 1


async def test_edges_steered_at_each_other_do_not_deadlock(rig, origin):
    r0, r1 = await rig.edges(GATEWAY)
    origin.put("/a", BODY)
    rig.switch.rules = {"r0": "r1", "r1": "r0"}
    replies = await asyncio.gather(r0.get("/a"), r1.get("/a"))
    assert [reply.body for reply in replies] == [BODY, BODY]
    assert r0.metrics.peer_errors == r1.metrics.peer_errors == 0


async def test_a_rule_change_under_a_transfer_resumes_it_elsewhere(rig, origin):
    _, r1, r2 = await rig.edges({}, GATEWAY)
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=200_000)
    async with r1.open("/a") as reply:
        first = await reply.content.readexactly(200_000)
        origin.put("/a", BODY)
        rig.switch.rules["r1"] = "r2"
        rig.switch.reset_all()
        assert first + await reply.read() == BODY
    page.gate.set()
    assert origin.requests[-1].headers["range"] == "bytes=200000-599999"
    assert r2.metrics.peer_sent_bytes == 400_000
    assert (await r1.get("/a")).source == "local"


async def test_a_path_that_goes_silent_is_given_up_for_the_hub(rig, origin, monkeypatch):
    monkeypatch.setattr(upstream, "_EDGE_TIMEOUT", aiohttp.ClientTimeout(sock_read=1))
    _, r1 = await rig.edges({})
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=200_000)
    async with r1.open("/a") as reply:
        first = await reply.content.readexactly(200_000)
        rig.switch.silent = True
        page.gate.set()
        assert first + await reply.read() == BODY
    assert len(origin.requests) == 1


async def test_a_slow_origin_is_not_mistaken_for_a_dead_hub(rig, origin):
    _, r1 = await rig.edges({})
    page = origin.put("/a", BODY, gate=asyncio.Event())
    asyncio.get_running_loop().call_later(3.3, page.gate.set)
    assert (await r1.get("/a")).body == BODY
    assert r1.metrics.peer_errors == 0


async def test_video_flows_with_the_hubs_edge_and_the_controller_dead(rig, origin):
    r0, r1 = await rig.edges({})
    origin.video()
    await r0.stop()
    await rig.hub.stop()
    assert place(await r1.get("/v/manifest.mpd")) == ("origin", "r1")
    assert (await r1.get("/v/seg-1.m4s")).body == payload(1000, 1)


async def test_a_stale_replica_revalidates_through_the_hub(rig, origin):
    _, r1, r2 = await rig.edges({}, {})
    origin.put("/a", BODY, headers={"Cache-Control": "max-age=0"})
    await r1.get("/a")
    rig.switch.rules["r2"] = "r1"
    reply = await r2.get("/a")
    assert (reply.body, place(reply)) == (BODY, ("peer", "r1"))
    assert "if-none-match" in origin.requests[-1].headers


async def test_age_adds_up_across_edges(rig, origin):
    _, r1 = await rig.edges({})
    origin.put("/a", b"x", headers={"Age": "100"})
    assert 100 <= int((await r1.get("/a")).headers["Age"]) < 110


async def test_a_live_playlist_is_as_short_lived_at_the_far_edge(rig, origin):
    _, r1 = await rig.edges({})
    day = {"Cache-Control": "max-age=86400"}
    origin.put("/live.m3u8", playlist(0, 3, target_s=1), headers=day)
    await r1.get("/live.m3u8")
    origin.put("/live.m3u8", playlist(1, 3, target_s=1), headers=day)
    await asyncio.sleep(0.5)
    assert (await r1.get("/live.m3u8")).body == playlist(1, 3, target_s=1)


@pytest.mark.parametrize(
    "page", [{"headers": {"Cache-Control": "private"}}, {"framing": "close"}], ids=str
)
async def test_what_the_hub_may_not_store_no_edge_stores(rig, origin, page):
    r0, r1 = await rig.edges({})
    origin.put("/a", BODY, **page)
    reply = await r1.get("/a")
    assert (reply.body, place(reply)) == (BODY, ("origin", "r0"))
    assert not r0.files() + r1.files()


async def test_other_methods_travel_through_the_hub(rig, origin):
    _, r1 = await rig.edges({})
    origin.put("/licence", lambda request: request.body[::-1])
    reply = await r1.get("/licence", method="POST", data=b"abc")
    assert (reply.body, place(reply)) == (b"cba", ("origin", "r0"))


async def test_the_hub_reports_units_that_its_peers_fetched(rig, origin, hub):
    _, r1, _ = await rig.edges({}, {})
    origin.video()
    await r1.get("/v/manifest.mpd")
    await r1.get("/v/seg-1.m4s")
    unit = (await hub.hears("r1", Demand)).unit
    await hub.order("r2", Pin(unit, fill=True))
    at_hub, at_r2 = await hub.hears("r0", Holding), await hub.hears("r2", Holding)
    assert (at_hub.unit.key, at_hub.unit.size_bytes, at_hub.pinned) == (unit.key, 4100, False)
    assert (at_r2.unit, at_r2.pinned) == (at_hub.unit, True)
    assert len(hub.heard("r2", Holding)) == 1
    assert not hub.heard("r0", Demand)


@pytest.mark.parametrize("replica", [False, True])
async def test_an_edge_that_meets_a_viewer_in_mid_video_learns_the_manifest(
    rig, origin, hub, replica
):
    _, r1, r2 = await rig.edges({}, {})
    origin.video()
    await r1.get("/v/manifest.mpd")
    await r1.get("/v/seg-1.m4s")
    before = await hub.hears("r1", Demand)
    if replica:
        await hub.order("r2", Pin(before.unit, fill=True))
        await hub.hears("r2", Holding)
    await r2.get("/v/seg-2.m4s")
    await until(lambda: r2.metrics.manifests["parsed"])
    await r2.get("/v/seg-5.m4s")
    await hub.order("r2")
    reports = hub.heard("r2", Demand) + hub.heard("r2", Holding)
    assert {report.unit.video for report in reports} == {before.unit.video}
    assert hub.heard("r2", Demand)[-1].unit.key == before.ahead[0].key


async def test_the_hub_holds_a_fill_back_while_a_viewer_has_the_backhaul(rig, origin, hub):
    r0, r1, _ = await rig.edges({}, {})
    origin.video()
    await r1.get("/v/manifest.mpd")
    page = origin.put("/v/seg-1.m4s", BODY, gate=asyncio.Event())
    viewer = asyncio.create_task(r1.get("/v/seg-1.m4s"))
    ahead = (await hub.hears("r1", Demand)).ahead[0]
    await until(lambda: origin.asked("/v/seg-1.m4s"))
    await hub.order("r2", Pin(ahead, fill=True))
    await until(lambda: r0.metrics.peer_requests["busy"])
    page.gate.set()
    await viewer
    assert (await hub.hears("r2", Holding)).whole


async def test_the_peer_port_serves_no_player_and_no_metrics(rig):
    r0, _ = await rig.edges({})
    reply = await r0.raw(b"GET /metrics HTTP/1.0\r\n\r\n", "peers")
    assert reply.startswith(b"HTTP/1.1 403")
    assert (await r0.get("/metrics")).status == 404


async def test_an_edge_that_is_getting_a_unit_relays_it_with_one_fetch(rig, origin):
    r0, r1, r2 = await rig.edges({}, {})
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=1)
    unit = Unit(f"{ORIGIN}/a", f"{ORIGIN}/a", "", (Segment(f"{ORIGIN}/a"),), len(BODY))
    await rig.hub.order("r1", Pin(unit, fill=False))
    rig.switch.rules["r2"] = "r1"
    replies = [await site.open("/a") for site in (r1, r2)]
    page.gate.set()
    assert [await reply.read() for reply in replies] == [BODY, BODY]
    assert (r0.metrics.peer_requests["fetched"], r1.metrics.peer_requests["fetched"]) == (1, 1)


async def test_two_edges_that_are_sent_to_each_other_fall_back_to_the_hub(rig, origin, monkeypatch):
    monkeypatch.setattr(cache, "RELAY_WAIT_S", 0.1)
    _, r1, _ = await rig.edges({}, {})
    origin.put("/a", BODY)
    unit = Unit(f"{ORIGIN}/a", f"{ORIGIN}/a", "", (Segment(f"{ORIGIN}/a"),), len(BODY))
    for site in ("r1", "r2"):
        await rig.hub.order(site, Pin(unit, fill=False))
    rig.switch.rules = {"r1": "r2", "r2": "r1"}
    assert (await r1.get("/a")).body == BODY
    assert (r1.metrics.peer_requests["absent"], len(origin.requests)) == (1, 1)
