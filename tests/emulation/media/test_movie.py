"""Videos made from a table of segment sizes."""

import contextlib
import hashlib
import json
import os
import shutil

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from hubcache._documents import validate
from hubcache._errors import InputError
from hubcache.emulation.scenario.media import digests, encode
from hubcache.emulation.scenario.movie import Movie

TABLE = {
    "segment_duration_ms": 2000,
    "bitrates_kbps": [10, 40],
    "segment_sizes_bits": [[20_000, 80_000], [16_008, 90_000], [24_000, 70_400]],
}


@pytest.fixture
def movie(catalogue, tmp_path):
    def movie(changes=(), **keys):
        (tmp_path / "movie.json").write_text(json.dumps(TABLE | dict(changes)))
        return catalogue(movie="movie.json", **keys)

    return movie


@pytest.mark.parametrize("kind", ["dash", "hls"])
def test_the_manifest_leads_to_segments_of_exactly_the_tables_sizes(movie, catalogue, kind):
    film = movie(format=kind)
    assert (film.segments, film.segment_s, film.duration_s, film.playable) == (3, 2, 6, False)
    video = encode(film)["v0"]
    read = catalogue(folder=video.directory / video.manifest).packaged
    assert {
        rung.kbps: [(video.directory / part.file).stat().st_size for part in rung.segments]
        for rung in read.rungs
    } == {10: [2500, 2001, 3000], 40: [10_000, 11_250, 8800]}
    assert sum(part.file.endswith((".m4s", ".mp4")) for part in read.parts) == 6


def test_the_bytes_are_seeded_and_differ_by_video(movie):
    first = encode(movie(videos=2))
    segments = [d for v in first.values() for name, d in v.digests.items() if "seg-" in name]
    assert len(set(segments)) == 12
    shutil.rmtree(digests.cache_directory())
    assert encode(movie(videos=2)) == first


def test_segments_takes_the_first_so_many_of_a_real_film(catalogue, shared_data):
    path = shared_data / "abr" / "bbb.json"
    table = json.loads(path.read_text())
    assert catalogue(movie=path).segments == len(table["segment_sizes_bits"])
    video = encode(catalogue(movie=path, segments=2))["v0"]
    sizes = [[8 * video.sizes[f"seg-{rung}-{n}.m4s"] for rung in range(10)] for n in (1, 2)]
    assert (sizes, video.duration_s) == (table["segment_sizes_bits"][:2], 6)


def test_columns_stay_with_their_bitrates_in_any_order(movie):
    rows = [row[::-1] for row in TABLE["segment_sizes_bits"]]
    assert encode(movie({"bitrates_kbps": [40, 10], "segment_sizes_bits": rows})) == encode(movie())


def test_a_changed_table_gives_new_files(movie):
    encode(movie(segments=1))
    changed = encode(movie({"segment_sizes_bits": [[24_000, 80_000]]}))["v0"]
    assert changed.sizes["seg-0-1.m4s"] == 3000


def test_a_start_hashes_only_what_was_touched_and_still_finds_damage(movie, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED_NS", -(10**9))
    video = encode(movie())["v0"]
    hashed, digest = [], digests._digest
    monkeypatch.setattr(digests, "_digest", lambda *a: hashed.append(a[0].name) or digest(*a))
    assert encode(movie(), pytest.fail)["v0"] == video
    assert hashed == []
    path = video.directory / "seg-1-2.m4s"
    os.utime(path, (1, 1))
    encode(movie(), pytest.fail)
    assert hashed == [path.name]
    path.write_bytes(bytes(video.sizes[path.name]))
    encode(movie())
    assert hashlib.sha256(path.read_bytes()).hexdigest() == video.digests[path.name]


def test_videos_that_the_disk_cannot_hold_are_refused_before_any_is_made(movie, monkeypatch):
    usage = shutil.disk_usage("/")._replace(free=50_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"need 75\.1 kB.* lower `videos` or `segments`"):
        encode(movie(videos=2))


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({}, {"segments": 4}, "has only 3, not 4"),
        ({}, {"segment_s": 1}, "has 2, not 1; remove `segment_s`"),
        ({"segment_duration_ms": 2}, {}, "segment_duration_ms: should be greater than"),
        ({"segment_duration_ms": None}, {}, "segment_duration_ms: this key is required"),
        ({"bitrates_kbps": [10, 10]}, {}, "10 is listed twice"),
        ({"bitrates_kbps": [10_000, 40_000]}, {}, "bitrates in kbit/s"),
        ({"segment_sizes_bits": [[2500, 10_000]]}, {}, "give sizes in bits"),
        ({"segment_sizes_bits": []}, {}, "there are no segments"),
        ({"segment_sizes_bits": [[20_000, 80_000], [9]]}, {}, "[1]: it has 1 sizes, and there"),
        ({"segment_sizes_bits": [[20_000, 0]]}, {}, "[0][1]: should be greater than 0"),
        ({"segment_sizes_bits": [[20_000, True]]}, {}, "[0][1]: expected a number, got true"),
    ],
)
def test_a_bad_table_gets_one_message(movie, changes, keys, message):
    with pytest.raises(InputError, match=r"movie\.json") as caught:
        movie(changes, **keys)
    assert message in str(caught.value)


@seed(12)
@settings(max_examples=100)
@given(
    st.sampled_from(list(TABLE)),
    st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=4), st.lists),
)
def test_any_table_is_read_whole_or_refused(key, value):
    with contextlib.suppress(InputError):
        table = validate(Movie, TABLE | {key: value}, "movie.json")
        assert len(table.renditions) == len(table.bitrates_kbps)
        assert all(min(sizes) >= 1 for sizes in table.renditions.values())
