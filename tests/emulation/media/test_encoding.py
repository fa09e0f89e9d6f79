"""Ladders that ffmpeg encodes, from the test pattern and from a video file."""

import json
import os
import subprocess

import pytest

from hubcache._errors import InputError
from hubcache.emulation.hosts.origin import application
from hubcache.emulation.scenario.media import encode

CLIP = "-f lavfi -i color={}:size=90x160:rate=30000/1001:duration=1.5 -preset ultrafast"


def frames_of(video, rung, number):
    """The frames of one segment, decoded with nothing before it but the initialisation."""
    data = b"".join(
        (video.directory / name).read_bytes()
        for name in (f"init-{rung}.mp4", f"seg-{rung}-{number}.m4s")
    )
    command = ["ffprobe", "-v", "error", "-show_frames", "-of", "json", "-"]
    done = subprocess.run(command, input=data, capture_output=True, check=True)
    assert done.stderr == b""
    return json.loads(done.stdout)["frames"]


def test_a_ladder_rises_in_size_and_resolution_and_switches_at_any_segment(catalogue):
    ladder = catalogue(videos=2, segments=3, bitrates_kbps=[400, 50, 55])
    assert (ladder.ladder_kbps, ladder.segment_bytes) == ((50, 55, 400), 55 * 125)
    videos = encode(ladder)
    video = videos["v0"]
    for rung, kbps in enumerate([50, 55, 400, 32]):
        for number in (1, 2, 3):
            assert video.sizes[f"seg-{rung}-{number}.m4s"] == pytest.approx(kbps * 125, rel=0.15)
    seconds = [frames_of(video, rung, 2) for rung in range(3)]
    assert [frames[0]["height"] for frames in seconds] == [90, 108, 198]
    starts = {(frames[0]["key_frame"], frames[0]["pts_time"], len(frames)) for frames in seconds}
    assert starts == {(1, "1.000000", 25)}
    assert frames_of(video, 3, 2)[0]["media_type"] == "audio"
    digests = [d for v in videos.values() for name, d in v.digests.items() if "seg-" in name]
    assert len(set(digests)) == len(digests) == 24
    assert video.segments == ("seg-1-1.m4s", "seg-1-2.m4s", "seg-1-3.m4s")


def test_both_manifests_give_the_ladder_and_share_one_encoding(catalogue):
    keys = {"segments": 9, "segment_s": 0.333, "bitrates_kbps": [100, 200]}
    dash = encode(catalogue(**keys))["v0"]
    hls = encode(catalogue(**keys, format="hls"), pytest.fail)["v0"]
    assert (dash.manifest, hls.manifest) == ("manifest.mpd", "master.m3u8")
    assert hls.bitrates_kbps == {"media_0.m3u8": 100, "media_1.m3u8": 200}
    for video in (dash, hls):
        read = catalogue(folder=video.directory / video.manifest)
        assert read.ladder_kbps == pytest.approx((100, 200), rel=0.1 if video is hls else 0)
        assert read.packaged.rungs[1].durations_s == pytest.approx([0.333] * 9, abs=0.001)


def test_a_catalogue_without_a_ladder_has_one_silent_rendition_under_plain_names(catalogue):
    video = encode(catalogue(segments=2, segment_s=0.2))["v0"]
    assert set(video.sizes) == {"manifest.mpd", "init.mp4", "seg-1.m4s", "seg-2.m4s"}


def test_a_short_source_is_looped_and_a_changed_one_is_encoded_again(catalogue, ffmpeg, tmp_path):
    def last_colour():
        video = encode(catalogue(source="clip.mp4", segments=4, bitrates_kbps=[60]))["v0"]
        files = f"concat:{video.directory}/init-0.mp4|{video.directory}/seg-0-4.m4s"
        pixels = ffmpeg(f"-i {files} -s 2x2 -pix_fmt rgb24 -f rawvideo -")
        assert len(pixels) == 25 * 12
        return [round(value / 255) for value in pixels[-3:]]

    ffmpeg(f"-f lavfi -i sine=duration=1 {CLIP.format('red')} clip.mp4")
    before = (tmp_path / "clip.mp4").stat()
    assert last_colour() == [1, 0, 0]
    ffmpeg(f"{CLIP.format('blue')} clip.mp4")
    os.utime(tmp_path / "clip.mp4", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert last_colour() == [0, 0, 1]


@pytest.mark.parametrize(
    ("name", "made_by", "kept", "message"),
    [
        ("song.wav", "-f lavfi -i sine=duration=1", 1, "it has no video track"),
        ("still.png", "-f lavfi -i color -frames:v 1", 1, "it is a still picture"),
        ("empty.mp4", CLIP.format("red"), 0, "ffmpeg cannot read it as a video"),
        ("half.mp4", f"{CLIP.format('red')} -movflags faststart", 0.9, "the file is cut short"),
    ],
)
def test_a_source_that_is_no_whole_video_is_refused(
    catalogue, ffmpeg, tmp_path, name, made_by, kept, message
):
    ffmpeg(f"{made_by} {name}")
    os.truncate(tmp_path / name, int((tmp_path / name).stat().st_size * kept))
    with pytest.raises(InputError, match=f"{name}: {message}"):
        encode(catalogue(source=name, segments=2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bitrates_kbps": []}, "bitrates_kbps: the list is empty"),
        ({"bitrates_kbps": [300, 100, 300]}, "bitrates_kbps: 300 is listed twice"),
        ({"bitrates_kbps": "100, 300"}, "bitrates_kbps: expected a list such as"),
        ({"bitrates_kbps": [100, 800_000]}, "bitrates_kbps[1]: should be less than or equal"),
        # YAML reads [500, 1,500] as three numbers.
        ({"bitrates_kbps": [400, 1, 500]}, "bitrates_kbps[1]: should be greater than or equal"),
        ({"bitrates_kbps": [100], "bitrate_kbps": 800}, "do not go together"),
        ({"movie": "a.json", "bitrates_kbps": [100]}, "`movie` and `bitrates_kbps` do not go"),
        ({"movie": "a.json", "folder": "."}, "`folder` and `movie` do not go together"),
        ({"audio_kbps": 5}, "audio_kbps: give at least 16"),
        ({"source": "absent.mp4"}, "source: there is no file"),
    ],
)
def test_a_bad_catalogue_gets_one_message(catalogue, keys, message):
    with pytest.raises(InputError) as caught:
        catalogue(**keys)
    assert message in str(caught.value)


async def test_a_page_from_elsewhere_may_read_the_origin(aiohttp_client, tmp_path):
    (tmp_path / "a.mpd").write_text("<MPD/>")
    client = await aiohttp_client(application(tmp_path, tmp_path / "log"))
    replies = [await client.get("/a.mpd"), await client.get("/b"), await client.options("/a.mpd")]
    assert [reply.status for reply in replies] == [200, 404, 204]
    assert {reply.headers["Access-Control-Allow-Origin"] for reply in replies} == {"*"}
