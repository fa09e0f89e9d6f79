"""What one viewer's request leaves for the next: CORS headers, tokens, cookies and lifetimes."""

import asyncio
import gzip

import pytest

from hubcache._messages import Holding, Pin, Segment, Unit
from hubcache.edge.fetch import grants
from tests.edge.rig import ORIGIN, payload, until

BODY = payload(50_000)
APP, OTHER, STRANGER = "https://app.example", "https://other.example", "https://stranger.example"
ALLOW = "Access-Control-Allow-Origin"
UNSTATED = {"Cache-Control": None, "ETag": None}
TOKENS = {"ignore_query": ["token"]}
PREFLIGHT = {"method": "OPTIONS", "origin": APP, "access_control_request_method": "GET"}


def when_asked(vary=True):
    """As object stores do: CORS headers only for a page that asks, and is allowed."""

    def headers(request):
        if (page := request.headers.get("origin")) not in (APP, OTHER):
            return {}
        return {ALLOW: page, "Access-Control-Allow-Credentials": "true"} | (
            {"Vary": "Origin"} if vary else {}
        )

    return headers


@pytest.mark.parametrize("vary", [True, False])
@pytest.mark.parametrize("first", [{}, {"origin": OTHER}], ids=str)
async def test_each_page_gets_its_own_cors_headers_from_one_copy(edge, origin, first, vary):
    for number in range(3):
        origin.put(f"/v/{number}.m4s", BODY, extra=when_asked(vary))
        await edge.get(f"/v/{number}.m4s", **first)
    for page in (APP, STRANGER, OTHER, APP):
        for number in range(3):
            reply = await edge.get(f"/v/{number}.m4s", origin=page)
            assert (reply.body, reply.source) == (BODY, "local")
            assert reply.headers.getall(ALLOW, []) == ([] if page == STRANGER else [page])
    assert len(edge.files()) == 3
    assert [r.headers["range"] for r in origin.requests[3:]] == ["bytes=0-0"] * (3 - len(first))


async def test_a_browser_plays_what_a_fill_brought_to_another_site(rig, origin, hub):
    r0, r1, r2 = await rig.edges({}, {})
    origin.put("/a.m4s", BODY, extra=when_asked())
    url = f"{ORIGIN}/a.m4s"
    await hub.order("r1", Pin(Unit(url, url, "", (Segment(url),), len(BODY)), fill=True))
    await hub.hears("r1", Holding)
    rig.switch.rules["r2"] = "r1"
    replies = [await r2.get("/a.m4s", origin=OTHER), await r1.get("/a.m4s", origin=APP)]
    assert [(r.source, r.headers[ALLOW], r.body) for r in replies] == [
        ("peer", OTHER, BODY),
        ("local", APP, BODY),
    ]
    assert [len(site.files()) for site in (r0, r1, r2)] == [1, 1, 1]
    assert r0.metrics.origin_bytes < len(BODY) + 10


async def test_a_browser_that_joins_anothers_fetch_gets_its_own_cors_headers(edge, origin):
    page = origin.put("/a.m4s", BODY, extra=when_asked(), gate=asyncio.Event(), gate_at=10)
    plain, browser = await edge.open("/a.m4s"), await edge.open("/a.m4s", origin=APP)
    page.gate.set()
    assert (await plain.read(), await browser.read()) == (BODY, BODY)
    assert (plain.headers.get(ALLOW), browser.headers[ALLOW]) == (None, APP)
    assert "collapsed" in browser.headers["Cache-Status"]


async def test_a_refusal_of_one_viewer_is_not_taken_for_the_pages(edge, origin):
    origin.put("/a.m4s", BODY)
    await edge.get("/a.m4s")
    origin.put("/a.m4s", b"", status=403)
    assert ALLOW not in (await edge.get("/a.m4s", origin=APP)).headers
    origin.put("/a.m4s", BODY, extra=when_asked())
    assert (await edge.get("/a.m4s", origin=APP)).headers[ALLOW] == APP


async def test_a_page_keeps_playing_while_the_origin_is_down(edge, origin, monkeypatch):
    monkeypatch.setattr(grants, "GRANT_S", 0)
    for name in "ab":
        origin.put(f"/{name}.m4s", BODY, extra=when_asked())
    await edge.get("/a.m4s", origin=APP)
    await edge.get("/b.m4s")
    origin.stop()
    assert (await edge.get("/b.m4s", origin=APP)).headers[ALLOW] == APP


