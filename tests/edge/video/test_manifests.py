"""Reading DASH and HLS, and cutting them into units."""

import gzip
import time
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.edge.http.origins import Origins
from hubcache.edge.storage.disk import Directory
from hubcache.edge.storage.store import Store
from hubcache.edge.video.catalogue import Catalogue
from hubcache.edge.video.manifests import MAX_BYTES, parse_manifest
from hubcache.edge.video.manifests.model import ManifestError
from hubcache.edge.video.manifests.summary import summarize
from hubcache.telemetry._edge_metrics import EdgeMetrics
from hubcache.topologies._settings import Origin
from tests.edge.rig import ORIGIN, mpd, playlist

BASE = f"{ORIGIN}/v/"
URL = BASE + "manifest"
LIVE = 'type="dynamic" minimumUpdatePeriod="PT4S"'


def period(inner, attributes=""):
    return (
        f'<Period {attributes}><AdaptationSet><Representation id="a" bandwidth="800">'
        f"{inner}</Representation></AdaptationSet></Period>"
    )


def dash(inner, attributes='mediaPresentationDuration="PT10S"'):
    return f"<MPD {attributes}>{inner if '<Period' in inner else period(inner)}</MPD>".encode()


def timeline(rows, media="$Time$", attributes=""):
    return (
        f'<SegmentTemplate media="{media}" {attributes}>'
        f"<SegmentTimeline>{rows}</SegmentTimeline></SegmentTemplate>"
    )


def names(segments):
    spans = [(s.url.removeprefix(BASE), s.byte_range) for s in segments]
    return " ".join(f"{url}@{span[0]}-{span[1]}" if span else url for url, span in spans)


def listing(data):
    segments = []
    for rendition in parse_manifest(data, URL).renditions:
        segments += rendition.inits
        if rendition.segments:
            segments += map(rendition.segments.segment, range(rendition.segments.count))
    return names(segments)


@pytest.fixture(scope="module")
def new_catalogue(tmp_path_factory):
    directory = Directory(tmp_path_factory.mktemp("cache"))
    store = Store(directory, 0, 0, EdgeMetrics())
    yield lambda: Catalogue(Origins([Origin(url=ORIGIN)]), store, 4, 500, EdgeMetrics())
    directory.close()


async def units(catalogue, data, name, most=3):
    await catalogue.learn(URL, URL, data)
    found = catalogue.units(catalogue.locate(BASE + name))
    return {
        unit.key.removeprefix(URL): names(unit.segments)
        for unit, _ in zip(found, range(most), strict=False)
    }


