"""One edge as a shared cache, by RFC 9110 and RFC 9111."""

import asyncio
import time
from email.utils import formatdate

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.edge.fetch import cache as cache_module
from hubcache.edge.http.protocol import parse_range
from tests.edge.rig import ORIGIN, payload, playlist, until

BODY = payload(300_000)
YESTERDAY = formatdate(time.time() - 86400, usegmt=True)
EXPIRED = {"Cache-Control": "max-age=0"}
CORS = {"Access-Control-Allow-Origin": "*"}


@pytest.mark.parametrize("size", [0, 1, 50_000, 3_000_000])
@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_miss_then_a_hit(edge, origin, size, framing):
    origin.put("/a", payload(size), headers=CORS, framing=framing)
    miss, hit = await edge.get("/a"), await edge.get("/a")
    assert miss.body == hit.body == payload(size)
    assert miss.headers["Cache-Status"] == "hubcache; fwd=miss"
    assert hit.headers["Cache-Status"] == "hubcache; hit"
    assert hit.headers["Access-Control-Allow-Origin"] == "*"
    assert hit.headers["Content-Length"] == str(size)
    assert len(origin.requests) == 1


async def test_a_miss_streams_as_it_arrives(edge, origin):
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=1000)
    async with edge.open("/a") as reply:
        assert await reply.content.readexactly(1000) == BODY[:1000]
        page.gate.set()
        assert await reply.read() == BODY[1000:]


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("origin_has_ranges", [False, True])
async def test_each_range_of_one_url_gets_its_own_206(edge, origin, warm, origin_has_ranges):
    origin.put("/a", BODY, ranges=origin_has_ranges)
    if warm:
        await edge.get("/a")
    cases = {
        "0-99": (0, 100),
        "50-149": (50, 150),
        "-10": (299_990, 300_000),
        "200000-": (200_000, 300_000),
        "299999-999999": (299_999, 300_000),
        "0-": (0, 300_000),
    }
    for _ in range(2):
        replies = await asyncio.gather(*(edge.get("/a", range=f"bytes={r}") for r in cases))
        for reply, (start, stop) in zip(replies, cases.values(), strict=True):
            assert (reply.status, reply.body) == (206, BODY[start:stop])
            assert reply.headers["Content-Range"] == f"bytes {start}-{stop - 1}/300000"
    assert {reply.source for reply in replies} == {"local"}


async def test_ranges_are_joined_but_a_part_never_passes_for_the_whole(edge, origin):
    origin.put("/a", BODY)
    await edge.get("/a", range="bytes=0-99")
    await edge.get("/a", range="bytes=100-199")
    joined = await edge.get("/a", range="bytes=50-150")
    assert (joined.body, joined.source) == (BODY[50:151], "local")
    whole = await edge.get("/a")
    assert (whole.status, whole.body, whole.source) == (200, BODY, "origin")
    assert len(edge.files()) == 1


async def test_ranges_of_two_versions_are_never_joined(edge, origin):
    origin.put("/a", b"a" * 200)
    await edge.get("/a", range="bytes=0-99")
    origin.put("/a", b"b" * 200)
    await edge.get("/a", range="bytes=100-199")
    assert (await edge.get("/a")).body == b"b" * 200


@pytest.mark.parametrize("warm", [False, True])
async def test_ranges_that_select_nothing_or_are_ignored(edge, origin, warm):
    origin.put("/a", b"0123456789")
    if warm:
        await edge.get("/a")
    beyond = await edge.get("/a", range="bytes=10-")
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */10")
    for header in ("bytes=0-1,4-5", "bytes=5-2", "items=0-1", "bytes=-"):
        reply = await edge.get("/a", range=header)
        assert (reply.status, reply.body) == (200, b"0123456789")


