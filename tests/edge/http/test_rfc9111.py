"""Each MUST of RFC 9111 that binds a shared cache. A test's name begins with its section.

Those of section 4.3.5 bind only a cache that freshens copies with HEAD, and one of section 4 only a
cache with no clock. Section 4.3.2 leaves If-Match to the origin, for which the edge stands in.
"""

import asyncio
import gzip
import time
from email.utils import formatdate

import aiohttp
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

from hubcache.edge.http.protocol import parse_age, parse_date, parse_seconds
from tests.edge.rig import ORIGIN, playlist, until

YESTERDAY = formatdate(time.time() - 86400, usegmt=True)
TOMORROW = formatdate(time.time() + 86400, usegmt=True)
PAGE = {"Content-Type": "text/plain", "Cache-Control": None}
NEVER_STALE = ["must-revalidate", "proxy-revalidate", "s-maxage=0", "no-cache"]


def control(directives, **more):
    return PAGE | {"Cache-Control": directives} | more


@pytest.fixture
def reused(edge, origin):
    """Whether a reply with these headers answers a second request without the origin."""

    async def check(headers, status=200, first=None, second=None):
        path = f"/{len(origin.pages)}"
        origin.put(path, b"body", headers=PAGE | headers, status=status)
        await edge.get(path, **first or {})
        assert (await edge.get(path, **second or {})).status == status
        return len(origin.asked(path)) == 1

    return check


async def test_1_2_2_a_huge_count_of_seconds_is_the_greatest_one(reused):
    assert parse_seconds("9" * 5000) == parse_seconds("2147483649") == 2**31
    assert await reused(control("max-age=" + "9" * 30))
    assert not await reused(control("max-age=3600", Age="9" * 30))


async def test_3_only_a_method_that_is_understood_is_stored(reused):
    assert not await reused(control("max-age=60"), first={"method": "PROPFIND"})


async def test_3_a_status_is_stored_with_freshness_or_where_heuristics_are_allowed(reused):
    dated = {"Last-Modified": YESTERDAY}
    for status in (203, 299, 301, 302, 307, 404, 410, 503, 599):
        assert await reused(control("max-age=60"), status)
    assert await reused(dated, 404)
    assert await reused(control("public") | dated, 599)
    for status in (201, 302, 403, 502, 599):
        assert not await reused(dated, status)
    for status in (206, 304, 416, 429):
        assert not await reused(control("max-age=60"), status)


async def test_3_1_every_header_is_stored_but_those_of_one_hop(edge, origin):
    hop = {"Connection": "X-Hop", "X-Hop": "1", "Proxy-Authenticate": "x", "Keep-Alive": "y"}
    hop["Proxy-Authentication-Info"] = "z"
    origin.put("/a", b"x", headers={"X-Unheard-Of": "kept", **hop})
    await edge.get("/a")
    hit = await edge.get("/a")
    assert (hit.source, hit.headers["X-Unheard-Of"]) == ("local", "kept")
    assert not [name for name in hop if name in hit.headers]


async def test_3_1_a_content_range_on_a_200_is_stored_but_never_describes_a_part(edge, origin):
    origin.put("/a", b"body", headers={"Content-Range": "bytes 0-3/4"})
    await edge.get("/a")
    replies = [await edge.get("/a"), await edge.get("/a", range="bytes=1-2")]
    assert [r.headers.getall("Content-Range") for r in replies] == [
        ["bytes 0-3/4"],
        ["bytes 1-2/4"],
    ]


async def test_3_1_trailers_do_not_become_headers(edge, origin):
    origin.put(
        "/a",
        b"1\r\nx\r\n0\r\nX-Late: 1\r\n\r\n",
        headers={"Transfer-Encoding": "chunked"},
        framing="none",
    )
    await edge.get("/a")
    hit = await edge.get("/a")
    assert (hit.source, hit.body, "X-Late" in hit.headers) == ("local", b"x", False)


async def test_3_2_and_4_3_4_a_304_replaces_headers_but_those_of_the_bytes(edge, origin):
    origin.put("/a", b"body", headers=control("max-age=0") | {"X-A": "1", "X-B": "1"})
    await edge.get("/a")
    update = {"X-A": "2", "X-C": "2", "Content-Length": "99", "Content-Encoding": "br"}
    origin.put("/a", b"body", headers=control("max-age=60") | update)
    await edge.get("/a")
    hit = await edge.get("/a")
    assert [hit.headers.getall(f"X-{name}") for name in "ABC"] == [["2"], ["1"], ["2"]]
    assert (hit.body, "Content-Encoding" in hit.headers, len(origin.requests)) == (
        b"body",
        False,
        2,
    )


