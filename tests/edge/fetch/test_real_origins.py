"""Origins as they are found: growing files, pauses, outages, compression and unsteady ETags."""

import asyncio
import gzip

import aiohttp
import pytest

from hubcache._messages import Demand
from hubcache.edge.fetch import cache, transfer, upstream
from tests.edge.rig import ORIGIN, mpd, payload, playlist, until

BODY = payload(300_000)
EXPIRED = {"Cache-Control": "max-age=0"}
LONG_PLAYLIST = playlist(0, 5_000, end=True)


def one_file(segments):
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2"]
    lines += [f"#EXTINF:2,\n#EXT-X-BYTERANGE:1000@{n * 1000}\nall.ts" for n in range(segments)]
    return "\n".join(lines).encode()


def span(number):
    return {"range": f"bytes={number * 1000}-{number * 1000 + 999}"}


@pytest.mark.parametrize("unsized", [False, True])
async def test_a_live_stream_in_one_growing_file_is_fetched_once(rig, origin, unsized):
    _, r1, r2 = await rig.edges({}, {})
    origin.put("/live.m3u8", one_file(4))
    for site in (r1, r2):
        await site.get("/live.m3u8")
    for number in range(4):
        origin.put("/all.ts", BODY[: (number + 1) * 1000], unsized=unsized)
        assert (await r1.get("/all.ts", **span(number))).body == BODY[number * 1000 :][:1000]
    for number in range(4):
        reply = await r2.get("/all.ts", **span(number))
        assert (reply.source, reply.body) == ("hub", BODY[number * 1000 :][:1000])
        assert reply.headers["Content-Range"].endswith("/*") == unsized
    assert len(origin.asked("/all.ts")) == 4
    origin.put("/all.ts", BODY[:5000], unsized=unsized)
    assert (await r2.get("/all.ts", range="bytes=3500-4499")).body == BODY[3500:4500]
    assert (await r2.get("/all.ts")).body == BODY[:5000]


async def test_a_range_past_the_stored_length_is_put_to_the_origin(edge, origin):
    origin.put("/a", BODY[:1000])
    await edge.get("/a")
    origin.put("/a", BODY[:2000])
    reply = await edge.get("/a", range="bytes=1000-")
    assert (reply.status, reply.body) == (206, BODY[1000:2000])


@pytest.mark.parametrize("etag", ['W/"weak"', '"server-{}"', None])
async def test_ranges_with_no_common_strong_tag_are_shared_but_not_joined(edge, origin, etag):
    for number in range(30):
        origin.put("/a", BODY, headers={"ETag": etag and etag.format(number)})
        await edge.get("/a", **span(number))
    await edge.restart()
    for number in range(30):
        reply = await edge.get("/a", **span(number))
        assert (reply.source, reply.body) == ("local", BODY[number * 1000 :][:1000])
    assert (await edge.get("/a", range="bytes=500-1499")).source == "origin"
    origin.put("/a", BODY[:-1])
    await edge.get("/a", **span(40))
    assert len(edge.files()) == 1


async def test_a_206_for_another_range_is_passed_on_as_it_is(edge, origin):
    origin.put("/a", b"01234", status=206, headers={"Content-Range": "bytes 0-4/10"})
    reply = await edge.get("/a", range="bytes=-5")
    assert (reply.headers["Content-Range"], reply.body) == ("bytes 0-4/10", b"01234")
    assert not edge.files()


async def test_a_range_that_joins_a_chunked_fetch_gets_a_206(edge, origin):
    page = origin.put("/a", BODY, framing="chunked", gate=asyncio.Event(), gate_at=5000)
    async with edge.open("/a") as whole:
        await whole.content.readexactly(5000)
        later = asyncio.gather(*(edge.get("/a", range=f"bytes={r}") for r in ("6000-", "-10")))
        early = await edge.get("/a", range="bytes=10-19")
        page.gate.set()
        replies = [early, *await later]
    assert [(r.status, r.headers["Content-Range"], r.body) for r in replies] == [
        (206, "bytes 10-19/*", BODY[10:20]),
        (206, "bytes 6000-299999/300000", BODY[6000:]),
        (206, "bytes 299990-299999/300000", BODY[-10:]),
    ]
    assert len(origin.requests) == 1


