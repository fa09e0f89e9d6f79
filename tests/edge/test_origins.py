"""What an origin's settings do: tokens, cookies, headers for fills, and other sites."""

from ipaddress import IPv4Address

import pytest

from hubcache._errors import InputError
from hubcache._messages import DataPlane, Demand, Prefetch
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.streams import Stream
from hubcache.topologies._settings import Origin
from tests.edge.rig import ORIGIN, payload, until
from tests.edge.rig import Origin as Server

CMCD = "CMCD=bl%3D{}%2Csid%3D%22viewer%22"


async def prefetch_what_is_ahead(hub, origin):
    """Returns the request for the first segment of the second unit."""
    await hub.order("r0", Prefetch((await hub.hears("r0", Demand)).ahead[0]))
    return await until(lambda: next((r for r in origin.requests if "seg-5" in r.path), None))


@pytest.mark.parametrize(
    ("settings", "target", "key"),
    [
        ({}, "/a?CMCD=x", "/a"),
        ({}, "/a?v=1&CMCD=x&NOTCMCD=2", "/a?v=1&NOTCMCD=2"),
        ({"ignore_path": "^/t/[^/]+"}, "/t/abc/v/a?v=1", "/v/a?v=1"),
        ({"ignore_path": "^/t/[^/]+/"}, "/t/abc/v/a", "/v/a"),
        ({"ignore_path": "/exp=[^/]+"}, "/v/exp=1~hmac=f/a?b=/exp=2", "/v/a?b=/exp=2"),
        ({"ignore_path": "^/t/[^/]+"}, "/t/abc/t/v/a", "/t/abc/t/v/a"),
    ],
)
def test_a_key_leaves_out_tokens_and_is_its_own_key(settings, target, key):
    origins = Origins([Origin(url=ORIGIN, **settings)])
    assert origins.for_request("video.example", target).key == ORIGIN + key
    assert origins.for_url(ORIGIN + key).key == ORIGIN + key


async def test_cmcd_reaches_the_origin_but_neither_the_key_nor_a_fill(edge, origin, hub):
    origin.video()
    for number in range(1, 9):
        origin.pages[f"/v/seg-{number}.m4s"].headers["Vary"] = "CMCD-Request"
    await edge.get(f"/v/manifest.mpd?{CMCD.format(0)}")
    for level, source in enumerate(("origin", "local")):
        reply = await edge.get(f"/v/seg-1.m4s?{CMCD.format(level)}", cmcd_request=f"bl={level}")
        assert reply.source == source
    assert origin.asked("/v/seg-1.m4s")[0].target == f"/v/seg-1.m4s?{CMCD.format(0)}"
    fill = await prefetch_what_is_ahead(hub, origin)
    assert fill.target == "/v/seg-5.m4s"
    assert "cmcd-request" not in fill.headers


async def test_viewers_with_path_tokens_share_and_a_fill_has_the_latest(rig, origin, hub):
    edge = await rig.lone(origin={"ignore_path": "^/t/[^/]+"})
    origin.video(name="t/first/v")
    origin.video(name="t/second/v")
    await edge.get("/t/first/v/manifest.mpd")
    assert (await edge.get("/t/second/v/manifest.mpd")).source == "local"
    await edge.get("/t/second/v/seg-1.m4s")
    assert (await prefetch_what_is_ahead(hub, origin)).target == "/t/second/v/seg-5.m4s"
    assert (await edge.get("/t/first/v/seg-1.m4s")).source == "local"


@pytest.mark.parametrize(
    ("named", "sent"), [(None, "id=1; pass=a=b"), (["pass"], "pass=a=b"), ([], None)]
)
async def test_only_the_named_cookies_reach_the_origin(rig, origin, named, sent):
    edge = await rig.lone(origin={"forward_cookies": named})
    origin.put("/a", b"a", headers={"Vary": "Cookie"})
    await edge.get("/a", cookie="id=1; pass=a=b")
    assert origin.requests[0].headers.get("cookie") == sent
    other = await edge.get("/a", cookie="id=2; pass=a=b")
    assert other.source == ("origin" if named is None else "local")