async def test_3_3_a_part_answers_only_ranges_within_it_and_only_as_a_206(edge, origin):
    origin.put("/a", b"0123456789")
    await edge.get("/a", range="bytes=0-4")
    inside, whole = await edge.get("/a", range="bytes=1-2"), await edge.get("/a")
    assert (inside.status, inside.source, inside.body) == (206, "local", b"12")
    assert (whole.status, whole.source, whole.body) == (200, "origin", b"0123456789")


async def test_3_3_a_cut_body_is_not_stored(edge, origin):
    origin.put("/a", b"0123456789", cuts=[5] * 20, ranges=False)
    with pytest.raises(aiohttp.ClientPayloadError):
        await edge.get("/a")
    assert (await edge.get("/a", cache_control="only-if-cached")).status == 504


async def test_3_4_joined_parts_have_the_newer_headers(edge, origin):
    for number, part in enumerate(["0-4", "5-9"]):
        origin.put("/a", b"0123456789", headers={"X-Part": str(number)})
        await edge.get("/a", range=f"bytes={part}")
    whole = await edge.get("/a")
    assert (whole.source, whole.body, whole.headers["X-Part"]) == ("local", b"0123456789", "1")


async def test_3_5_an_authorized_reply_is_shared_only_where_it_says_so(reused):
    ann = {"authorization": "ann"}
    assert not await reused(control("max-age=60"), first=ann)
    assert not await reused(control("max-age=60"), 404, first=ann)
    for directive in ("public", "must-revalidate", "s-maxage=60"):
        assert await reused(control(f"max-age=60, {directive}"), first=ann)


async def test_4_a_copy_answers_only_its_own_url_and_method(edge, origin):
    origin.put("/a", lambda request: f"{request.method} {request.target}".encode())
    await edge.get("/a?1", method="HEAD")
    asks = [("GET", "/a?1"), ("GET", "/a?2"), ("OPTIONS", "/a?1")]
    for method, target in asks:
        assert (await edge.get(target, method=method)).body == f"{method} {target}".encode()


async def test_4_a_hit_has_one_age_which_counts_the_time_upstream(edge, origin):
    for status in (200, 404):
        origin.put(f"/{status}", b"x", headers={"Age": "100"}, status=status)
        await edge.get(f"/{status}")
        hit = await edge.get(f"/{status}")
        (age,) = hit.headers.getall("Age")
        assert (hit.source, 100 <= int(age) < 200) == ("local", True)


async def test_4_unsafe_methods_are_written_through(edge, origin):
    origin.put("/a", b"x")
    methods = ["GET", "POST", "POST", "PUT", "DELETE"]
    for method in methods:
        await edge.get("/a", method=method)
    assert [request.method for request in origin.requests] == methods


async def test_4_the_most_recent_suitable_reply_is_used(edge, origin):
    origin.put("/a", b"old", headers={"Vary": "X-A"})
    await edge.get("/a", x_a="1")
    origin.put("/a", b"new", headers={"Vary": "X-B"})
    await edge.get("/a", x_a="2")
    assert (await edge.get("/a", x_a="1")).body == b"new"


@pytest.mark.parametrize("directives", ["max-age=0", "no-cache"])
async def test_4_requests_are_collapsed_only_onto_a_reusable_reply(edge, origin, directives):
    page = origin.put(
        "/a", lambda r: r.headers["x-n"].encode(), headers=control(directives), gate=asyncio.Event()
    )
    together = asyncio.gather(*(edge.get("/a", x_n=str(n)) for n in range(4)))
    await until(lambda: origin.requests)
    page.gate.set()
    assert [reply.body for reply in await together] == [b"0", b"1", b"2", b"3"]


async def test_4_1_the_headers_that_vary_names_must_match(reused):
    varied = control("max-age=60", Vary="X-A, Accept-Language")
    first = {"x_a": "1,2", "accept_language": "en, de"}
    assert await reused(varied, first=first, second={"x_a": "1, 2", "accept_language": "DE,en"})
    assert not await reused(varied, first=first, second=first | {"x_a": "2,1"})
    assert not await reused(varied, first=first)
    assert not await reused(varied, 404, second=first)
    assert not await reused(control("max-age=60", Vary="X-A, *"))