@given(st.integers(0, 50), st.integers(0, 60) | st.none(), st.integers(0, 60) | st.none())
def test_a_range_selects_what_a_slice_does(size, first, last):
    header = f"bytes={'' if first is None else first}-{'' if last is None else last}"
    if (parsed := parse_range(header)) is None:
        assert first == last is None or last < first
        return
    offsets = list(range(size))
    if first is None:
        expected = offsets[-last:] if last else []
    else:
        expected = offsets[first : None if last is None else last + 1]
    assert list(range(*(parsed.within(size) or (0, 0)))) == expected
    assert parsed.header() == header


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"if_none_match": '"x", W/"v1"'}, 304),
        ({"if_none_match": "*"}, 304),
        ({"if_none_match": '"x"', "if_modified_since": YESTERDAY}, 200),
        ({"if_modified_since": YESTERDAY}, 304),
        ({"if_modified_since": "Sun, 06 Nov 1994 08:49:37 GMT"}, 200),
        ({"if_modified_since": "soon"}, 200),
        ({"if_match": '"x"'}, 412),
        ({"if_match": '"v1"'}, 200),
        ({"if_unmodified_since": "Sun, 06 Nov 1994 08:49:37 GMT"}, 412),
        ({"range": "bytes=1-2", "if_range": '"v1"'}, 206),
        ({"range": "bytes=1-2", "if_range": YESTERDAY}, 206),
        ({"range": "bytes=1-2", "if_range": 'W/"v1"'}, 200),
        ({"range": "bytes=1-2", "if_range": '"v0"'}, 200),
    ],
)
async def test_conditional_requests(edge, origin, warm, headers, status):
    origin.put("/a", b"body", headers={"ETag": '"v1"', "Last-Modified": YESTERDAY, **CORS})
    if warm:
        await edge.get("/a")
    reply = await edge.get("/a", **headers)
    assert (reply.status, reply.body) == (status, {200: b"body", 206: b"od"}.get(status, b""))
    assert reply.headers["Access-Control-Allow-Origin"] == "*"


async def test_head(edge, origin):
    origin.put("/a", BODY)
    cold = await edge.get("/a", method="HEAD")
    assert (await edge.get("/a")).body == BODY
    warm = await edge.get("/a", method="HEAD", range="bytes=0-1")
    for reply in (cold, warm):
        assert (reply.status, reply.headers["Content-Length"]) == (200, "300000")
    assert [request.method for request in origin.requests] == ["HEAD", "GET"]
    assert (await edge.raw(b"HEAD /a HTTP/1.0\r\n\r\n")).endswith(b"\r\n\r\n")


@pytest.mark.parametrize(
    ("headers", "reused"),
    [
        ({"Cache-Control": None}, True),
        ({"Cache-Control": 'Max-Age="60"'}, True),
        ({"Cache-Control": "max-age=0, s-maxage=60"}, True),
        ({"Cache-Control": "max-age=60", "Expires": YESTERDAY}, True),
        ({"Cache-Control": None, "Expires": formatdate(time.time() + 9000, usegmt=True)}, True),
        ({"Cache-Control": "max-age=60, s-maxage=0"}, False),
        ({"Cache-Control": "max-age=60", "Age": "60"}, False),
        ({"Cache-Control": "max-age=60", "Date": YESTERDAY}, False),
        ({"Cache-Control": "max-age=-1"}, False),
        ({"Cache-Control": "no-cache, max-age=60"}, False),
        ({"Cache-Control": None, "Expires": YESTERDAY}, False),
        ({"Cache-Control": None, "Expires": "0"}, False),
    ],
)
async def test_expiry(edge, origin, headers, reused):
    origin.put("/a", b"old", headers=headers)
    await edge.get("/a")
    origin.put("/a", b"new", headers=headers)
    assert (await edge.get("/a")).body == (b"old" if reused else b"new")


@pytest.mark.parametrize("validator", [{}, {"ETag": None, "Last-Modified": YESTERDAY}])
async def test_revalidation_keeps_the_body_and_takes_the_new_headers(edge, origin, validator):
    origin.put("/a", BODY, headers=EXPIRED | validator)
    await edge.get("/a")
    origin.put("/a", BODY, headers={"X-New": "1"} | validator)
    checked, hit = await edge.get("/a"), await edge.get("/a")
    assert checked.headers["Cache-Status"] == "hubcache; fwd=stale; fwd-status=304"
    assert (checked.body, hit.body, hit.headers["X-New"]) == (BODY, BODY, "1")
    assert (len(origin.requests), edge.metrics.origin_bytes) == (2, len(BODY))


