"""The control channel: demand, pins, fills, purges and metrics."""

import asyncio
import gzip
import shutil
import struct
import subprocess

import pytest

from hubcache._messages import (
    Demand,
    FillFailed,
    Heartbeat,
    Hello,
    Holding,
    Learn,
    Lost,
    Pin,
    Prefetch,
    Release,
    Segment,
    Unit,
    Welcome,
)
from hubcache.edge.control import demand
from hubcache.edge.fetch import manifest_loader
from tests.edge.rig import ORIGIN, mpd, payload, playlist, until

VIDEO = f"{ORIGIN}/v/manifest.mpd"


def unit(index):
    names = [f"seg-{number}.m4s" for number in range(4 * index + 1, 4 * index + 5)]
    names = names if index else ["init.mp4", *names]
    segments = tuple(Segment(f"{ORIGIN}/v/{name}") for name in names)
    return Unit(f"{VIDEO}#v/{index}", VIDEO, "v", segments, 4000 if index else 4100)


async def sources(edge, *numbers):
    return [(await edge.get(f"/v/seg-{number}.m4s")).source for number in numbers]


async def test_demand_names_the_unit_and_those_ahead(edge, origin, hub, monkeypatch):
    origin.video(size=3000)
    await edge.get("/v/manifest.mpd")
    await sources(edge, 1, 2, 1, 5)
    first, second = await hub.hears("r0", Demand), await hub.hears("r0", Demand, 2)
    assert (first.user, first.repeat) == ("127.0.0.1", False)
    assert (first.unit.key, first.unit.segments) == (unit(0).key, unit(0).segments)
    assert first.ahead == (unit(1),)  # sized from the bandwidth
    assert (second.unit.key, second.ahead) == (unit(1).key, ())
    assert second.unit.size_bytes == 12_000  # sized from the segments seen
    monkeypatch.setattr(demand, "DEMAND_REPEAT_S", 0)
    await sources(edge, 5)
    assert (await hub.hears("r0", Demand, 3)).repeat


async def test_only_cacheable_objects_are_demand(edge, origin, hub):
    origin.put("/private", b"x", headers={"Cache-Control": "private"})
    origin.put("/bad.mpd", b"<MPD")
    origin.put("/a", payload(700), framing="chunked")
    for path in ("/private", "/bad.mpd", "/bad.mpd", "/missing", "/a"):
        await edge.get(path)
    alone = Unit(f"{ORIGIN}/a", f"{ORIGIN}/a", "", (Segment(f"{ORIGIN}/a"),), 700)
    assert (await hub.hears("r0", Demand)).unit == alone
    assert hub.heard("r0", Holding) == [Holding(alone, whole=True, pinned=False)]
    await hub.ask("r0", "purge", prefix=ORIGIN)
    assert hub.heard("r0", Lost) == [Lost(alone.key)]


async def test_an_unreadable_manifest_is_served_unchanged_and_its_segments_cached(edge, origin):
    origin.video()
    origin.put("/v/manifest.mpd", mpd()[:-9])
    reply = await edge.get("/v/manifest.mpd")
    assert (reply.body, reply.headers["Cache-Control"]) == (mpd()[:-9], "max-age=600")
    assert await sources(edge, 1, 1) == ["origin", "local"]


@pytest.mark.parametrize(
    "page",
    [
        {"body": mpd(), "headers": {"Content-Type": "application/octet-stream"}},
        {"body": mpd(), "headers": {"Content-Type": "text/xml", "Cache-Control": "no-store"}},
        {"body": mpd(), "headers": {"Content-Type": "application/dash+xml"}, "framing": "close"},
        {
            "body": gzip.compress(mpd(), mtime=0),
            "headers": {"Content-Type": "application/dash+xml", "Content-Encoding": "gzip"},
        },
    ],
    ids=["unlabelled", "uncacheable", "unframed", "compressed"],
)
async def test_manifests_are_recognised_however_they_are_served(edge, origin, hub, page):
    origin.video()
    origin.put("/v/play", **page)
    assert (await edge.get("/v/play", range="bytes=0-")).body == page["body"]
    await sources(edge, 1)
    assert (await hub.hears("r0", Demand)).unit.key == f"{ORIGIN}/v/play#v/0"