async def test_a_silent_origin_costs_only_the_first_viewer_a_wait(edge, origin, monkeypatch):
    gate = asyncio.Event()
    for path in ("/a", "/b"):
        origin.put(path, b"old", headers=EXPIRED)
        await edge.get(path)
        origin.put(path, b"new", headers=EXPIRED, gate=gate)
    monkeypatch.setattr(cache, "STALE_AFTER_S", 0.05)
    assert (await edge.get("/a")).body == b"old"
    monkeypatch.setattr(cache, "STALE_AFTER_S", 3600)
    async with asyncio.timeout(15):
        assert [(await edge.get(path)).body for path in ("/b", "/a", "/b")] == [b"old"] * 3
    assert edge.metrics.stale_replies == 4
    gate.set()
    await until(lambda: edge.metrics.origin_bytes == 12)
    origin.put("/a", b"newer", headers=EXPIRED)
    assert (await edge.get("/a")).body == b"newer"


async def test_stale_while_revalidate_answers_at_once_within_its_window(edge, origin):
    for path, age in (("/in", "20"), ("/out", "700")):
        control = {"Cache-Control": "max-age=10, stale-while-revalidate=600", "Age": age}
        origin.put(path, b"old", headers=control)
        await edge.get(path)
    origin.put("/out", b"new")
    page = origin.put("/in", b"new", gate=asyncio.Event())
    replies = [await edge.get(path, pragma="other") for path in ("/in", "/in", "/out")]
    assert [reply.body for reply in replies] == [b"old", b"old", b"new"]
    page.gate.set()
    await until(lambda: edge.metrics.origin_bytes == 12)
    assert ((await edge.get("/in")).body, len(origin.asked("/in"))) == (b"new", 2)


async def test_a_long_pause_in_mid_body_cuts_no_one_behind_the_hub(rig, origin, monkeypatch):
    monkeypatch.setattr(upstream, "_EDGE_TIMEOUT", aiohttp.ClientTimeout(sock_read=0.3))
    sites = await rig.edges({})
    gate = asyncio.Event()
    pages = {
        "/plain": {},
        "/untagged": {"etag": False, "framing": "chunked"},
        "/private": {"headers": {"Cache-Control": "private"}},
        "/error": {"status": 404},
    }
    for path, page in pages.items():
        origin.put(path, BODY, gate=gate, gate_at=1000, **page)
    replies = [await site.open(path) for path in pages for site in sites]
    await asyncio.sleep(2)  # more silences than an edge would sit through by itself
    gate.set()
    assert [await reply.read() == BODY for reply in replies] == [True] * 8
    assert len(origin.asked("/plain")) == len(origin.asked("/untagged")) == 1


@pytest.mark.parametrize("crawls", [False, True])
async def test_a_connection_that_crawled_is_not_used_again(rig, origin, monkeypatch, crawls):
    monkeypatch.setattr(transfer, "CRAWL_S", 0 if crawls else 3600)
    _, r1 = await rig.edges({})
    origin.video()
    await r1.get("/v/manifest.mpd")
    page = origin.put("/v/seg-1.m4s", BODY, gate=asyncio.Event(), gate_at=10)
    async with r1.open("/v/seg-1.m4s") as reply:
        await reply.content.readexactly(10)
        page.gate.set()
        await reply.read()
    await r1.get("/v/seg-2.m4s")
    assert rig.switch.connections == 1 + crawls


def put_compressible(origin, path, text, **behaviour):
    def accepts(request):
        return "gzip" in request.headers["accept-encoding"]

    return origin.put(
        path,
        lambda request: gzip.compress(text) if accepts(request) else text,
        extra=lambda request: {"Content-Encoding": "gzip"} if accepts(request) else {},
        **behaviour,
    )