async def test_a_cookie_on_a_304_reaches_only_the_one_who_asked(edge, origin):
    origin.put("/a", BODY, headers=EXPIRED)
    await edge.get("/a")
    origin.put("/a", BODY, headers={"Set-Cookie": "id=1"})
    assert (await edge.get("/a")).headers["Set-Cookie"] == "id=1"
    origin.put("/a", BODY)
    assert "Set-Cookie" not in (await edge.get("/a")).headers


async def test_a_requests_own_directives(edge, origin):
    assert (await edge.get("/a", cache_control="only-if-cached")).status == 504
    origin.put("/a", b"0")
    await edge.get("/a", cache_control="no-store")
    assert not edge.files()
    await edge.get("/a")
    demands = ["no-cache", "max-age=0", "min-fresh=601"]
    for index, headers in enumerate(
        [*({"cache_control": d} for d in demands), {"pragma": "no-cache"}]
    ):
        origin.put("/a", b"v%d" % index)
        assert (await edge.get("/a", **headers)).body == b"v%d" % index
    origin.put("/b", b"old", headers=EXPIRED)
    await edge.get("/b")
    origin.put("/b", b"new")
    assert (await edge.get("/b", cache_control="max-stale")).body == b"old"


@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "no-store"},
        {"Cache-Control": "max-age=60, Private"},
        {"Set-Cookie": "id=1"},
        {"Vary": "*"},
    ],
)
async def test_a_personal_reply_is_neither_stored_nor_shared(edge, origin, headers):
    page = origin.put(
        "/a", lambda r: r.headers["x-user"].encode(), headers=headers, gate=asyncio.Event()
    )
    fetches = asyncio.gather(*(edge.get("/a", x_user=str(user)) for user in range(5)))
    await asyncio.sleep(0.05)
    page.gate.set()
    assert [reply.body for reply in await fetches] == [b"0", b"1", b"2", b"3", b"4"]
    assert not edge.files()
    assert not [request for request in origin.requests if "cookie" in request.headers]


@pytest.mark.parametrize(("control", "shared"), [("max-age=60", False), ("public", True)])
async def test_authorization(edge, origin, control, shared):
    def greet(request):
        return request.headers.get("authorization", "anybody").encode()

    origin.put("/a", greet, headers={"Cache-Control": control})
    assert (await edge.get("/a", authorization="ann")).body == b"ann"
    assert (await edge.get("/a")).body == (b"ann" if shared else b"anybody")
    assert (await edge.get("/a", authorization="bob")).body == (b"ann" if shared else b"bob")


async def test_vary(edge, origin):
    def localise(request):
        return request.headers.get("accept-language", "none").encode()

    origin.put("/a", localise, headers={"Vary": "Accept-Language, Accept-Encoding"})
    asks = [{"accept_language": "fi"}, {"accept_language": "sv"}, {}, {"accept_language": "et"}]
    for encoding in ("gzip", "br"):
        replies = await asyncio.gather(
            *(edge.get("/a", accept_encoding=encoding, **a) for a in asks)
        )
        assert [reply.body for reply in replies] == [b"fi", b"sv", b"none", b"et"]
    assert [request.headers["accept-encoding"] for request in origin.requests] == ["identity"] * 4


@pytest.mark.parametrize("status", [301, 302, 401, 403, 404, 429, 500, 503])
async def test_errors_and_redirects_pass_through_unstored(edge, origin, status):
    origin.put(
        "/a", b"why", status=status, headers={"Location": "/b", "Cache-Control": None, **CORS}
    )
    reply = await edge.get("/a")
    assert (reply.status, reply.body, reply.headers["Location"]) == (status, b"why", "/b")
    assert reply.headers["Access-Control-Allow-Origin"] == "*"
    origin.put("/a", b"fine")
    assert (await edge.get("/a")).body == b"fine"
    assert not origin.asked("/b")