async def test_a_preflight_is_asked_once_for_a_folder_of_media_across_the_cluster(rig, origin):
    _, r1, r2 = await rig.edges({}, {})
    for name in ("v/1.m4s", "v/2.m4s", "w/1.m4s"):
        origin.put(
            f"/{name}", b"", status=204, framing="none", headers=UNSTATED, extra=when_asked()
        )
    replies = [
        await site.get(f"/v/{number}.m4s", **PREFLIGHT) for site in (r1, r2) for number in (1, 2)
    ]
    assert [(r.status, r.source, r.headers[ALLOW]) for r in replies] == [
        (204, source, APP) for source in ("origin", "local", "hub", "local")
    ]
    for change in (
        {"origin": STRANGER},
        {"access_control_request_method": "PUT"},
        {"access_control_request_headers": "x-key"},
    ):
        assert (await r1.get("/v/1.m4s", **PREFLIGHT | change)).source == "origin"
    assert (await r1.get("/w/1.m4s", **PREFLIGHT)).source == "origin"


async def test_a_preflight_lasts_as_long_as_it_says(edge, origin):
    origin.put("/a.m4s", b"", headers={ALLOW: "*", "Access-Control-Max-Age": "0"})
    assert [(await edge.get("/a.m4s", **PREFLIGHT)).source for _ in range(2)] == ["origin"] * 2


def echo(template):
    return lambda request: template.replace("@", request.target.partition("=")[2]).encode()


PLAYLIST = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n%s\n#EXT-X-ENDLIST\n"


@pytest.mark.parametrize(
    ("path", "content_type", "template"),
    [
        ("/p.m3u8", "audio/mpegurl", PLAYLIST % "1.ts?token=@"),
        ("/p.m3u8", "audio/mpegurl", PLAYLIST % "1.ts?token=signed4@"),
        ("/p", "application/octet-stream", PLAYLIST % "/@/1.ts"),
        ("/session", "application/json", '{"you": "@"}'),
    ],
)
async def test_no_viewer_sees_anothers_token_in_a_body(rig, origin, path, content_type, template):
    sites = await rig.edges({}, {}, origin=TOKENS)
    page = origin.put(
        path, echo(template), headers={"Content-Type": content_type}, gate=asyncio.Event()
    )
    viewers = [(sites[n % 3], name) for n, name in enumerate(["ann", "bob", "cat", "dan", "eve"])]
    together = asyncio.gather(*(site.get(f"{path}?token={name}") for site, name in viewers))
    await until(lambda: origin.requests)
    page.gate.set()
    replies = [*await together, await sites[1].get(f"{path}?token=fay")]
    names = [name for _, name in viewers] + ["fay"]
    assert [reply.body.decode() for reply in replies] == [template.replace("@", n) for n in names]
    assert not [file for site in sites for file in site.files()]
    assert sites[1].metrics.uncached["token"] >= 3


async def test_a_token_is_found_in_a_compressed_playlist(rig, origin):
    edge = await rig.lone(origin=TOKENS)
    text = echo(PLAYLIST % "1.ts?token=@")
    origin.put("/p.m3u8", lambda r: gzip.compress(text(r)), headers={"Content-Encoding": "gzip"})
    assert [(await edge.get(f"/p.m3u8?token={n}")).source for n in "ab"] == ["origin"] * 2


@pytest.mark.parametrize("queries", [["", "?token=ann", "?token=bob"], ["?CMCD=a", "?CMCD=b"]])
async def test_a_playlist_that_repeats_the_query_is_right_for_each_viewer(rig, origin, queries):
    _, r1 = await rig.edges({}, origin=TOKENS)
    origin.put("/p.m3u8", lambda r: (PLAYLIST % r.target.replace("p.m3u8", "1.ts")).encode())
    for query in queries:
        assert (await r1.get("/p.m3u8" + query)).body.decode() == PLAYLIST % f"/1.ts{query}"


async def test_a_playlist_without_tokens_is_shared(rig, origin):
    edge = await rig.lone(origin=TOKENS)
    origin.put("/p.m3u8", (PLAYLIST % "channel-2.ts").encode())
    replies = [await edge.get(f"/p.m3u8?token={token}") for token in ("ann", "2")]
    assert [reply.source for reply in replies] == ["origin", "local"]


