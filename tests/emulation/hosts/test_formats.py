"""Both players on what ffmpeg packages, from an origin on loopback."""

import asyncio
import subprocess
import sys
import time

import pytest
from aiohttp import web

from hubcache._errors import HubcacheError
from hubcache.emulation.audience import find_browser
from hubcache.emulation.hosts import browser, client, player
from hubcache.emulation.hosts.job import Job, Span, View, save
from hubcache.emulation.hosts.origin import application
from hubcache.emulation.hosts.records import Fetch, Missed, Played
from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.titles import read_title
from tests.telemetry.browser import program

SOURCE = (
    "ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=96x54:rate=10 -f lavfi -i sine -t 4 "
    "-map 0 -map 0 -map 1 -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 "
    "-b:v:0 50k -b:v:1 150k -b:a 32k"
)
DASH = "-f dash -seg_duration 1"
HLS = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8"
VARIANTS = ["-var_stream_map", "v:0,agroup:a v:1,agroup:a a:0,agroup:a", "r%v.m3u8"]
PACKAGINGS = {
    "timeline": [*DASH.split(), "-media_seg_name", "$RepresentationID$ $Number$.m4s?k=1", "a.mpd"],
    "numbers": f"{DASH} -use_timeline 0 a.mpd".split(),
    "list": f"{DASH} -use_template 0 a.mpd".split(),
    "ranges": f"{DASH} -single_file 1 a.mpd".split(),
    "hls": [*HLS.split(), *VARIANTS],
    "hls-ranges": [*f"{HLS} -hls_segment_type fmp4 -hls_flags single_file".split(), *VARIANTS],
}


@pytest.fixture
def watch(aiohttp_server, tmp_path, monkeypatch):
    """Returns the records by type. `meddle(request)` may answer for the origin."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    async def watch(packaging, play, abr, views, meddle=lambda request: None):
        folder = tmp_path / "www" / "v0"
        folder.mkdir(parents=True)
        subprocess.run([*SOURCE.split(), *PACKAGINGS[packaging]], cwd=folder, check=True)
        for path in folder.glob("*[?]*"):
            path.rename(folder / path.name.partition("?")[0])
        title = read_title(encode(Catalogue(folder=folder, videos=1))["v0"], 0)
        (titles := tmp_path / "titles").mkdir()
        save(title, titles / "v0")

        @web.middleware
        async def middleware(request, handler):
            response = meddle(request)
            return await handler(request) if response is None else response

        app = application(folder.parent, tmp_path / "log")
        app.middlewares.append(middleware)
        origin = str((await aiohttp_server(app)).make_url(""))
        job = Job("u1", origin, time.monotonic(), abr, 10, views, titles)
        heard = []
        assert await asyncio.to_thread(play, job, heard.append) is None
        return title, *([r for r in heard if type(r) is t] for t in (Fetch, Played, Missed))

    return watch


def built_in(job, report):
    player.play(job, client.Client(job), report)


def dashjs(job, report):
    program("chromium")
    return browser.play(job, "dashjs", *find_browser("dashjs"), report)


@pytest.mark.parametrize("packaging", PACKAGINGS)
async def test_the_built_in_player_climbs_a_ladder_with_sound(watch, packaging):
    title, fetches, played, missed = await watch(packaging, built_in, "bola", (View(0, "v0"),))
    assert {fetch.outcome for fetch in fetches} == {"ok"}
    low, high = (track.bitrate_kbps for track in title.ladder)
    assert (played[0].bitrate_kbps, played[-1].bitrate_kbps, missed) == (low, high, [])
    assert (len(played), sum(p.duration_s for p in played)) == (4, pytest.approx(4, abs=0.1))
    kinds = [fetch.kind for fetch in fetches]
    assert kinds.count("audio") in (4, 5)
    assert kinds.count("manifest") == (4 if "hls" in packaging else 1)
    assert kinds.count("init") == (0 if packaging == "hls" else 3)


async def test_dashjs_seeks_and_gives_up_and_caches_nothing_between_views(watch):
    views = (View(0, "v0", (Span(0, 0.5), Span(3))), View(0, "v0", (Span(0, 1.5),)))
    asked = []
    _, fetches, played, missed = await watch("ranges", dashjs, "fixed", views, asked.append)
    assert {fetch.outcome for fetch in fetches} == {"ok"}
    assert {fetch.kind for fetch in fetches} == {"manifest", "init", "segment", "audio"}
    assert len(asked) >= len(fetches)
    assert [(p.view, p.wait, p.duration_s, p.bitrate_kbps) for p in played] == [
        (0, "start", 0.5, 50),
        (0, "seek", 1, 50),
        (1, "start", 1, 50),
        (1, "stall", 0.5, 50),
    ]
    assert played[0].waited_s > 0
    assert sum(m.segments for m in missed) == 0


async def test_dashjs_reports_wrong_bytes_retries_and_what_it_never_got(watch, tmp_path):
    def meddle(request):
        if request.path.endswith("stream0-00001.m4s"):
            original = (tmp_path / "www" / request.path[1:]).read_bytes()
            return web.Response(body=original + b"\0\0\0\x08free")
        return web.Response(status=502) if request.path.endswith("stream0-00003.m4s") else None

    _, fetches, played, missed = await watch("list", dashjs, "fixed", (View(0, "v0"),), meddle)
    bad = [(f.path[-5], f.outcome, f.retries, f.error) for f in fetches if f.outcome != "ok"]
    assert bad == [("1", "corrupt", 0, None), ("3", "failed", 3, "status 502")]
    assert len(played) < 4 == len(played) + sum(m.segments for m in missed)


def test_a_missing_library_comes_with_the_command_that_installs_it(monkeypatch):
    absent = browser.LIBRARIES["dashjs"]._replace(script="dashjs/absent.js")
    monkeypatch.setitem(browser.LIBRARIES, "dashjs", absent)
    with pytest.raises(HubcacheError, match="`npm install dashjs@"):
        find_browser("dashjs")


def test_the_built_in_player_loads_only_the_standard_library():
    script = (
        "import sys; before = set(sys.modules); import hubcache.emulation.hosts.player; "
        "print(*{m.partition('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "hubcache\n"
