"""The media, the origin and the player, on loopback."""

import asyncio
import json
import time

import pytest
from aiohttp import web

from hubcache.emulation.hosts import client, player
from hubcache.emulation.hosts.job import Job, View, save
from hubcache.emulation.hosts.origin import application
from hubcache.emulation.hosts.records import Fetch
from hubcache.emulation.results import playback_figures
from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.titles import read_title

CATALOGUE = Catalogue(videos=2, segments=3, segment_s=0.24, bitrate_kbps=400)


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield encode(CATALOGUE)


@pytest.fixture
def play(videos, aiohttp_server, tmp_path, monkeypatch):
    """Watch v0, while `meddle(attempt, request)` may answer for the origin on one file."""
    monkeypatch.setattr(client, "RETRY_PAUSES_S", (0, 0))

    async def play(file=None, meddle=None, buffer_s=10):
        attempts = 0

        @web.middleware
        async def middleware(request, handler):
            nonlocal attempts
            if request.path == f"/v0/{file}":
                attempts += 1
                if (response := await meddle(attempts, request)) is not None:
                    return response
            return await handler(request)

        app = application(videos["v0"].directory.parent, tmp_path / "log")
        app.middlewares.append(middleware)
        origin = str((await aiohttp_server(app)).make_url(""))
        save(read_title(videos["v0"], 0), tmp_path / "v0")
        job = Job("u1", origin, time.monotonic(), "fixed", buffer_s, (View(0, "v0"),), tmp_path)
        heard = []
        await asyncio.to_thread(player.play, job, client.Client(job), heard.append)
        fetches = [record for record in heard if isinstance(record, Fetch)]
        return fetches, playback_figures(fetches, CATALOGUE.segments)

    return play


def test_segments_differ_and_keep_to_the_bitrate(videos):
    digests = [video.digests[name] for video in videos.values() for name in video.segments]
    assert len(set(digests)) == 6
    for video in videos.values():
        total = sum(video.sizes[name] for name in video.segments)
        assert total == pytest.approx(3 * CATALOGUE.segment_bytes, rel=0.3)


def test_only_a_damaged_video_is_encoded_again(videos):
    said = []
    assert encode(CATALOGUE, said.append) == videos
    assert said == []
    (videos["v1"].directory / "seg-2.m4s").write_bytes(b"damaged")
    assert encode(CATALOGUE, said.append)["v1"].sizes == videos["v1"].sizes
    assert said[0].startswith("Encoding 1 ")


async def test_the_origin_has_ranges_validators_and_a_log(videos, aiohttp_client, tmp_path):
    client = await aiohttp_client(application(videos["v0"].directory.parent, tmp_path / "log"))
    part = await client.get("/v0/seg-1.m4s", headers={"Range": "bytes=10-19"})
    assert await part.read() == (videos["v0"].directory / "seg-1.m4s").read_bytes()[10:20]
    await client.get("/v0/seg-1.m4s", headers={"If-None-Match": part.headers["ETag"]})
    await client.get("/v0/seg-9.m4s")
    log = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [entry["status"] for entry in log] == [206, 304, 404]


async def test_a_player_fetches_in_order_as_its_buffer_allows(play):
    fetches, figures = await play(buffer_s=0.48)
    names = ["manifest.mpd", "init.mp4", "seg-1.m4s", "seg-2.m4s", "seg-3.m4s"]
    assert [fetch.path for fetch in fetches] == [f"/v0/{name}" for name in names]
    assert fetches[4].at_s - fetches[2].at_s >= 0.24
    assert (figures["failed"], figures["corrupt"], figures["retries"]) == (0, 0, 0)


async def test_wrong_bytes_are_corrupt(play):
    async def meddle(attempt, request):
        return web.Response(body=b"something else")

    _, figures = await play("seg-2.m4s", meddle)
    assert (figures["failed"], figures["corrupt"]) == (0, 1)


async def test_a_reply_that_is_cut_short_is_retried(play):
    async def meddle(attempt, request):
        if attempt == 1:
            response = web.StreamResponse(headers={"Content-Length": "1000"})
            await response.prepare(request)
            await response.write(b"half")
            request.transport.close()
            return response

    _, figures = await play("seg-2.m4s", meddle)
    assert (figures["failed"], figures["corrupt"], figures["retries"]) == (0, 0, 1)


@pytest.mark.parametrize(
    ("file", "failed"), [("seg-2.m4s", 1), ("init.mp4", 1), ("manifest.mpd", 3)]
)
async def test_what_never_arrives_has_failed(play, file, failed):
    async def meddle(attempt, request):
        return web.Response(status=502)

    _, figures = await play(file, meddle)
    assert (figures["failed"], figures["retries"]) == (failed, 2)
    assert figures["errors"] == {"HTTPException: status 502": 1}


async def test_a_late_segment_stalls_playback(play):
    async def meddle(attempt, request):
        await asyncio.sleep(0.44)

    fetches, figures = await play("seg-2.m4s", meddle)
    assert fetches[3].stall_s >= 0.19
    assert figures["p95_fetch_ms"] >= 440
