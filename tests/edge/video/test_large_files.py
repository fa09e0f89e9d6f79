"""Large files in slices, against a scripted origin. Slices are small here, so files can be too."""

import asyncio

import aiohttp
import pytest

from hubcache._messages import Demand, Holding, Pin, Segment, Unit, service_address
from hubcache.edge.video.catalogue import lone_unit
from tests.edge.rig import ORIGIN, payload, until

SLICE = 10_000
CACHING = {"slice_size": SLICE}
FILM, REMAKE = payload(125_000), payload(125_000, "remake")
URL = f"{ORIGIN}/film"


def unit(first):
    stop = min(len(FILM), first + 4 * SLICE)
    slices = [Segment(URL, (at, min(stop, at + SLICE) - 1)) for at in range(first, stop, SLICE)]
    return Unit(f"{URL}#bytes/{first}-{first + 39_999}", URL, "bytes", tuple(slices), stop - first)


def ranges(origin):
    """What the origin has been asked for since the last look."""
    asked = [r.headers.get("range", "all").removeprefix("bytes=") for r in origin.requests]
    origin.requests.clear()
    return asked


@pytest.fixture
async def edge(rig):
    return await rig.lone(caching=CACHING)


@pytest.fixture(autouse=True)
def film(origin):
    return origin.put("/film", FILM)


@pytest.mark.parametrize(
    ("path", "size", "headers", "asked"),
    [
        ("/a.ts", 80_000, {}, ["all"]),
        ("/a.ts", 40_000, {"range": "bytes=0-"}, ["0-39999"]),
        ("/a.mp4", 40_000, {}, ["0-39999"]),
        ("/a.mp4", 80_000, {}, ["0-39999", "40000-79999"]),
        ("/a.mp4", 0, {}, ["0-39999", "all"]),
    ],
)
async def test_a_small_file_is_not_sliced(edge, origin, hub, path, size, headers, asked):
    origin.put(path, FILM[:size])
    for _ in range(2):
        reply = await edge.get(path, **headers)
        assert (reply.status, reply.body) == (206 if headers else 200, FILM[:size])
    assert ranges(origin) == asked
    assert (await hub.hears("r0", Holding)).unit.key == ORIGIN + path


async def test_viewers_who_start_together_share_every_slice(edge, origin):
    replies = await asyncio.gather(*(edge.get("/film") for _ in range(3)))
    assert [(r.status, r.body == FILM) for r in replies] == [(200, True)] * 3
    slices = [f"{at}-{min(at + SLICE, len(FILM)) - 1}" for at in range(SLICE, len(FILM), SLICE)]
    assert ranges(origin) == ["all", *slices]
    again = await edge.get("/film")
    assert (again.body, again.source, again.headers["Accept-Ranges"]) == (FILM, "local", "bytes")
    sent = {source: counts.sent_bytes for source, counts in edge.metrics.players.items()}
    assert sum(sent.values()) == 4 * len(FILM) and sent["local"] >= len(FILM)


async def test_only_gaps_are_fetched(edge, origin):
    for first, last in [(12_000, 12_999), (25_000, 25_001), (29_000, 29_999), (5_000, 34_999)]:
        reply = await edge.get("/film", range=f"bytes={first}-{last}")
        assert (reply.status, reply.body) == (206, FILM[first : last + 1])
    gaps = ["5000-9999", "10000-11999", "13000-19999", "20000-24999", "30000-39999"]
    assert ranges(origin) == ["12000-12999", "25000-29999", *gaps]


@pytest.mark.parametrize("cache", [0, "25 kB", None])
async def test_ranges_and_conditions_at_a_site_with_any_room(rig, film, cache):
    _, site = await rig.edges({"cache": cache}, caching=CACHING)
    etag = film.headers["ETag"]
    for headers, status, body in [
        ({"range": "bytes=33333-"}, 206, FILM[33_333:]),
        ({"range": "bytes=-15000"}, 206, FILM[-15_000:]),
        ({"range": "bytes=9999-10000", "if_range": etag}, 206, FILM[9_999:10_001]),
        ({"range": "bytes=50000-", "if_range": '"old"'}, 200, FILM),
        ({"if_none_match": etag}, 304, b""),
        ({"cache_control": "no-cache"}, 200, FILM),
    ]:
        reply = await site.get("/film", **headers)
        assert (reply.status, reply.body) == (status, body), headers
    assert (await site.get("/film", range="bytes=125000-")).status == 416


