"""Unmodified ffmpeg plays every rendition of an encoded ladder through the cluster."""

import pytest

from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "hub",
    "sites": [{"name": "hub"}, {"name": "a", "cache": "20 MB"}],
    "links": [{"from": "hub", "to": "a", "delay_ms": 2, "rate_mbps": 50}],
}
SEGMENTS = 4
CATALOGUE = {"videos": 2, "segments": SEGMENTS, "bitrates_kbps": [50, 120, 300]}


@pytest.fixture(scope="module")
def bed():
    with Bed.of(CLUSTER, "lru", catalogue=CATALOGUE, players={"count": 1}) as bed:
        yield bed


def decode(bed, host, source):
    """The hashes of the frames of each stream, with the audio's last."""
    options = ["-map", "0:v", "-map", "0:a:0", "-vsync", 0, "-f", "framemd5", "-"]
    output = bed.run(host, "ffmpeg", "-nostdin", "-v", "error", "-i", source, *options)
    rows = [line.split(",") for line in output.splitlines() if not line.startswith("#")]
    return [[row[-1] for row in rows if row[0] == stream] for stream in "0123"]


@pytest.mark.parametrize("path", ["v0/manifest.mpd", "v1/master.m3u8"])
def test_every_rendition_and_the_audio_play_cold_and_from_the_cache(bed, path):
    expected = decode(bed, "origin", bed.origin_root / path)
    assert [len(set(frames)) for frames in expected[:3]] == [25 * SEGMENTS] * 3
    assert len(expected[3]) * 1024 / 24_000 == pytest.approx(SEGMENTS, abs=0.1)
    hits = bed.metric("hubcache_edge_requests_total", "a", source="local")
    for _ in ("cold", "warm"):
        assert decode(bed, "u1", f"{bed.origin_url}/{path}") == expected
    assert bed.metric("hubcache_edge_requests_total", "a", source="local") >= hits + 4 * SEGMENTS


def test_a_browser_may_read_what_the_cache_serves(bed):
    replies = [bed.fetch("u1", "/v0/seg-0-1.m4s", "-H", "Origin: http://page.test") for _ in "12"]
    assert [reply.headers["Access-Control-Allow-Origin"] for reply in replies] == ["*", "*"]