ADDRESSING = {
    "number": (
        '<SegmentTemplate timescale="10" duration="40" startNumber="9" '
        'initialization="$RepresentationID$.mp4" media="$Bandwidth%05d$/$Number%03d$$$"/>',
        "a.mp4 00800/009$ 00800/010$ 00800/011$",
    ),
    "end number": ('<SegmentTemplate duration="1" endNumber="2" media="$Number$"/>', "1 2"),
    "fractional duration": ('<SegmentTemplate duration="2.5" media="$Number$"/>', "1 2 3 4"),
    "time with a gap": (timeline('<S t="1" d="2" r="1"/><S d="1"/><S t="8" d="2"/>'), "1 3 5 8"),
    "repeat to the next row": (timeline('<S d="2" r="-1"/><S t="6" d="4"/>'), "0 2 4 6"),
    "repeat to the end": (
        timeline('<S t="100" d="3" r="-1"/>', attributes='presentationTimeOffset="100"'),
        "100 103 106 109",
    ),
    "number over a timeline": (timeline('<S d="5" r="1"/>', "$Number$-$Time$"), "1-0 2-5"),
    "list": (
        '<SegmentList duration="5"><Initialization sourceURL="i"/><SegmentURL media="é 1"/>'
        '<SegmentURL media="../2?a=1&amp;b=2"/></SegmentList>',
        f"i %C3%A9%201 {ORIGIN}/2?a=1&b=2",
    ),
    "byte ranges": (
        '<BaseURL>f.mp4</BaseURL><SegmentList><Initialization range="0-9"/>'
        '<SegmentURL mediaRange="10-19"/><SegmentURL mediaRange="20-29"/></SegmentList>',
        "f.mp4@0-9 f.mp4@10-19 f.mp4@20-29",
    ),
    "indexed file": (
        '<BaseURL>f.mp4</BaseURL><SegmentBase indexRange="10-19"><Initialization range="0-9"/>'
        "</SegmentBase>",
        "f.mp4@0-9 f.mp4@10-19",
    ),
    "plain file": ("<BaseURL>\n subtitles.vtt\n</BaseURL>", "subtitles.vtt"),
    "nested bases and inherited templates": (
        '<BaseURL>m/</BaseURL><Period><BaseURL>p/</BaseURL><SegmentTemplate duration="5"/>'
        '<AdaptationSet><BaseURL>s/</BaseURL><SegmentTemplate media="$Number$"/>'
        '<Representation><BaseURL>../r/</BaseURL></Representation><Representation id="b">'
        '<BaseURL>//cdn.example/</BaseURL><SegmentTemplate duration="10"/></Representation>'
        "</AdaptationSet></Period>",
        "m/p/r/1 m/p/r/2 http://cdn.example/1",
    ),
    "periods": (
        period('<SegmentTemplate duration="2" media="a$Number$"/>')
        + period(
            '<SegmentTemplate duration="2" media="b$Number$"/>', 'start="PT4S" duration="PT2S"'
        )
        + period('<SegmentTemplate duration="2" media="c$Number$"/>'),
        "a1 a2 b1 c1 c2",
    ),
}


@pytest.mark.parametrize("mode", ADDRESSING)
def test_dash_addressing(mode):
    inner, expected = ADDRESSING[mode]
    assert listing(dash(inner)) == expected


def test_hls_media_playlist():
    text = """#EXTM3U
        #EXT-X-PROGRAM-DATE-TIME:not a date
        #EXT-X-MAP:URI="f.mp4",BYTERANGE="10@0"
        #EXTINF:2,A title, with commas
        #EXT-X-BYTERANGE:20@10
        f.mp4
        #EXT-X-BYTERANGE:5
        #EXTINF:2
        f.mp4
        #EXT-X-DISCONTINUITY
        #EXT-X-MAP:URI="ad/i.mp4"
        #EXTINF:2,
        /ad/1.m4s?t=1
        #EXT-X-ENDLIST"""
    expected = f"f.mp4@0-9 ad/i.mp4 f.mp4@10-29 f.mp4@30-34 {ORIGIN}/ad/1.m4s?t=1"
    assert listing(text.encode()) == expected


async def test_a_master_playlist_lends_its_bandwidths(new_catalogue):
    master = b"""#EXTM3U
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="a",URI="audio.m3u8"
        #EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="c"
        #EXT-X-STREAM-INF:BANDWIDTH=8000,CODECS="a,b"
        low.m3u8"""
    renditions = parse_manifest(master, URL).renditions
    assert [r.playlist for r in renditions] == [BASE + "low.m3u8", BASE + "audio.m3u8"]
    catalogue = new_catalogue()
    await catalogue.learn(URL, URL, master)
    await catalogue.learn(BASE + "low.m3u8", BASE + "low.m3u8", playlist(0, 4, end=True))
    assert next(catalogue.units(catalogue.locate(BASE + "2.ts"))).size_bytes == 8000


async def test_units_run_on_into_the_next_period(new_catalogue):
    template = '<SegmentTemplate duration="1" initialization="{0}" media="{0}$Number$"/>'
    data = dash(period(template.format("a"), 'duration="PT6S"') + period(template.format("b")))
    assert await units(new_catalogue(), data, "a") == {
        "#0:a/0": "a a1 a2 a3 a4",
        "#0:a/1": "a5 a6",
        "#1:a/0": "b b1 b2 b3 b4",
    }