async def test_a_pinned_unit_is_filled_and_outlasts_spare_ones(rig, origin, hub):
    edge = await rig.lone(cache=6000)
    origin.video(12)
    await hub.order("r0", Pin(unit(1), fill=True))
    assert await hub.hears("r0", Holding) == Holding(unit(1), whole=True, pinned=True)
    assert await sources(edge, 1, 2, 3, 4, 5, 8) == ["origin"] * 4 + ["local"] * 2
    await hub.order("r0", Pin(unit(1), fill=True))
    assert [h.unit for h in hub.heard("r0", Holding) if h.pinned] == [unit(1)] * 2
    await hub.order("r0", Release(unit(1).key))
    await sources(edge, 9, 10, 11, 12)
    await until(lambda: Lost(unit(1).key) in hub.heard("r0", Lost))
    assert edge.metrics.fill_bytes == 4000


async def test_pins_may_fill_the_cache_to_the_brim_and_no_further(rig, origin, hub):
    edge = await rig.lone(cache=8100)
    origin.video(12)
    await hub.order("r0", Pin(unit(0), fill=True), Pin(unit(1), fill=True))
    await hub.hears("r0", Holding, 2)
    await hub.order("r0", Pin(unit(2), fill=True))
    assert await hub.hears("r0", FillFailed) == FillFailed(unit(2).key, "no room")
    assert await sources(edge, 1, 8, 9, 9) == ["local", "local", "origin", "origin"]


@pytest.mark.parametrize(
    ("page", "reason"),
    [({"status": 404}, "404"), ({"headers": {"Cache-Control": "no-store"}}, "does not allow")],
)
async def test_a_fill_that_cannot_succeed_says_why(edge, origin, hub, page, reason):
    origin.video()
    origin.put("/v/seg-6.m4s", b"x", **page)
    await hub.order("r0", Pin(unit(1), fill=True))
    assert reason in (await hub.hears("r0", FillFailed)).reason


async def test_without_keep_passing_only_pins_are_stored(rig, origin, hub):
    hub.keep_passing = False
    edge = await rig.lone()
    origin.video()
    await edge.get("/v/manifest.mpd")
    assert await sources(edge, 1, 1, 5) == ["origin"] * 3
    assert not edge.files()
    page = origin.put("/v/seg-6.m4s", payload(1000), gate=asyncio.Event(), gate_at=10)
    passing = await edge.open("/v/seg-6.m4s")
    await hub.order("r0", Pin(unit(1), fill=False))
    page.gate.set()
    await passing.read()
    assert await sources(edge, 5, 6, 7, 7, 8) == ["local", "local", "origin", "local", "origin"]
    assert await hub.hears("r0", Holding) == Holding(unit(1), whole=True, pinned=True)
    await hub.order("r0", Release(unit(1).key))
    assert (hub.heard("r0", Lost), edge.files()) == ([Lost(unit(1).key)], [])
    await hub.order("r0", Welcome(keep_passing=True))
    assert await sources(edge, 2, 2) == ["origin", "local"]


async def test_prefetch_is_bounded_and_stops_on_release(edge, origin, hub):
    origin.video()
    gate = asyncio.Event()
    for number in range(5, 9):
        origin.put(f"/v/seg-{number}.m4s", payload(1000), gate=gate, gate_at=10)
    await edge.get("/v/manifest.mpd")
    await hub.order("r0", Prefetch(unit(1)))
    await until(lambda: len(edge.files("part")) == 2)
    async with edge.open("/v/seg-5.m4s") as viewer:
        await hub.order("r0", Release(unit(1).key))
        gate.set()
        assert await viewer.read() == payload(1000)
    await hub.order("r0")
    assert sorted(r.path for r in origin.requests[1:]) == ["/v/seg-5.m4s", "/v/seg-6.m4s"]
    assert (len(edge.files()), edge.files("part")) == (2, [])  # the manifest and the viewer's


async def test_prefetch_waits_for_a_viewer_but_not_for_ever(edge, origin, hub):
    origin.video()
    page = origin.put("/slow", b"x", gate=asyncio.Event())
    viewer = asyncio.create_task(edge.get("/slow"))
    await until(lambda: origin.requests)
    loop = asyncio.get_running_loop()
    ordered = loop.time()
    await hub.order("r0", Prefetch(unit(1)))
    await until(lambda: len(origin.requests) > 1)
    assert loop.time() - ordered >= 0.9
    page.gate.set()
    await viewer
    await until(lambda: Holding(unit(1), whole=True, pinned=False) in hub.heard("r0", Holding))
    await sources(edge, 5)
    await hub.ask("r0", "purge", prefix=f"{ORIGIN}/v/")
    assert edge.metrics.wasted_prefetch_bytes == 3000


