"""Compression, binary formats and limits, which every reader of users' files shares."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import sqlite3
import struct
import tarfile
import zipfile

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError, _bytes
from hubcache._records import MOST_LINE_CHARACTERS
from hubcache._tables import open_table
from hubcache._text import binary_format, read_text

PACKERS = {
    "gzip": gzip.compress,
    "zstd": zstandard.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
}
TEXT = "".join(f"{n},Köln,{n * n}\n" for n in range(3000))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("formats") / "no-suffix"


@pytest.mark.parametrize("name", PACKERS)
def test_joined_frames_are_read_to_the_end_and_a_cut_one_is_named(path, name):
    data = TEXT.encode("utf-16")
    packed = b"".join(map(PACKERS[name], (data[:1], b"", data[1:9999], data[9999:])))
    path.write_bytes(packed)
    assert read_text(path) == TEXT
    for broken in (packed[:-3], packed[: len(packed) // 2], packed[:12] + bytes(99)):
        path.write_bytes(broken)
        with pytest.raises(InputError, match=f"the {name} data is damaged or cut short"):
            read_text(path)


def test_zstd_may_start_with_a_skippable_frame(path):
    path.write_bytes(struct.pack("<III", 0x184D2A50, 4, 0) + zstandard.compress(b"a\n"))
    assert read_text(path) == "a\n"


@pytest.mark.parametrize("name", PACKERS)
def test_data_that_expands_too_far_is_refused_before_a_row_is_read(path, name):
    path.write_bytes(PACKERS[name](b"a\n" * 500_000) * 70)
    with pytest.raises(InputError, match="expands to over 500 times"):
        open_table(path, ())


def test_a_file_that_is_read_whole_has_a_limit(path, monkeypatch):
    monkeypatch.setattr(_bytes, "MOST_WHOLE_BYTES", 10**6)
    path.write_bytes(gzip.compress(b"a" * 10**6))
    assert len(read_text(path)) == 10**6
    path.write_bytes(gzip.compress(b"a" * (10**6 + 1)))
    with pytest.raises(InputError, match="over 1 MB"):
        read_text(path)


def test_a_line_may_be_as_long_as_the_limit_and_no_longer(path):
    path.write_text(f"a\nb\n{'c' * MOST_LINE_CHARACTERS}\n")
    assert len(list(open_table(path, ()))) == 3
    path.write_text(f"a\nb\n{'c' * MOST_LINE_CHARACTERS}c\n")
    with pytest.raises(InputError, match=r"line 3: .*limit of 1,000,000"):
        open_table(path, ())


def zipped():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("trace.csv", TEXT)
    return file.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table requests (video)")
    return connection.serialize()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("zip archive", zipped()),
        ("tar archive", gzip.compress(tarfile.TarInfo("trace.csv").tobuf() + TEXT.encode())),
        ("SQLite", database()),
        ("pcap", struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)),
        ("PDF", b"%PDF-1.7\n1 0 obj\n"),
        (".xls", bytes.fromhex("d0cf11e0a1b11ae1")),
        ("pickle", pickle.dumps([TEXT])),
        ("compressed again", gzip.compress(gzip.compress(b"a\n"))),
        ("unknown kind", struct.pack(">100I", *range(100))),
        ("unknown kind", b"a\0" + random.Random(0).randbytes(999)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_data_is_refused_by_name_in_any_encoding(path, name, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"this is .*{name}.*what is read here is text"):
        read_text(path, "latin-1")
    with pytest.raises(InputError, match=f"this is .*{name}.*CSV.*Parquet"):
        open_table(path, (), errors="backslashreplace")


def test_an_encoding_that_the_file_cannot_have_is_named(path):
    path.write_text("time,video\n0,ab\n")
    with pytest.raises(InputError, match=r"(?i)utf-16"):
        read_text(path, "utf-16")


def test_random_bytes_are_never_text():
    assert all(binary_format(random.Random(seed).randbytes(500)) for seed in range(300))


@settings(max_examples=60)
@given(
    st.text(st.characters(exclude_categories=["C"])),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_text_is_never_binary(text, encoding):
    assert binary_format(f"name\n{text}".encode(encoding)) is None


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("1::a, b::5\n2::c, d::3\n", ["1", "a, b", "5"]),
        ("0,2001:db8::1,a\n1,2001:db8::2,b\n", ["0", "2001:db8::1", "a"]),
        ("A,+N1 B,+N2 7\nA,+N1 C,+S3 3\n", ["A,+N1", "B,+N2", "7"]),
        ("0 /a,b.ts 5\n1 /c,d.ts 6\n", ["0", "/a,b.ts", "5"]),
        ("Mast 1,Mast 2\nMast 1,Mast 3\n", ["Mast 1", "Mast 2"]),
        ("Old Mill   Quay  7\nQuay       Barn  3\n", ["Old Mill", "Quay", "7"]),
        ("time^video\n0^a\n", ["0", "a"]),
        ('time::video\n0::"a::b"\n', ["0", "a::b"]),
        ("time | video\n-----+------\n   0 | a\n", ["0", "a"]),
    ],
)
def test_the_separator_is_not_one_that_stands_inside_names(path, content, first):
    path.write_text(content)
    assert next(iter(open_table(path, ("time", "video"))))[1] == first


def test_two_possible_separators_are_left_to_the_user(path):
    path.write_text("North Mast,Tower 2\nSouth Mast,Tower 3\n")
    with pytest.raises(InputError, match="--separator ',' or --separator space"):
        open_table(path, ())
    assert [open_table(path, (), separator=s).width for s in (",", "space")] == [2, 3]