async def test_a_redirect_within_the_upstream_uses_the_public_name(edge, origin):
    origin.put("/a", b"", status=301, headers={"Location": f"http://127.0.0.1:{origin.port}/a/"})
    assert (await edge.get("/a")).headers["Location"] == f"{ORIGIN}/a/"


async def test_preflights_pass_and_writes_invalidate(edge, origin):
    origin.put("/a", b"old", headers=CORS)
    await edge.get("/a")
    preflight = await edge.get("/a", method="OPTIONS", origin="http://site.example")
    assert preflight.headers["Access-Control-Allow-Origin"] == "*"
    assert origin.requests[-1].headers["origin"] == "http://site.example"
    assert (await edge.get("/a")).source == "local"
    origin.put("/a", b"new")
    await edge.get("/a", method="PUT", data=b"new")
    assert origin.requests[-1].body == b"new"
    assert (await edge.get("/a")).body == b"new"


async def test_hop_by_hop_and_forged_headers_stop_here(edge, origin):
    extra = {"Connection": "X-Hop", "X-Hop": "1", "Hubcache-Source": "peer; site=r9"}
    origin.put("/a", b"x", headers=extra)
    reply = await edge.get("/a", connection="X-Mine", x_mine="1", hubcache_fill="due", x_kept="é")
    assert "X-Hop" not in reply.headers
    assert reply.headers.getall("Hubcache-Source") == ["origin; site=r0"]
    sent = origin.requests[0].headers
    assert (sent["x-kept"], {"x-mine", "hubcache-fill"} & sent.keys()) == ("é", set())


@pytest.mark.parametrize("headers", [{}, {"range": "bytes=0-"}, {"range": "bytes=5000-8000"}])
async def test_fifty_misses_make_one_fetch(edge, origin, headers):
    origin.put("/a", BODY)
    replies = await asyncio.gather(*(edge.get("/a", **headers) for _ in range(50)))
    assert len({reply.body for reply in replies}) == len(origin.requests) == 1


async def test_the_first_client_leaving_costs_the_others_nothing(edge, origin):
    page = origin.put("/a", BODY, gate=asyncio.Event(), gate_at=1000)
    first, second = await edge.open("/a"), await edge.open("/a")
    first.close()
    page.gate.set()
    assert await second.read() == BODY
    assert len(origin.requests) == 1


async def test_a_stalled_client_holds_nobody_up_and_catches_up_later(rig, origin):
    edge = await rig.lone(cache=0, caching={"slice_size": "30 MB"})
    body = payload(30_000_000)
    page = origin.put("/a", body, gate=asyncio.Event(), gate_at=1000)
    stalled, eager = await edge.open("/a"), await edge.open("/a")
    page.gate.set()
    assert await eager.read() == body
    assert await stalled.read() == body
    assert [("range" in request.headers) for request in origin.requests] == [False, True]


async def test_a_live_playlist_with_a_days_max_age_is_refreshed(edge, origin):
    day = {"Cache-Control": "public, max-age=86400"}
    origin.put("/live", playlist(0, 3, target_s=1), headers=day | {"Content-Type": "text/plain"})
    assert (await edge.get("/live")).headers["Cache-Control"] == "max-age=0, public"
    await asyncio.sleep(0.5)
    assert "fwd-status=304" in (await edge.get("/live")).headers["Cache-Status"]
    origin.put("/live", playlist(1, 3, target_s=1), headers=day)
    await asyncio.sleep(0.5)
    assert (await edge.get("/live")).body == playlist(1, 3, target_s=1)


async def test_a_finished_playlist_keeps_its_lifetime(edge, origin):
    origin.put("/vod.m3u8", playlist(0, 3, end=True))
    assert (await edge.get("/vod.m3u8")).headers["Cache-Control"] == "max-age=600"


async def test_a_token_stays_out_of_the_key_but_reaches_the_origin(rig, origin):
    edge = await rig.lone(origin={"ignore_query": ["token"]})
    origin.put("/a", lambda request: request.target.encode())
    assert (await edge.get("/a?q=1&token=ann")).body == b"/a?q=1&token=ann"
    assert (await edge.get("/a?token=bob&q=1")).source == "local"
    assert (await edge.get("/a?q=2&token=bob")).body == b"/a?q=2&token=bob"