async def test_a_fill_carries_the_viewers_token_and_variant(rig, origin, hub):
    edge = await rig.lone(origin={"ignore_query": ["token"]})
    origin.video()
    for number in range(1, 9):
        origin.put(f"/v/seg-{number}.m4s", payload(1000), headers={"Vary": "Origin"})
    await edge.get("/v/manifest.mpd?token=ann")
    await edge.get("/v/seg-1.m4s?token=ann", origin="http://site.example")
    ahead = (await hub.hears("r0", Demand)).ahead[0]
    assert ahead.key == unit(1).key
    await hub.order("r0", Prefetch(ahead))
    await hub.hears("r0", Holding)
    assert origin.asked("/v/seg-5.m4s")[0].target == "/v/seg-5.m4s?token=ann"
    assert (
        await edge.get("/v/seg-5.m4s?token=bob", origin="http://site.example")
    ).source == "local"


@pytest.mark.parametrize("keep_passing", [True, False])
async def test_a_restart_reports_holdings_and_still_knows_the_video(rig, origin, hub, keep_passing):
    hub.keep_passing = keep_passing
    edge = await rig.lone()
    origin.video(12)
    await edge.get("/v/manifest.mpd")
    await hub.order("r0", Pin(unit(0), fill=True), Pin(unit(1), fill=False))
    await hub.hears("r0", Holding)
    await edge.restart()
    *inventory, _ = [r for r in hub.reports["r0"] if isinstance(r, Holding | Hello)]
    assert set(inventory) == {Holding(unit(0), True, True), Holding(unit(1), False, True)}
    await until(lambda: edge.metrics.manifests["parsed"])
    assert await sources(edge, 1) == ["local"]
    assert (await hub.hears("r0", Demand)).unit == unit(0)


async def test_a_reconnection_reports_everything_again(rig, origin, hub, tmp_path):
    (tmp_path / "token").write_text("sesame-sesame-sesame\r\n", encoding="utf-8-sig")
    edge = await rig.lone(controller={"socket": rig.socket, "token_file": tmp_path / "token"})
    assert hub.authorization == "Bearer sesame-sesame-sesame"
    origin.video()
    await edge.get("/v/manifest.mpd")
    await sources(edge, 5, 6, 7, 8, 8)
    await hub.hang_up("r0")
    beat = await hub.hears("r0", Heartbeat)
    assert hub.reports["r0"][:2] == [Holding(unit(1), whole=True, pinned=False), Hello()]
    assert beat.requests == {"local": 1, "peer": 0, "hub": 0, "origin": 5}
    assert beat.used_bytes == 4000 + len(mpd())


async def test_learn_reads_a_manifest_for_a_viewer_who_has_moved(edge, origin, hub, monkeypatch):
    monkeypatch.setattr(manifest_loader, "_CATCH_UP_S", 15)
    origin.video()
    page = origin.put("/v/manifest.mpd", mpd(), gate=asyncio.Event())
    await hub.order("r0", Learn(VIDEO))
    asyncio.get_running_loop().call_later(0.1, page.gate.set)  # the viewer's request comes first
    await sources(edge, 5)
    assert (await hub.hears("r0", Demand)).unit.key == unit(1).key


async def test_a_purge_makes_way_for_a_restarted_stream(edge, origin, hub):
    for path in ("/live/1.ts", "/other/1.ts"):
        origin.put(path, b"old")
        await edge.get(path)
    page = origin.put("/live/2.ts", b"old", gate=asyncio.Event(), gate_at=1)
    under_way = await edge.open("/live/2.ts")
    for path in ("/live/1.ts", "/live/2.ts", "/other/1.ts"):
        origin.put(path, b"new")
    assert (await hub.ask("r0", "purge", prefix="http://VIDEO.example:80/live/")).purged == 1
    page.gate.set()
    await under_way.read()
    bodies = [(await edge.get(path)).body for path in ("/live/1.ts", "/live/2.ts", "/other/1.ts")]
    assert bodies == [b"new", b"new", b"old"]