async def test_4_2_2_no_heuristic_where_a_lifetime_is_stated(reused):
    film = {"Content-Type": "video/mp4", "Last-Modified": YESTERDAY}
    assert await reused(film)
    assert not await reused(film | {"Cache-Control": "max-age=0"})
    assert not await reused(film | {"Expires": YESTERDAY})


async def test_4_2_4_nothing_stale_is_served_while_the_origin_answers(reused):
    assert not await reused(control("max-age=60", Age="60"))
    assert await reused(control("max-age=60", Age="60"), second={"cache_control": "max-stale"})


@pytest.mark.parametrize("directive", NEVER_STALE)
async def test_4_2_4_and_5_2_2_directives_that_forbid_stale_copies_win(edge, origin, directive):
    """Sections 5.2.2.2, 5.2.2.4, 5.2.2.8 and 5.2.2.10."""
    lenient = "max-age=0, stale-if-error=600, stale-while-revalidate=600"
    origin.put("/a", b"x", headers=control(f"{lenient}, {directive}"))
    await edge.get("/a")
    checked = await edge.get("/a", cache_control="max-stale")
    assert checked.headers["Cache-Status"].endswith("fwd-status=304")
    origin.stop()
    assert (await edge.get("/a")).status == 504


async def test_4_3_1_validation_sends_the_entity_tag(edge, origin):
    origin.put("/a", b"x", headers=control("max-age=0", ETag='W/"1"', Vary="X-A"))
    for _ in range(2):
        await edge.get("/a", x_a="1")
    assert origin.requests[1].headers.items() >= {("if-none-match", 'W/"1"'), ("x-a", "1")}


async def test_4_3_2_conditions_that_no_copy_can_answer_go_to_the_origin(edge, origin):
    origin.put("/a", b"x")
    await edge.get("/a")
    assert (await edge.get("/a", method="PUT", if_match='"other"')).status == 200
    assert origin.requests[-1].headers["if-match"] == '"other"'
    origin.put("/gone", b"x", status=404, headers={"ETag": '"1"'})
    assert [(await edge.get("/gone", if_none_match='"1"')).status for _ in "ab"] == [404, 404]


async def test_4_3_2_the_tag_of_a_part_is_not_offered_for_more_than_the_part(edge, origin):
    origin.put("/a", b"0123456789", headers=control("max-age=0"))
    await edge.get("/a", range="bytes=0-4")
    await edge.get("/a", range="bytes=3-8")
    assert "if-none-match" not in origin.requests[1].headers


async def test_4_3_3_a_full_reply_to_a_validation_is_used(edge, origin):
    origin.put("/a", b"old", headers=control("max-age=0"))
    await edge.get("/a")
    origin.put("/a", b"new")
    assert [(await edge.get("/a")).body for _ in "ab"] == [b"new", b"new"]
    assert len(origin.requests) == 2


async def test_4_3_4_a_304_with_another_strong_tag_updates_nothing(edge, origin):
    origin.put("/a", b"old", headers=control("max-age=0"))
    await edge.get("/a")
    origin.put("/a", b"", status=304, headers={"ETag": '"other"'})
    assert (await edge.get("/a")).body != b"old"
    assert not edge.files()


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "M-SEARCH"])
async def test_4_4_a_write_invalidates_its_url_and_those_it_names_here(edge, origin, method):
    statuses = {"/a": 200, "/b": 200, "/c": 404, "/d": 200}
    for path, status in statuses.items():
        origin.put(path, b"x", status=status)
        await edge.get(path)
    origin.put("/d", b"x", status=500, headers=PAGE)
    await edge.get("/d", method=method)
    origin.put("/e", b"x", headers={"Location": "http://elsewhere.example/d"})
    await edge.get("/e", method=method)
    origin.put("/a", b"x", headers={"Location": "b", "Content-Location": f"{ORIGIN}/c"})
    await edge.get("/a", method=method)
    assert [(await edge.get(path)).source for path in statuses] == ["origin"] * 3 + ["local"]


async def test_5_1_the_first_age_counts_and_a_malformed_one_is_ignored(reused):
    for age, fresh in {"7200, 0": False, "0, 7200": True, "soon": True, "-7200": True}.items():
        assert await reused(control("max-age=3600", Age=age)) == fresh