async def test_stale_copies_are_served_while_the_origin_is_down(edge, origin, monkeypatch):
    monkeypatch.setattr(cache_module, "STALE_AFTER_S", 0.1)
    origin.put("/a", BODY, headers=EXPIRED)
    origin.put("/strict", BODY, headers={"Cache-Control": "max-age=0, must-revalidate"})
    await edge.get("/a")
    await edge.get("/strict")
    origin.put("/a", b"oops", status=503)
    assert (await edge.get("/a")).body == BODY
    origin.put("/a", b"hangs", gate=asyncio.Event())
    assert (await edge.get("/a")).body == BODY
    origin.stop()
    assert (await edge.get("/a", range="bytes=5-9")).body == BODY[5:10]
    assert (await edge.get("/strict")).status == 504
    assert (await edge.get("/never-seen")).status == 502
    assert (edge.metrics.stale_replies, edge.metrics.failed_requests) == (3, 2)


async def test_what_the_origin_has_deleted_is_not_served_stale(edge, origin):
    origin.put("/a", BODY, headers=EXPIRED)
    await edge.get("/a")
    del origin.pages["/a"]
    assert (await edge.get("/a")).status == 404
    origin.stop()
    assert (await edge.get("/a")).status == 502


@pytest.mark.parametrize("framing", ["length", "chunked"])
@pytest.mark.parametrize("etag", [True, False])
@pytest.mark.parametrize("ranges", [True, False])
async def test_a_cut_reply_is_resumed(edge, origin, framing, etag, ranges):
    origin.put("/a", BODY, etag, cuts=[100_000, 150_000], framing=framing, ranges=ranges)
    assert (await edge.get("/a")).body == BODY
    hit = await edge.get("/a")
    assert (hit.body, hit.source) == (BODY, "local")


@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_reply_that_is_always_cut_never_looks_whole(edge, origin, framing):
    origin.put("/a", BODY, cuts=[1000] * 20, framing=framing, ranges=False)
    with pytest.raises(aiohttp.ClientPayloadError):
        await edge.get("/a")
    assert not edge.files() + edge.files("part")
    if framing == "chunked":
        with pytest.raises(ConnectionResetError):
            await edge.raw(b"GET /a HTTP/1.0\r\n\r\n")


@pytest.mark.parametrize(
    "headers", [{}, {"ETag": None}, {"ETag": 'W/"same"'}], ids=["strong", "none", "weak"]
)
async def test_two_versions_are_never_spliced(edge, origin, headers):
    new = payload(len(BODY), seed=1)
    page = origin.put("/a", BODY, headers=headers, cuts=[1000], gate=asyncio.Event(), gate_at=1000)
    async with edge.open("/a") as reply:
        await reply.content.readexactly(1000)
        origin.put("/a", new, headers=headers)
        page.gate.set()
        with pytest.raises(aiohttp.ClientPayloadError):
            await reply.read()
    assert (await edge.get("/a")).body == new


async def test_pipelined_requests_are_answered_in_order(edge, origin):
    origin.put("/a", b"[a]")
    origin.put("/b", b"[b]")
    await edge.get("/b")
    request = b"GET /%b HTTP/1.1\r\nHost: x\r\n%b\r\n"
    pair = request % (b"a", b"Cache-Control: no-cache\r\n") + request % (b"b", b"")
    reply = await edge.raw(pair * 300 + request % (b"a", b"Connection: close\r\n"))
    assert bytes(part[0] for part in reply.split(b"[")[1:]) == b"ab" * 300 + b"a"


async def test_a_client_that_half_closes_still_gets_its_reply(edge, origin):
    origin.put("/a", BODY, framing="chunked")
    reader, writer = await edge.connect()
    writer.write(b"GET /a HTTP/1.0\r\n\r\n")
    writer.write_eof()
    assert (await reader.read()).endswith(b"\r\n\r\n" + BODY)
    writer.close()
    await until(edge.files)