async def test_a_file_that_changes_in_mid_reply_is_cut_short(edge, origin):
    await edge.get("/film", range="bytes=0-19999")
    origin.put("/film", REMAKE)
    received = await edge.raw(b"GET /film HTTP/1.1\r\nHost: video.example\r\n\r\n")
    assert received.partition(b"\r\n\r\n")[2] == FILM[:20_000]
    assert (await edge.get("/film")).body == REMAKE


async def test_an_old_version_at_another_site_does_not_stop_the_new_one(rig, origin, hub):
    _, old, site = await rig.edges({}, {}, caching=CACHING)
    await old.get("/film", range="bytes=0-39999")
    origin.put("/film", REMAKE)
    rig.switch.rules["r2"] = "r1"
    with pytest.raises(aiohttp.ClientPayloadError):
        await site.get("/film")
    assert (await site.get("/film")).body == REMAKE


@pytest.mark.parametrize("sites", [0, 1])
@pytest.mark.parametrize("modified", [None, "Mon, 01 Jan 2024 00:00:00 GMT"])
async def test_a_file_whose_etag_differs_between_servers_still_arrives(
    rig, origin, sites, modified
):
    site = (await rig.edges(*[{}] * sites, caching=CACHING))[-1]

    def from_the_next_server(request):
        page.headers["ETag"] = f'"{len(origin.requests) % 2}"'
        return FILM

    page = origin.put(
        "/film", from_the_next_server, headers={"ETag": '"0"', "Last-Modified": modified}
    )
    for _ in range(3):
        assert (await site.get("/film", range="bytes=0-")).body == FILM
    assert len(origin.requests) < 12


@pytest.mark.parametrize("now", [b"short", None])
async def test_a_file_that_has_shrunk_or_gone(edge, origin, now):
    await edge.get("/film", range="bytes=50000-50001")
    origin.put("/film", now or b"gone", status=200 if now else 404)
    reply = await edge.get("/film")
    assert (reply.status, reply.body) == ((200, now) if now else (404, b"gone"))


async def test_a_file_that_is_never_fresh_is_checked_once_a_reply(edge, origin):
    origin.put("/film", FILM, headers={"Cache-Control": "no-cache"})
    await edge.get("/film")
    ranges(origin)
    assert (await edge.get("/film")).body == FILM
    assert len(ranges(origin)) == 1


async def test_a_damaged_slice_is_fetched_again(edge, origin):
    await edge.get("/film")
    ranges(origin)
    (damaged,) = [f for f in edge.files() if f.read_bytes().startswith(FILM[50_000:50_100])]
    damaged.write_bytes(b"x" + damaged.read_bytes()[1:])
    assert (await edge.get("/film")).body == FILM
    assert ranges(origin) == ["50000-59999"]


@pytest.mark.parametrize("cache", [0, None])
@pytest.mark.parametrize(
    "page", [{"ranges": False}, {"etag": False}, {"headers": {"Cache-Control": "private"}}]
)
@pytest.mark.parametrize("headers", [{}, {"range": "bytes=0-"}])
async def test_a_file_that_cannot_be_sliced_comes_whole(rig, origin, hub, cache, page, headers):
    hub.keep_passing = cache is None
    _, site = await rig.edges({"cache": cache}, caching=CACHING)
    origin.put("/film", FILM, **page)
    assert (await site.get("/film", **headers)).body == FILM
    assert len(ranges(origin)) <= 2
    assert (await site.get("/film", range="bytes=70000-")).body == FILM[70_000:]