async def test_5_2_and_5_2_3_unknown_directives_are_passed_on_and_ignored(edge, origin):
    stated = 'max-age=60, colour="no-store, max-age=0"'
    origin.put("/a", b"x", headers=control(stated))
    await edge.get("/a", cache_control="flavour=mint")
    hit = await edge.get("/a", cache_control="flavour=mint")
    assert (hit.source, hit.headers["Cache-Control"]) == ("local", stated)
    assert origin.requests[0].headers["cache-control"] == "flavour=mint"


async def test_5_2_2_1_a_lifetime_that_the_edge_writes_is_a_token(edge, origin):
    origin.put("/a.m3u8", playlist(0, 3, 4), headers=control('max-age="600", s-maxage="600", a=b'))
    assert (await edge.get("/a.m3u8")).headers["Cache-Control"] == "max-age=2, a=b, s-maxage=2"


async def test_5_2_1_5_and_5_2_2_5_no_store_leaves_nothing(edge, reused):
    for status in (200, 404):
        assert not await reused(control("max-age=60"), status, first={"cache_control": "no-store"})
    await edge.get("/0", method="DELETE")
    assert not await reused(control("max-age=60, No-Store"))
    assert not edge.files()


async def test_5_2_2_3_must_understand_needs_a_known_status(reused):
    assert await reused(control("max-age=60, no-store, must-understand"))
    assert not await reused(control("max-age=60, must-understand"), 599)


async def test_5_2_2_4_and_5_2_2_7_named_fields_are_never_reused(reused):
    for directive in ("no-cache", 'no-cache="X-A"', "private", 'private="X-A"'):
        assert not await reused(control(f"max-age=60, {directive}") | {"X-A": "1"})


async def test_5_2_2_6_no_transform_content_is_passed_on_as_it_is(rig, origin):
    r0, r1 = await rig.edges({})
    text = playlist(0, 500, end=True)
    packed = gzip.compress(text)
    origin.put("/a.m3u8", text, headers=control("max-age=60, no-transform"))
    origin.put("/b.m3u8", packed, headers=control("no-transform") | {"Content-Encoding": "gzip"})
    assert [(await r1.get(f"/{name}.m3u8")).body for name in "ab"] == [text, packed]
    assert r0.metrics.peer_sent_bytes == len(text) + len(packed)


async def test_5_3_an_invalid_expires_is_in_the_past(reused):
    for valid in ("Thu, 18 Aug 2250 02:01:18 GMT", "Thu Aug  8 02:01:18 2250"):
        assert await reused({"Expires": valid})
    for invalid in (
        "0",
        "Thu, 18 Aug 2250 02:01:18 UTC",
        "Thu 18 Aug 2250 02:01:18 GMT",
        "Thu, 18-Aug-2250 02:01:18 GMT",
        "Thu, 18 Aug 2250 2:01:18 GMT",
        "Thu, 31 Feb 2250 02:01:18 GMT",
        f"{TOMORROW}, {TOMORROW}",
    ):
        assert not await reused({"Expires": invalid, "Content-Type": "video/mp4"})


async def test_5_3_max_age_and_s_maxage_override_expires(reused):
    for name in ("max-age", "s-maxage"):
        assert await reused(control(f"{name}=60", Expires=YESTERDAY))
        assert not await reused(control(f"{name}=0", Expires=TOMORROW))


async def test_rfc_9213_a_valid_cdn_cache_control_replaces_the_other_headers(reused):
    name = "CDN-Cache-Control"
    assert await reused(control("no-store") | {name: "max-age=60"})
    assert not await reused(control("max-age=60") | {name: "private"})
    assert not await reused({"Expires": TOMORROW, name: "max-age=0"})
    for invalid in ('max-age="60"', "max-age=60, &&"):
        assert not await reused(control("no-store") | {name: invalid})


@seed(9111)
@given(st.integers(-30 * 365 * 86400, 30 * 365 * 86400), st.binary(max_size=40))
def test_dates_read_back_in_all_three_forms_and_no_text_breaks_a_parser(offset_s, noise):
    text = noise.decode("latin-1")
    moment = int(time.time()) + offset_s
    parts = time.gmtime(moment)
    obsolete = time.strftime("%A, %d-%b-%y %H:%M:%S GMT", parts)
    for form in (formatdate(moment, usegmt=True), obsolete, time.asctime(parts)):
        assert parse_date(form) == moment
        assert parse_date(f"{form} x{text}") is None
    assert 0 <= parse_age(text) <= 2**31