@pytest.mark.parametrize("control", ["max-age=600", "max-age=0"])
async def test_a_header_with_a_token_reaches_only_its_viewer(rig, origin, control):
    sites = await rig.edges({}, {}, origin=TOKENS)
    origin.put(
        "/a.m4s", BODY, headers={"Cache-Control": control}, extra=lambda r: {"X-Url": r.target}
    )
    assert (await sites[1].get("/a.m4s?token=ann")).headers["X-Url"] == "/a.m4s?token=ann"
    for site in sites:
        reply = await site.get("/a.m4s?token=bob")
        assert (reply.body, "=ann" in str(reply.headers)) == (BODY, False)
        assert b"token=" not in site.files()[0].read_bytes()
    assert sites[0].metrics.origin_bytes == len(BODY)


@pytest.mark.parametrize("status", [302, 403])
async def test_a_redirect_or_refusal_goes_only_to_the_same_token(rig, origin, status):
    edge = await rig.lone(origin=TOKENS)
    origin.put("/a", b"", status=status, extra=lambda r: {"Location": "/b" + r.target[2:]})
    queries = ["", "?token=ann", "?token=bob", "?token=ann"]
    replies = [await edge.get("/a" + query) for query in queries]
    assert [reply.headers["Location"] for reply in replies] == ["/b" + q for q in queries]
    assert [reply.source for reply in replies] == ["origin"] * 3 + ["local"]


async def test_an_origin_that_sets_a_cookie_on_everything_can_be_cached(rig, origin):
    sites = await rig.edges({}, {}, origin={"drop_set_cookie": True})
    origin.put("/a", BODY, headers={"Set-Cookie": "id=1"})
    assert (await sites[1].get("/a")).headers["Set-Cookie"] == "id=1"
    for site in sites:
        assert "Set-Cookie" not in (await site.get("/a")).headers
    assert len(origin.requests) == 1


@pytest.mark.parametrize(
    ("path", "content_type", "shared"),
    [
        ("/time", "text/plain", False),
        ("/key", "application/octet-stream", False),
        ("/me.png", "image/png", False),
        ("/film", "video/mp4", True),
        ("/1.m4s?q=1", "application/octet-stream", True),
        ("/p.m3u8", "text/plain", True),
    ],
)
async def test_only_media_gets_a_floor_on_its_lifetime(edge, origin, path, content_type, shared):
    body = (PLAYLIST % "1.ts").encode() if "m3u8" in path else b"now"
    origin.put(path.partition("?")[0], body, headers=UNSTATED | {"Content-Type": content_type})
    await edge.get(path)
    assert (await edge.get(path)).source == ("local" if shared else "origin")
    assert edge.metrics.uncached["no_freshness"] == (0 if shared else 2)


@pytest.mark.parametrize("validator", [{}, {"ETag": '"page"'}])
async def test_a_page_made_for_a_cookie_goes_to_nobody_else(edge, origin, validator):
    headers = UNSTATED | validator | {"Content-Type": "text/html"}
    page = origin.put(
        "/me", lambda r: r.headers["cookie"].encode(), headers=headers, gate=asyncio.Event()
    )
    together = asyncio.gather(*(edge.get("/me", cookie=f"id={n}") for n in range(3)))
    await until(lambda: origin.requests)
    page.gate.set()
    assert [reply.body for reply in await together] == [b"id=0", b"id=1", b"id=2"]
    origin.stop()
    assert (await edge.get("/me", cookie="id=3")).status == 502


@pytest.mark.parametrize(
    ("cause", "page", "asked"),
    [
        ("no_store", {"headers": {"Cache-Control": "no-store"}}, {}),
        ("private", {"headers": {"Cache-Control": "private"}}, {}),
        ("set_cookie", {"headers": {"Set-Cookie": "a=b"}}, {}),
        ("vary", {"headers": {"Vary": "*"}}, {}),
        ("authorization", {}, {"authorization": "ann"}),
        ("cookie", {"headers": UNSTATED | {"Content-Type": "text/html"}}, {"cookie": "a=b"}),
        ("status", {"status": 404, "headers": UNSTATED}, {}),
        ("unframed", {"framing": "close"}, {}),
    ],
)
async def test_every_edge_counts_why_a_reply_was_not_cached(rig, origin, cause, page, asked):
    sites = await rig.edges({})
    origin.put("/a", b"body", **page)
    await sites[1].get("/a", **asked)
    for site in sites:
        assert {name: n for name, n in site.metrics.uncached.items() if n} == {cause: 1}
        assert f'uncached_replies_total{{cause="{cause}"}} 1.0' in site.metrics.text()


async def test_a_reply_that_does_not_fit_is_counted(rig, origin):
    edge = await rig.lone(cache=1000)
    origin.put("/a", BODY)
    await edge.get("/a")
    assert edge.metrics.uncached["no_room"] == 1