async def test_each_unit_has_its_own_demand_holding_and_address(rig, hub):
    hub_edge, site = await rig.edges({}, caching=CACHING)
    dialled, upstream = set(), site.edge._upstream
    request = upstream.request

    async def spy(*arguments):
        reply = await request(*arguments)
        dialled.add(reply.response.url.host)
        return reply

    upstream.request = spy
    await site.get("/film")
    units = [unit(first) for first in range(0, len(FILM), 4 * SLICE)]
    await hub.order("r1")
    await hub.order("r0")
    assert [demand.unit for demand in hub.heard("r1", Demand)] == units
    for name in (hub_edge.name, site.name):
        assert [holding.unit for holding in hub.heard(name, Holding)] == units
    prefix = rig.cluster.addressing.service_prefix
    assert dialled >= {str(service_address(each.key, prefix)) for each in units}


async def test_a_pinned_unit_is_filled_alone_and_serves_other_sites(rig, origin, hub):
    hub.keep_passing = False
    _, holder, site = await rig.edges({}, {}, caching=CACHING)
    await hub.order("r1", Pin(unit(40_000), fill=True))
    assert await hub.hears("r1", Holding) == Holding(unit(40_000), whole=True, pinned=True)
    assert sorted(ranges(origin)) == [f"{at}-{at + 9_999}" for at in range(40_000, 80_000, SLICE)]
    await holder.restart()
    await site.get("/film", range="bytes=0-1")
    rig.switch.rules["r2"] = "r1"
    reply = await site.get("/film", range="bytes=40000-89999")
    assert (reply.body, reply.source) == (FILM[40_000:90_000], "peer")
    assert ranges(origin)[-1].startswith("80000-")
    assert (await holder.get("/film")).body == FILM
    assert len(holder.files()) == 4


async def test_a_site_that_is_getting_a_unit_relays_it(rig, film, origin, hub):
    _, relay, site = await rig.edges({}, {}, caching=CACHING)
    await site.get("/film", range="bytes=0-9999")
    film.gate = asyncio.Event()
    await hub.order("r1", Pin(unit(40_000), fill=True))
    rig.switch.rules["r2"] = "r1"
    viewer = asyncio.create_task(site.get("/film", range="bytes=40000-79999"))
    await until(relay.edge._cache._context.serving_viewers)
    film.gate.set()
    assert (await viewer).body == FILM[40_000:80_000]
    assert len(ranges(origin)) == 5
    assert relay.metrics.peer_sent_bytes == 40_000


async def test_a_directory_from_before_slices_keeps_its_files_and_pins(rig, origin, hub):
    origin.put("/parts", REMAKE)
    before = await rig.lone(caching={"slice_size": "1 GB"})
    whole = lone_unit(URL, URL, len(FILM))
    await hub.order("r0", Pin(whole, fill=True))
    await hub.hears("r0", Holding)
    for span in ("0-14999", "12345-67890", "100001-124999"):
        await before.get("/parts", range=f"bytes={span}")
    await before.stop()
    ranges(origin)

    edge = await rig.lone(caching=CACHING)
    assert hub.heard("r0", Holding) == [Holding(whole, whole=True, pinned=True)]
    assert (await edge.get("/film", range="bytes=5-", if_range='"old"')).body == FILM
    assert (await hub.hears("r0", Demand)).unit == whole
    assert (await edge.get("/parts")).body == REMAKE
    gaps = ["67891-69999", "70000-79999", "80000-89999", "90000-99999", "100000-100000"]
    assert ranges(origin) == gaps


async def test_links_to_the_upstream_lead_players_through_the_cache(rig, origin, hub):
    _, site = await rig.edges({})
    link = f"http://127.0.0.1:{origin.port}/v/1.ts"
    origin.put("/v/a.m3u8", f"#EXTM3U\n#EXTINF:1,\n{link}\n#EXT-X-ENDLIST".encode())
    origin.put("/v/1.ts", b"media")
    for _ in range(2):
        assert (await site.get("/v/a.m3u8")).body.split()[2] == b"/v/1.ts"
    await site.get("/v/1.ts")
    assert (await hub.hears("r1", Demand)).unit.segments == (Segment(f"{ORIGIN}/v/1.ts"),)
