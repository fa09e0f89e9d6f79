"""Demand and prefetch follow the rendition in play."""

import pytest

from hubcache._messages import Demand, Prefetch
from tests.edge.rig import payload, until

MPD = b"""<MPD mediaPresentationDuration="PT12S"><Period>
  <SegmentTemplate duration="1" initialization="$RepresentationID$/init.mp4"
    media="$RepresentationID$/$Number$.m4s"/>
  <AdaptationSet><Representation id="low"/><Representation id="high"/></AdaptationSet>
  <AdaptationSet><Representation id="sound"/></AdaptationSet></Period></MPD>"""
MASTER = b"""#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="sound/list.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=8000,AUDIO="a"
low/list.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=16000,AUDIO="a"
high/list.m3u8
"""
ENTRIES = "".join(f"#EXTINF:1,\n{number}.m4s\n" for number in range(1, 13))
MEDIA = f'#EXTM3U\n#EXT-X-MAP:URI="init.mp4"\n{ENTRIES}#EXT-X-ENDLIST'.encode()
NAMES = ("low", "high", "sound")


@pytest.fixture(params=["dash", "hls"])
async def play(request, edge, origin, hub):
    """Fetches files of a rendition, and gives the demand that the hub hears of."""
    lists = {"/play.m3u8": MASTER} | {f"/{name}/list.m3u8": MEDIA for name in NAMES}
    for path, body in ({"/play.mpd": MPD} if request.param == "dash" else lists).items():
        origin.put(path, body)
        await edge.get(path)
    for name in NAMES:
        origin.put(f"/{name}/init.mp4", payload(100))
        for number in range(1, 13):
            origin.put(f"/{name}/{number}.m4s", payload(1000))

    async def play(name, *files):
        before = len(hub.heard("r0", Demand))
        for file in files:
            await edge.get(f"/{name}/{file}" + (".mp4" if file == "init" else ".m4s"))
        await hub.order("r0")
        return hub.heard("r0", Demand)[before:]

    return play


def summary(demands):
    return [(d.unit.key.rpartition("/")[2], d.span, len(d.ahead)) for d in demands]


async def test_the_reach_grows_with_the_run_and_starts_again_after_a_switch_or_a_seek(play):
    for _ in ("misses", "hits"):
        run = await play("low", *range(1, 10))
        assert summary(run) == [
            ("0", (2, 2), 0),
            ("0", (5, 6), 1),
            *[("1", (start, start + 1), start == 4) for start in (1, 2, 3, 4)],
            ("2", (1, 3), 0),
        ]
    other, back = await play("high", 10), await play("low", 11)
    assert summary(other + back) == [("2", (2, 2), 0), ("2", (3, 3), 0)]
    assert len({demand.ladder for demand in run + other}) == 1
    (sound,) = await play("sound", 1)
    assert (sound.ladder, sound.span, len(sound.ahead)) == ("", None, 1)


async def test_an_init_segment_is_not_demand(play):
    assert summary(await play("high", "init", "init", 10)) == [("2", (2, 2), 0)]


async def test_a_span_is_all_that_is_prefetched_and_what_nobody_read_is_waste(
    play, edge, origin, hub
):
    (demand,) = await play("low", 5)
    await hub.order("r0", Prefetch(demand.unit, span=(1, 3)))
    await until(lambda: edge.metrics.fills["done"])
    await play("low", 6)
    for _ in range(2):
        await hub.order("r0", Prefetch(demand.unit, span=(0, 0)))
    assert [len(origin.asked(f"/low/{number}.m4s")) for number in (6, 7, 8)] == [1, 1, 0]
    assert edge.metrics.wasted_prefetch_bytes == 1000