async def test_a_live_unit_keeps_its_key_and_its_pin_as_it_grows(rig, origin, hub):
    hub.keep_passing = False
    edge = await rig.lone()
    for number in range(100, 105):
        origin.put(f"/{number}.ts", payload(500))
    origin.put("/live.m3u8", playlist(99, 3))
    await edge.get("/live.m3u8")
    await edge.get("/100.ts")
    demanded = (await hub.hears("r0", Demand)).unit
    assert (demanded.key, len(demanded.segments)) == (f"{ORIGIN}/live.m3u8#media/25", 2)
    await hub.order("r0", Pin(demanded, fill=True))
    await hub.hears("r0", Holding)
    origin.put("/live.m3u8", playlist(102, 3))
    await edge.get("/live.m3u8?_HLS_msn=104")
    for number in (102, 103, 104):
        await edge.get(f"/{number}.ts")
    grown = await hub.hears("r0", Holding, 3)
    assert (grown.unit.key, grown.unit.size_bytes, grown.whole) == (demanded.key, 2000, True)
    assert (len(edge.files()), hub.heard("r0", Lost)) == (4, [])


async def test_byte_range_segments_are_filled_and_served_one_by_one(edge, origin, hub):
    film = payload(8000)
    origin.put("/film.ts", film)
    entries = "#EXTINF:1,\n#EXT-X-BYTERANGE:1000\nfilm.ts\n" * 8
    origin.put("/film.m3u8", f"#EXTM3U\n{entries}#EXT-X-ENDLIST".encode())
    await edge.get("/film.m3u8")
    assert (await edge.get("/film.ts", range="bytes=1100-1199")).body == film[1100:1200]
    assert origin.requests[-1].headers["range"] == "bytes=1000-1999"
    ahead = (await hub.hears("r0", Demand)).ahead[0]
    await hub.order("r0", Pin(ahead, fill=True))
    assert (await hub.hears("r0", Holding)).unit.size_bytes == 4000
    reply = await edge.get("/film.ts", range="bytes=5000-6999")
    assert (reply.body, reply.source) == (film[5000:7000], "local")


async def test_a_single_files_own_index_gives_its_segments(edge, origin, hub):
    rows = struct.pack(">III", 1000, 90_000, 0) * 8
    box = struct.pack(">I4sI4xIIIHH", 32 + len(rows), b"sidx", 0, 90_000, 0, 0, 0, 8) + rows
    origin.put("/film.mp4", payload(100) + box + payload(8000))
    origin.put(
        "/film.mpd",
        b"""<MPD mediaPresentationDuration="PT8S"><Period><AdaptationSet><Representation id="v">
        <BaseURL>film.mp4</BaseURL>
        <SegmentBase indexRange="100-227"><Initialization range="0-99"/></SegmentBase>
        </Representation></AdaptationSet></Period></MPD>""",
    )
    await edge.get("/film.mpd")
    assert (await edge.get("/film.mp4", range="bytes=100-227")).body == box
    await edge.get("/film.mp4", range="bytes=4228-5227")
    second = (await hub.hears("r0", Demand)).unit
    assert second.key == f"{ORIGIN}/film.mpd#v/1"
    assert [s.byte_range for s in second.segments] == [
        (a, a + 999) for a in range(4228, 8228, 1000)
    ]
    assert len(origin.asked("/film.mp4")) == 2


async def test_metrics(edge, origin, hub):
    origin.video()
    await sources(edge, 1, 1, 1)
    text = (await hub.ask("r0", "scrape")).metrics
    for line in (
        'hubcache_edge_requests_total{source="local"} 2.0',
        'hubcache_edge_sent_bytes_total{source="origin"} 1000.0',
        'hubcache_edge_fetch_duration_seconds_count{source="local"} 2.0',
        "hubcache_edge_cache_used_bytes 1000.0",
    ):
        assert line in text.splitlines()
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


@pytest.mark.parametrize(("merge_misses", "fetches"), [(True, 1), (False, 3)])
async def test_misses_at_one_moment_share_a_fetch_unless_the_strategy_is_none(
    edge, origin, hub, merge_misses, fetches
):
    await hub.order("r0", Welcome(keep_passing=False, merge_misses=merge_misses))
    page = origin.put("/a.ts", payload(5000), gate=asyncio.Event(), gate_at=1)
    replies = [await edge.open("/a.ts") for _ in range(3)]
    page.gate.set()
    assert [await reply.read() for reply in replies] == [payload(5000)] * 3
    assert len(origin.asked("/a.ts")) == fetches