@pytest.mark.parametrize("origin_compresses", [True, False])
async def test_a_manifest_travels_compressed(rig, origin, origin_compresses):
    r0, r1, r2 = await rig.edges({}, {})
    if origin_compresses:
        put_compressible(origin, "/a.m3u8", LONG_PLAYLIST)
    else:
        origin.put("/a.m3u8", LONG_PLAYLIST)
    for site in (r1, r2, r2, r0):
        reply = await site.get("/a.m3u8")
        assert (reply.body, "Content-Encoding" in reply.headers) == (LONG_PLAYLIST, False)
    assert r0.metrics.peer_sent_bytes < 2 * len(LONG_PLAYLIST) / 5
    assert (r0.metrics.origin_bytes < len(LONG_PLAYLIST) / 5) == origin_compresses
    assert (len(origin.requests), r1.metrics.manifests["parsed"]) == (1, 1)


@pytest.mark.parametrize("behaviour", [{"cuts": [100]}, {"status": 404}], ids=str)
async def test_a_compressed_reply_that_is_cut_or_an_error_is_asked_for_plain(
    edge, origin, behaviour
):
    put_compressible(origin, "/a.m3u8", LONG_PLAYLIST, **behaviour)
    assert (await edge.get("/a.m3u8")).body == LONG_PLAYLIST


async def test_bars_and_braces_in_a_query_reach_the_origin_as_written(rig, origin):
    _, r1 = await rig.edges({})
    query = "?acl={a|b}&c=%7C"
    origin.put("/v/manifest.mpd", mpd().replace(b".m4s", b".m4s?acl={a|b}&amp;c=%7C"))
    origin.put("/v/seg-1.m4s", BODY)
    await r1.get("/v/manifest.mpd")
    await r1.get("/v/seg-1.m4s" + query)
    assert origin.requests[-1].target == "/v/seg-1.m4s" + query
    assert (await rig.hub.hears("r1", Demand)).unit.segments[
        1
    ].url == f"{ORIGIN}/v/seg-1.m4s{query}"


async def test_early_hints_reach_the_viewer_who_drew_them_and_are_not_stored(rig, origin):
    _, r1 = await rig.edges({})
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </next>; rel=preload\r\n\r\n"
    for path in ("/a", "/b"):
        origin.put(path, b"x", interim=hints)
    request = b"GET /a HTTP/1.1\r\nHost: video.example\r\nConnection: close\r\n\r\n"
    assert (await r1.raw(request)).startswith(hints + b"HTTP/1.1 200")
    for reply in (await r1.raw(request), await r1.raw(b"GET /b HTTP/1.0\r\n\r\n")):
        assert (reply[:12], b"preload" in reply) == (b"HTTP/1.1 200", False)


async def test_a_missing_segment_is_not_remembered_unless_the_origin_says_so(edge, origin):
    dated = {"Cache-Control": None, "Last-Modified": "Sun, 06 Nov 1994 08:49:37 GMT"}
    origin.put("/9.ts", b"not yet", status=404, headers=dated | {"Content-Type": "text/html"})
    await edge.get("/9.ts")
    origin.put("/9.ts", BODY)
    assert (await edge.get("/9.ts")).body == BODY


async def test_a_fresh_redirect_is_shared_across_the_cluster_until_it_is_purged(rig, origin):
    r0, r1, r2 = await rig.edges({}, {})
    origin.put("/a", b"moved", status=302, headers={"Location": "/b"})
    replies = [await site.get("/a") for site in (r1, r1, r2)]
    assert [(r.status, r.body, r.source) for r in replies] == [
        (302, b"moved", source) for source in ("origin", "local", "hub")
    ]
    await rig.hub.ask("r0", "purge", prefix=f"{ORIGIN}/a")
    assert (await r0.get("/a")).source == "origin"
