"""An edge talks to its origins only, and bounds what clients can make it do."""

import asyncio
import socket

import pytest

from hubcache._messages import Demand, FillFailed, Learn, Pin, Segment, Unit
from hubcache.edge.control import demand
from hubcache.edge.http import server as server_module
from hubcache.edge.video.manifests import MAX_BYTES
from tests.edge.rig import ORIGIN, Origin, mpd, payload, until


@pytest.fixture
async def bystander():
    """A server of the test's own that no origin names. It must never hear from the edge."""
    server = Origin()
    await server.start()
    server.host = f"127.0.0.1:{server.port}"
    yield server
    server.stop()


async def test_no_host_header_or_target_leads_elsewhere(edge, origin, bystander):
    host = bystander.host
    await edge.get("/a", host=host)
    for target in (f"http://{host}/a", f"//{host}/a", f"/@{host}/a", f"/\\{host}/a"):
        await edge.raw(f"GET {target} HTTP/1.0\r\nHost: {host}\r\n\r\n".encode())
    assert len(origin.requests) == 5
    for line in (f"GET @{host}/a", f"CONNECT {host}", "GET *"):
        reply = await edge.raw(f"{line} HTTP/1.0\r\n\r\n".encode())
        assert reply[9:12] in (b"400", b"501")
    assert (len(origin.requests), bystander.requests) == (5, [])


async def test_no_redirect_manifest_or_order_leads_elsewhere(edge, origin, hub, bystander):
    elsewhere = f"http://{bystander.host}/a.ts"
    origin.put("/moved", b"", status=302, headers={"Location": elsewhere})
    origin.put("/a.ts", b"x")
    entries = "".join(f"#EXTINF:1,\n{url}\n" for url in ("a.ts", elsewhere, "file:///a.ts"))
    origin.put("/a.m3u8", f"#EXTM3U\n{entries}#EXT-X-ENDLIST".encode())
    assert (await edge.get("/moved")).headers["Location"] == elsewhere
    await edge.get("/a.m3u8")
    await edge.get("/a.ts")
    assert (await hub.hears("r0", Demand)).unit.segments == (Segment(f"{ORIGIN}/a.ts"),)
    foreign = Unit(elsewhere, elsewhere, "", (Segment(elsewhere),), 1)
    await hub.order("r0", Learn(elsewhere), Pin(foreign, fill=True))
    assert "not at a configured origin" in (await hub.hears("r0", FillFailed)).reason
    assert not bystander.requests


async def test_the_host_header_chooses_among_the_origins(rig, origin, bystander):
    origins = [
        {"url": ORIGIN, "upstream": f"http://127.0.0.1:{origin.port}"},
        {
            "url": "http://b.example:81",
            "addresses": ["192.0.2.7"],
            "upstream": f"http://{bystander.host}",
        },
    ]
    edge = await rig.lone(origins=origins)
    origin.put("/a", b"first")
    bystander.put("/a", b"second")
    hosts = ("VIDEO.example:80", "b.example:81", "192.0.2.7:81", "unknown.example")
    bodies = [(await edge.get("/a", host=host)).body for host in hosts]
    assert bodies == [b"first", b"second", b"second", b"first"]
    assert len(origin.requests) == len(bystander.requests) == 1


async def test_no_url_reaches_outside_the_cache_directory(edge, origin, tmp_path):
    (tmp_path / "secret").write_text("secret")
    paths = ["/../secret", "/../../secret", "/%2e%2e/secret", "/a%00b", "/" + "x" * 5000]
    for path in paths:
        origin.put(path, b"from the origin")
        for _ in range(2):
            assert (await edge.get(path)).body == b"from the origin"
    assert len(edge.files()) == len(paths)
    assert {path.name for path in tmp_path.iterdir()} == {"r0", "secret"}
    assert (tmp_path / "secret").read_text() == "secret"


async def test_an_origin_that_is_the_edge_itself_is_a_loop(rig):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    edge = await rig.lone(origin={"upstream": f"http://127.0.0.1:{port}"})
    await edge.edge.start(("127.0.0.1", port))
    assert (await edge.get("/a")).status == 508


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"\x16\x03\x01 not HTTP\r\n\r\n", 400),
        (b"GET /a HTTP/1.1\r\nConnection: close\r\n\r\n", 400),
        (b"GET /a HTTP/1.1\r\nHost: a\r\nHost: b\r\nConnection: close\r\n\r\n", 400),
        (b"POST /a HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        (b"GET /" + b"a" * 9000 + b" HTTP/1.1\r\nHost: a\r\n\r\n", 414),
        (b"GET /a HTTP/1.1\r\nX: " + b"a" * 100_000, 431),
        (b"GET /a HTTP/1.1\r\n" + b"X: a\r\n" * 20_000, 431),
        (b"POST /a HTTP/1.1\r\nContent-Length: 2000000\r\n\r\n" + bytes(2_000_000), 413),
    ],
    ids=range(8),
)
async def test_bad_requests_are_refused(edge, origin, request_bytes, status):
    assert (await edge.raw(request_bytes)).startswith(b"HTTP/1.1 %d" % status)
    assert not origin.requests