async def test_only_the_urls_that_a_template_makes_belong_to_it(new_catalogue):
    catalogue = new_catalogue()
    await catalogue.learn(URL, URL, dash('<SegmentTemplate duration="1" media="7$Number%02d$0"/>'))
    found = [
        name
        for name in ("7010", "7100", "7110", "7000", "710", "70010")
        if catalogue.locate(BASE + name)
    ]
    assert found == ["7010", "7100"]


async def test_a_segment_in_two_manifests_has_one_unit_whichever_came_last(new_catalogue):
    for urls in ([URL, URL + "?session=1"], [URL + "?session=2", URL]):
        catalogue = new_catalogue()
        for url in urls:
            await catalogue.learn(url, url, mpd())
        assert catalogue.unit_key(catalogue.locate(BASE + "seg-1.m4s")) == f"{URL}#v/0"


async def test_a_live_template_lists_only_what_exists_by_now(new_catalogue):
    start = datetime.fromtimestamp(time.time() - 950, UTC).isoformat()
    inner = '<SegmentTemplate duration="100" initialization="i" media="$Number$"/>'
    data = dash(inner, f'{LIVE} availabilityStartTime="{start}" timeShiftBufferDepth="PT500S"')
    assert await units(new_catalogue(), data, "6") == {"#0s:a/1": "5 6 7", "#0s:a/2": "8 9"}
    assert await units(new_catalogue(), data, "i") == {"#0s:a/init": "i"}
    assert parse_manifest(data, URL).refresh_s == 2


@pytest.mark.parametrize(
    "window",
    [
        lambda first: playlist(first, 6),
        lambda first: dash(timeline(f'<S t="{2 * first}" d="2" r="5"/>', "$Time$.ts"), LIVE),
        lambda first: dash(
            timeline('<S d="2" r="5"/>', "$Number$.ts", f'startNumber="{first}"'), LIVE
        ),
    ],
    ids=["hls", "time", "number"],
)
async def test_unit_keys_survive_the_refreshes_of_a_live_manifest(new_catalogue, window):
    keys = {}
    for first in range(12):
        catalogue = new_catalogue()
        await catalogue.learn(URL, URL, window(first))
        for name in range(40):
            if location := catalogue.locate(f"{BASE}{name}.ts"):
                key = catalogue.unit_key(location)
                assert keys.setdefault(name, key) == key
    assert (len(keys), len(set(keys.values()))) == (17, 5)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 9), st.integers(0, 5)), min_size=1))
def test_a_timeline_equals_its_expansion_and_can_be_searched(rows):
    xml, times, end = "", [], 0
    for gap, duration, repeat in rows:
        xml += f'<S t="{end + gap}" d="{duration}" r="{repeat}"/>'
        times += [end + gap + duration * index for index in range(repeat + 1)]
        end = times[-1] + duration
    assert listing(dash(timeline(xml))) == " ".join(map(str, times))
    segments = parse_manifest(dash(timeline(xml)), URL).renditions[0].segments
    for tick in range(end + 20):
        assert segments.position_of(None, tick) == (times.index(tick) if tick in times else None)


SAMPLES = [dash(inner) for inner, _ in ADDRESSING.values()] + [playlist(5, 3)]
JUNK = st.sampled_from([b"", b"0", b"-1", b"9" * 400, b"1e999", b"nan", b"$", b"{", b"//[", b'"'])


@given(st.sampled_from(SAMPLES), st.data())
def test_a_mangled_manifest_is_read_or_refused_and_nothing_else(sample, data):
    for at in [index + 1 for index, byte in enumerate(sample) if byte in b'":>\n']:
        mangled = sample[:at] + data.draw(JUNK) + sample[at + data.draw(st.integers(0, 1)) :]
        with suppress(ManifestError):
            for rendition in parse_manifest(mangled, URL).renditions:
                if rendition.segments and rendition.segments.count != 0:
                    assert rendition.segments.segment(0).url
                    assert rendition.segments.duration_s(0) >= 0