async def test_an_origin_that_needs_a_cookie_and_sets_one_is_cached(rig, origin, hub, tmp_path):
    (tmp_path / "headers").write_text("# for the edges\r\nCookie: pass=edge\r\n", "utf-16")
    settings = {"fill_headers_file": tmp_path / "headers", "drop_set_cookie": True}
    edge = await rig.lone(origin=settings)
    origin.video()
    for page in origin.pages.values():
        page.headers["Set-Cookie"] = "seen=1"
    await edge.get("/v/manifest.mpd")
    await edge.get("/v/seg-1.m4s", cookie="pass=viewer")
    assert origin.requests[-1].headers["cookie"] == "pass=viewer"
    assert (await prefetch_what_is_ahead(hub, origin)).headers["cookie"] == "pass=edge"
    again = await edge.get("/v/seg-1.m4s")
    assert (again.source, again.headers.get("Set-Cookie")) == ("local", None)
    assert "pass=edge" not in repr(hub.reports) + rig.cluster.model_dump_json()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Bearer hunter2", "line 1 is not `Name: value`"),
        ("A: hunter2\na: hunter2", "line 2: a appears twice"),
        ("Host: hunter2", "Host is set by the edge"),
        ("# hunter2", "no header"),
    ],
)
def test_a_bad_file_of_headers_is_named_and_not_quoted(tmp_path, text, cause):
    (tmp_path / "headers").write_text(text)
    with pytest.raises(InputError, match=rf"origins\[0\].fill_headers_file: .*{cause}") as error:
        Origins([Origin(url=ORIGIN, fill_headers_file=tmp_path / "headers")])
    assert "hunter2" not in str(error.value)


async def test_an_upstream_with_a_path_holds_all_that_players_reach(rig, origin):
    upstream = f"http://127.0.0.1:{origin.port}/bucket"
    edge = await rig.lone(origin={"upstream": upstream + "/"})
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{}/v/1.ts\n#EXT-X-ENDLIST\n"
    origin.put("/bucket/v/a.m3u8", playlist.format(upstream).encode())
    origin.put("/bucket/v/1.ts", payload(1000))
    origin.put("/bucket/old", b"", status=302, headers={"Location": f"{upstream}/new"})
    assert (await edge.get("/v/a.m3u8")).body.decode() == playlist.format("")
    assert (await edge.get("/v/1.ts")).body == payload(1000)
    assert (await edge.get("/old")).headers["Location"] == f"{ORIGIN}/new"
    for outside in ("/../private", "/v/%2e%2e/..%2Fprivate"):
        assert (await edge.get(outside)).status == 400


@pytest.fixture
async def shared_address(monkeypatch):
    """The server at an origin's address, to which every player seems to have been going."""
    server = Server()
    await server.start()
    monkeypatch.setattr(Stream, "dialled", lambda _: ("127.0.0.1", server.port))
    server.put("/a", b"the other site")
    server.settings = {"url": f"{ORIGIN}:{server.port}", "addresses": ["127.0.0.1"]}
    yield server
    server.stop()


async def test_an_intercepted_request_reaches_the_site_that_it_named(rig, origin, shared_address):
    (edge,) = await rig.edges(origin=shared_address.settings)
    origin.put("/a", b"the origin")
    assert (await edge.get("/a", host=f"video.example:{shared_address.port}")).body == b"the origin"
    shared_address.pages["/a"].headers["Connection"] = "close"
    for method, data in (("GET", None), ("GET", None), ("POST", b"form")):
        reply = await edge.get("/a", method=method, data=data, host="shop.example", cookie="id=1")
        assert (reply.body, reply.source) == (b"the other site", "")
    seen = [(r.headers["host"], r.headers["cookie"], r.body) for r in shared_address.requests]
    assert seen == [("shop.example", "id=1", body) for body in (b"", b"", b"form")]
    assert len(origin.requests) == 1


async def test_an_origin_that_only_the_controller_knows_is_passed_on(rig, hub, shared_address):
    (edge,) = await rig.edges()
    dialled = (IPv4Address("127.0.0.1"), shared_address.port)
    await hub.order("r0", DataPlane(origins={"http://new.example": (dialled,)}))
    assert (await edge.get("/a", host="new.example")).body == b"the other site"


@pytest.mark.parametrize("lone", [True, False])
async def test_the_edge_is_no_open_proxy(rig, origin, shared_address, lone):
    """Neither a lone edge, nor one redirected from an address that is no origin's."""
    edge = await rig.lone(origin=shared_address.settings) if lone else (await rig.edges())[0]
    origin.put("/a", b"the origin")
    assert (await edge.get("/a", host="shop.example")).body == b"the origin"
    assert not shared_address.requests