async def test_clients_that_stop_sending_or_reading_are_dropped(edge, origin, monkeypatch):
    origin.put("/a", bytes(20_000_000))
    await edge.get("/a")
    monkeypatch.setattr(server_module, "IDLE_TIMEOUT_S", 0.2)
    reader, writer = await edge.connect()
    writer.write(b"GET /a HTTP/1.0\r\n\r\n")
    await reader.readexactly(1)
    assert await edge.raw(b"GET /a HT") == b""
    assert len(await reader.read()) < 20_000_000
    writer.close()


@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_manifest_over_the_size_limit_is_passed_on_unread(edge, origin, framing):
    body = mpd() + b" " * MAX_BYTES
    origin.put("/v/manifest.mpd", body, framing=framing)
    assert (await edge.get("/v/manifest.mpd")).body == body
    assert edge.metrics.manifests == {"parsed": 0, "refused": 1}


async def test_one_player_cannot_flood_the_hub(edge, origin, hub, monkeypatch):
    monkeypatch.setattr(demand, "MAX_USER_REPORTS_PER_S", 3)
    monkeypatch.setattr(demand, "monotonic", lambda: 1.0)
    origin.put("/a", b"x")
    for number in range(10):
        await edge.get(f"/a?{number}")
    await hub.order("r0")
    assert len(hub.heard("r0", Demand)) == 3


async def test_a_url_cannot_have_endless_variants(edge, origin):
    origin.put("/a", payload(10), headers={"Vary": "X-Any"})
    for value in range(40):
        await edge.get("/a", x_any=str(value))
    await until(lambda: len(edge.files()) == 16)


@pytest.mark.parametrize("framing", [(), ("-H", "Transfer-Encoding: chunked")])
@pytest.mark.parametrize("size", [5, 100_000])
async def test_a_body_arrives_with_an_offer_to_upgrade(edge, origin, size, framing):
    origin.put("/licence", lambda request: request.body)
    url = f"http://{edge.places['players']}/licence"
    options = ("-sS", "--noproxy", "*", "--http2", "-d", "x" * size, *framing)
    curl = await asyncio.create_subprocess_exec(
        "curl", *options, url, url, stdout=asyncio.subprocess.PIPE
    )
    assert (await curl.communicate())[0] == b"x" * size * 2
    assert all("upgrade" not in request.headers for request in origin.requests)


async def test_repeated_header_lines_are_read_as_the_first_time(edge, origin):
    origin.put(
        "/echo",
        lambda asked: f"<{asked.target} {asked.headers['x-a']} {len(asked.body)}>".encode(),
        headers={"Cache-Control": "no-store"},
    )
    reader, writer = await edge.connect()

    async def ask(query, rest):
        writer.write(b"GET /echo?%b HTTP/1.1\r\nHost: video.example\r\nX-A: %b" % (query, rest))
        return (await reader.readuntil(b">")).rpartition(b"<")[2]

    for query in (b"1", b"2", b"3"):
        assert await ask(query, b"a\r\n\r\n") == b"/echo?%b a 0>" % query
    assert await ask(b"4", b"b\r\n\r\n") == b"/echo?4 b 0>"
    for _ in range(2):
        assert await ask(b"5", b"b\r\nContent-Length: 2\r\n\r\nxy") == b"/echo?5 b 2>"

    # A body that looks like the usual request is still a body.
    usual = b"GET /echo?6 HTTP/1.1\r\nHost: video.example\r\nX-A: b\r\n\r\n"
    head = b"POST /echo HTTP/1.1\r\nHost: video.example\r\nX-A: c\r\nExpect: 100-continue\r\n"
    writer.write(head + b"Content-Length: %d\r\n\r\n" % len(usual))
    await reader.readuntil(b"100 Continue")
    writer.write(usual)
    assert (await reader.readuntil(b">")).endswith(b"</echo c %d>" % len(usual))
    writer.close()
