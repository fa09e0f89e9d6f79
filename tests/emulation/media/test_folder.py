"""Videos served from a folder that another packager wrote."""

import hashlib
import re

import pytest

from hubcache._errors import InputError
from hubcache.emulation.scenario.media import encode

LADDER = (
    "-f lavfi -i testsrc2=size=96x54:rate=10 -f lavfi -i sine=sample_rate=8000 -t 3 "
    "-map 0 -map 0 -map 1 -c:v libx264 -preset ultrafast -g 10 -b:v:0 200k -b:v:1 80k -b:a 16k"
)
DASH = "-f dash -seg_duration 1"
MPD = """<MPD mediaPresentationDuration="PT2S"><Period><AdaptationSet mimeType="video/mp4">
<Representation id="a" bandwidth="90000"><SegmentTemplate media="a $Number$.m4s?k=1" duration="1"/>
</Representation></AdaptationSet></Period></MPD>"""
SECOND = '<Representation id="b" bandwidth="1"><SegmentTemplate media="a 1.m4s" duration="2"/>'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "film").mkdir()
    return tmp_path / "film"


@pytest.fixture
def by_hand(folder):
    for number in (1, 2):
        (folder / f"a {number}.m4s").write_bytes(bytes(number))
    (folder / "a.mpd").write_text(MPD)
    return folder / "a.mpd"


@pytest.mark.parametrize(
    "packaging",
    [
        f"{DASH} film/x.mpd",
        f"{DASH} -single_file 1 film/x.mpd",
        "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name all.m3u8 "
        "-var_stream_map 'v:0,agroup:s v:1,agroup:s a:0,agroup:s' film/%v/x.m3u8",
    ],
    ids=["dash-template", "dash-ranges", "hls-ts"],
)
def test_the_manifest_gives_the_ladder_and_every_file(catalogue, ffmpeg, folder, packaging):
    ffmpeg(f"{LADDER} {packaging}")
    files = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    film = catalogue(folder="film", videos=2)
    assert film.ladder_kbps == pytest.approx((80, 200), rel=0.2 if "hls" in packaging else 0)
    assert (film.segments, film.segment_s, film.duration_s) == (3, 1, 3)
    videos = encode(film)
    video = videos["v1"]
    assert (list(videos), video.name, video.directory) == (["v0", "v1"], "v1", folder)
    assert list(video.bitrates_kbps) == (["1/x.m3u8", "0/x.m3u8"] if "hls" in packaging else [])
    assert {name for name in video.digests if "#" not in name} == files
    assert len(set(video.segments)) == 3
    for name in video.segments:
        file, *span = re.split(r"#|(?<=\d)-(?=\d+$)", name)
        data = (folder / file).read_bytes()
        data = data[int(span[0]) : int(span[1]) + 1] if span else data
        assert data[4:8] in (b"styp", b"sidx", b"moof") or data[0] == 0x47
        assert video.sizes[name] == len(data)
        assert video.digests[name] == hashlib.sha256(data).hexdigest()


def test_a_single_file_is_cut_up_by_its_index(catalogue, ffmpeg, folder):
    flags = "-movflags dash+global_sidx+frag_keyframe"
    ffmpeg(f"-f lavfi -i color=size=32x18:rate=10:duration=3 -g 10 -bf 0 {flags} film/a.mp4")
    data = (folder / "a.mp4").read_bytes()
    first, last = data.index(b"sidx") - 4, data.index(b"moof") - 5
    base = f'<BaseURL>a.mp4</BaseURL><SegmentBase indexRange="{first}-{last}"/>'
    (folder / "a.mpd").write_text(re.sub("<SegmentTemplate.*", base, MPD))
    video = encode(catalogue(folder="film"))["v0"]
    assert (len(video.segments), video.duration_s) == (3, 3)
    assert video.segments[0].startswith(f"a.mp4#{last + 1}-")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_urls_become_the_names_of_files(catalogue, by_hand, encoding):
    by_hand.write_text(MPD, encoding)
    assert encode(catalogue(folder=by_hand))["v0"].segments == ("a 1.m4s", "a 2.m4s")


def test_a_file_that_changes_gets_a_new_digest(catalogue, by_hand):
    encode(catalogue(folder="film"))
    (by_hand.parent / "a 1.m4s").write_bytes(b"x")
    digests = encode(catalogue(folder="film"))["v0"].digests
    assert digests["a 1.m4s"] == hashlib.sha256(b"x").hexdigest()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("PT2S", "PT3S", "it names a 3.m4s, which is not in its folder"),
        ("<Period>", "<BaseURL>http://cdn.example/</BaseURL><Period>", "outside its folder"),
        ('media="', 'media="../', "outside its folder"),
        ('media="', 'media="%2e%2e/film/', "outside its folder"),
        ("<MPD", '<MPD type="dynamic"', "it is a live stream"),
        ("</Period>", "</Period><Period/>", "several periods"),
        ("video/mp4", "audio/mp4", "it has no video rendition"),
        (' bandwidth="90000"', "", "rendition 'a' states no bandwidth"),
        (' mediaPresentationDuration="PT2S"', "", "does not say how many segments"),
        ("</AdaptationSet>", f"{SECOND}</Representation></AdaptationSet>", "do not line up"),
        ("</MPD>", "", "not well-formed XML"),
        (MPD, "#EXTM3U\n#EXTINF:1,\na 1.m4s\n#EXT-X-ENDLIST", "a master playlist is needed"),
    ],
)
def test_a_bad_manifest_gets_one_message(catalogue, by_hand, old, new, message):
    by_hand.write_text(MPD.replace(old, new))
    with pytest.raises(InputError, match=rf"folder: .*a\.mpd: .*{message}"):
        catalogue(folder="film")


def test_a_folder_needs_one_manifest_that_agrees_with_the_keys(catalogue, by_hand):
    for keys, message in [
        ({"folder": "absent"}, "absent: No such file"),
        ({"folder": "."}, "it has no .mpd or .m3u8 manifest"),
        ({"folder": "film", "format": "hls"}, "it has no .m3u8 manifest"),
        ({"folder": "film/a.mpd", "format": "hls"}, "format: a.mpd is not hls"),
        ({"folder": "film", "segments": 1}, "has 2, not 1; remove `segments`"),
    ]:
        with pytest.raises(InputError, match=message):
            catalogue(**keys)
    by_hand.with_name("b.mpd").write_text(MPD)
    with pytest.raises(InputError, match="several manifests; name one"):
        catalogue(folder="film")
