"""Unmodified ffmpeg plays through the cluster, and prefetch keeps ahead of a lone viewer."""

import csv
import subprocess

import pytest

from hubcache.emulation.agent.spec import MACHINE
from hubcache.emulation.run import measure
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "hub",
    "backhaul": {"delay_ms": 20, "rate_mbps": 20},
    "sites": [{"name": "hub"}, {"name": "a", "cache": "20 MB"}, {"name": "b", "cache": "20 MB"}],
    "links": [
        {"from": "hub", "to": "a", "delay_ms": 3, "rate_mbps": 50},
        {"from": "a", "to": "b", "delay_ms": 3, "rate_mbps": 50},
    ],
}
SEGMENTS = 40
RATE = 10
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]
PICTURE = ["-f", "lavfi", "-i", f"testsrc2=size=160x90:rate={RATE}"]
H264 = f"-c:v libx264 -preset ultrafast -threads 1 -pix_fmt yuv420p -g {RATE}".split()

DASH = "-f dash -seg_duration 1"
HLS = "-f hls -hls_time 1"
# ffmpeg 5 stops two segments into a SegmentList, even straight from the origin, so there is none.
ON_DEMAND = {
    "dash-number": ("play.mpd", f"{DASH} -use_timeline 0"),
    "dash-time": ("play.mpd", f"{DASH} -media_seg_name $RepresentationID$-$Time$.m4s"),
    "hls-ts": ("play.m3u8", f"{HLS} -hls_playlist_type vod -master_pl_name master.m3u8"),
    "hls-ranges": (
        "play.m3u8",
        f"{HLS} -hls_playlist_type vod -hls_segment_type fmp4 -hls_flags single_file",
    ),
}
# Each lists six segments at a time, and keeps the older ones' files.
LIVE = {
    "dash": ("play.mpd", f"{DASH} -window_size 6 -extra_window_size 999", "*.m4s"),
    "hls": ("play.m3u8", f"{HLS} -hls_list_size 6 -hls_flags temp_file", "*.ts"),
}
LIVE_S = 8


@pytest.fixture(scope="module")
def bed():
    catalogue = {"videos": 1, "segments": SEGMENTS, "segment_s": 0.4, "bitrate_kbps": 800}
    viewer = {"count": 1, "sites": ["b"], "views": 1, "ramp_s": 0, "buffer_s": 1.6}
    with Bed.of(CLUSTER, "crcbp", catalogue=catalogue, players=viewer) as bed:
        yield bed


def decode(bed, host, url, *options):
    source = ["-protocol_whitelist", "concat,http,tcp", *options, "-i", url]
    return bed.spawn(host, *FFMPEG, *source, "-vsync", 0, "-f", "framemd5", "-")


def frames(process):
    """The hash of each decoded frame, with those of each stream together."""
    done = process.wait(90)
    assert done.returncode == 0, done.stderr
    rows = [line.split(",") for line in done.stdout.splitlines() if not line.startswith("#")]
    return [row[-1].strip() for row in sorted(rows, key=lambda row: row[0])]


def test_a_lone_viewer_of_a_cold_video_seldom_waits_on_the_backhaul(bed, tmp_path):
    figures = measure(bed, print, lambda *_: None, tmp_path)
    assert (figures["segments"], figures["failed"], figures["corrupt"]) == (SEGMENTS, 0, 0)
    with (tmp_path / "fetches.csv").open() as file:
        sources = [row["source"] for row in csv.DictReader(file) if row["kind"] == "segment"]
    waits = [source.startswith("origin") for source in sources]
    print(f"waited on the backhaul for {sum(waits[3:])} of {len(waits[3:])}: {sources}")
    assert waits[0]
    assert sum(waits[3:]) < len(waits[3:]) / 10
    fetched = [r["path"] for r in bed.origin_requests() if r["path"].startswith("/v0/seg")]
    assert len(fetched) == len(set(fetched)) == SEGMENTS


@pytest.mark.parametrize("kind", ON_DEMAND)
def test_on_demand(bed, kind):
    name, options = ON_DEMAND[kind]
    folder = bed.origin_root / kind
    folder.mkdir()
    sound = ["-f", "lavfi", "-i", "sine=sample_rate=8000"]
    encode = [*FFMPEG, *PICTURE, *sound, "-t", "10", *H264, *options.split(), folder / name]
    subprocess.run(encode, check=True)
    url = f"{bed.origin_url}/{kind}/{'master.m3u8' if 'master' in options else name}"

    expected = frames(decode(bed, "origin", url))
    assert len(set(expected)) > 10 * RATE
    hits = bed.metric("hubcache_edge_requests_total", "b", source="local")
    for _ in ("cold", "warm"):
        assert frames(decode(bed, "u1", url)) == expected
    assert bed.metric("hubcache_edge_requests_total", "b", source="local") >= hits + 10
    videos = [entry["video"] for entry in bed.api("/v1/placement")["videos"]]
    assert f"{bed.origin_url}/{kind}/{name}" in videos


def test_live(bed):
    """The origin gives every file a day's max-age, and the players outlast the window."""
    folders = {kind: bed.origin_root / f"live-{kind}" for kind in LIVE}
    encoders = []
    for kind, (name, options, _) in LIVE.items():
        folders[kind].mkdir()
        output = [*H264, "-t", 90, *options.split(), folders[kind] / name]
        encoders.append(bed.spawn(MACHINE, *FFMPEG, "-re", *PICTURE, *output))
    players = {}
    for kind, (name, _, pattern) in LIVE.items():
        bed.wait_until(lambda f=folders[kind], p=pattern: len(list(f.glob(p))) > 3, "segments")
        url = f"{bed.origin_url}/live-{kind}/{name}"
        players[kind] = decode(bed, "u1", url, "-re", "-t", LIVE_S)
    # At the live edge ffmpeg's DASH reader plays the last segment again, with or without a cache.
    played = {kind: list(dict.fromkeys(frames(player))) for kind, player in players.items()}
    for encoder in encoders:
        encoder.kill()

    for kind, (_, _, pattern) in LIVE.items():
        files = sorted(folders[kind].glob(pattern), key=lambda path: path.stat().st_mtime_ns)
        files.sort(key=lambda path: not path.name.startswith("init"))
        urls = "|".join(f"{bed.origin_url}/live-{kind}/{path.name}" for path in files)
        whole = frames(decode(bed, "origin", f"concat:{urls}"))
        start = whole.index(played[kind][0])
        assert played[kind] == whole[start : start + len(played[kind])], kind
        assert len(played[kind]) >= LIVE_S * RATE - 1