ROWS = timeline('<S d="1"/>' * 1000)
OVER_LIMITS = {
    "16 MiB": lambda: mpd() + b" " * MAX_BYTES,
    "nested deeper": lambda: b"<MPD>" + b"<a>" * 1_000_000,
    "more elements": lambda: b"<MPD>" + b"<a/>" * 1_000_000,
    "entities": lambda: b'<!DOCTYPE MPD [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><MPD>&b;</MPD>',
    "has more segments": lambda: dash(timeline('<S d="1" r="9999999999"/>')),
    "limit of 1,000,000": lambda: dash(
        '<SegmentTemplate timescale="999999" duration="1" media="$Number$"/>'
    ),
    "width": lambda: dash('<SegmentTemplate duration="1" media="$Number%0999999999d$"/>'),
    "lists more segments": lambda: b"#EXTM3U\n" + b"#EXTINF:1,\na\n" * 300_001,
    "limit of 300,000": lambda: dash(
        f"<Period><AdaptationSet>{ROWS}{'<Representation/>' * 1000}</AdaptationSet></Period>"
    ),
    "more renditions": lambda: dash(period("") * 5001),
    "more lines": lambda: b"#EXTM3U" + b"\n" * 2_000_000,
    "8,000 characters": lambda: dash(f"<BaseURL>{'a' * 9000}</BaseURL>"),
}


@pytest.mark.parametrize("limit", OVER_LIMITS)
def test_limits(limit):
    with pytest.raises(ManifestError, match=limit):
        parse_manifest(OVER_LIMITS[limit](), URL)


def test_a_day_of_short_segments_is_within_the_limits():
    assert parse_manifest(playlist(0, 43_200), URL).renditions[0].segments.count == 43_200
    assert parse_manifest(mpd(86_400), URL).renditions[0].segments.count == 86_400


@pytest.mark.parametrize("sample", [mpd(), playlist(0, 3)], ids=["dash", "hls"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("\n" + text.replace("\n", " \r\n")).encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, sample, save):
    (tmp_path / "clean").write_bytes(sample)
    (tmp_path / "saved").write_bytes(save(sample.decode()))
    assert summarize(tmp_path / "saved", URL, True) == summarize(tmp_path / "clean", URL, True)


def test_every_third_party_sample_parses(shared_data):
    files = sorted(shared_data.glob("manifests/*/*.m[p3]*"))
    summaries = {path.name: summarize(path, URL, True) for path in files}
    assert len(summaries) >= 35
    assert all(summary["renditions"] for summary in summaries.values())
    for name, live, counts in (
        ("streamlink_segments_byterange.mpd", False, [4, 4]),
        ("streamlink_segments_dynamic_number.mpd", True, [None] * 8),
        ("videojs_multiperiod-segment-list.mpd", False, [4]),
        ("videojs_segmentList.mpd", False, [10, 10]),
        ("videojs_byteRange.m3u8", False, [17]),
        ("videojs_missingEndlist.m3u8", True, [2]),
    ):
        summary = summaries[name]
        assert (summary["live"], [r["segments"] for r in summary["renditions"]]) == (live, counts)
    last = summaries["streamlink_baseurl_nested.mpd"]["renditions"][3]["urls"][-1]["url"]
    assert last == "https://hostname/period/adaptationset/representation/media_audio_256kbps-1.m4s"


def test_the_command(cli, tmp_path):
    (tmp_path / "a.mpd").write_bytes(mpd())
    result = cli.json("manifest", tmp_path / "a.mpd", "--base-url", URL)
    assert result["live"] is False
    assert [(r["id"], r["segments"]) for r in result["renditions"]] == [("v", 8)]
    assert (
        f"v {BASE}seg-8.m4s"
        in cli("manifest", tmp_path / "a.mpd", "--base-url", URL, "--urls").stdout
    )
    (tmp_path / "a.mpd").write_bytes(mpd().replace(b'duration="1"', b'duration="x"'))
    assert "a.mpd: Representation 'v': duration: 'x'" in cli.error("manifest", tmp_path / "a.mpd")
