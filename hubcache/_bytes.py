"""A user's file as bytes, decompressed within limits."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from hubcache._errors import InputError

HEAD_BYTES = 4096
"""How much of a file its format is told from."""
MOST_EXPANSION = 500
"""Real traces and logs shrink by a factor of 3 to 50."""
FREE_EXPANSION_BYTES = 64_000_000
"""Up to this size, data may have shrunk by any factor."""
MOST_WHOLE_BYTES = 256_000_000
"""For a file that is held in memory rather than streamed."""

COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),  # or a skippable frame
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
}
_SUFFIXES = (".gz", ".zst", ".zstd", ".xz", ".bz2")
_CHUNK_BYTES = 1 << 16


def format_suffix(path: Path) -> str:
    """The suffix under any of compression, in lower case: ".gml" for Net.GML.xz."""
    name = Path(path.name.lower())
    return (name.with_suffix("") if name.suffix in _SUFFIXES else name).suffix


def check_expansion(path: Path, packed_bytes: int, expanded_bytes: int) -> None:
    if expanded_bytes > max(FREE_EXPANSION_BYTES, MOST_EXPANSION * packed_bytes):
        raise InputError(
            f"{path}: the data expands to over {MOST_EXPANSION} times its compressed size, which "
            f"is the limit past {FREE_EXPANSION_BYTES // 10**6} MB; if that is meant, "
            "save it uncompressed"
        )


def check_whole(path: Path, size_bytes: int) -> None:
    if size_bytes > MOST_WHOLE_BYTES:
        raise InputError(
            f"{path}: it holds over {MOST_WHOLE_BYTES // 10**6} MB, "
            "which is the limit for a file that is read whole"
        )


class _Stream(io.RawIOBase):
    """Chunks as a file, whose head can be seen even where they come from a pipe."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        start = b""
        while len(start) < HEAD_BYTES and (chunk := next(chunks, b"")):
            start += chunk
        self.head = start[:HEAD_BYTES]
        self._held = memoryview(start)
        self.given_bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(held))
        buffer[:count] = held[:count]
        self._held = held[count:]
        self.given_bytes += count
        return count


def _chunks(file: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK_BYTES), b"")


def _zstd_chunks(packed: IO[bytes]) -> Iterator[bytes]:
    import zstandard

    # The library's own file reader takes data that is cut short for a clean end.
    context = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame = None
    try:
        # A call's output has no bound of its own, and this much input gives 32 MB at most.
        while data := packed.read(1024):
            while data:
                frame = frame or context.decompressobj()
                if chunk := frame.decompress(data):
                    yield chunk
                data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    except zstandard.ZstdError as error:
        raise OSError(str(error)) from None
    if frame:
        raise EOFError("the last frame has no end")


def _expanded(path: Path, packed: _Stream, compression: str) -> Iterator[bytes]:
    import bz2
    import lzma

    source = io.BufferedReader(packed)
    openers: dict[str, Any] = {"gzip": gzip.open, "xz": lzma.open, "bzip2": bz2.open}
    opener = openers.get(compression)
    total = 0
    try:
        for chunk in _chunks(opener(source)) if opener else _zstd_chunks(source):
            total += len(chunk)
            check_expansion(path, packed.given_bytes, total)
            yield chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{path}: the {compression} data is damaged or cut short ({error})"
        ) from None


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[bytes, IO[bytes]]]:
    """The first bytes of a plain or compressed file's content, and a stream of all of it."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file:
        stream = _Stream(_chunks(file))
        if name := next((n for n, magic in COMPRESSIONS.items() if magic.match(stream.head)), None):
            if file.seekable():
                _look_ahead(path, name)
            stream = _Stream(_expanded(path, stream, name))
        yield stream.head, io.BufferedReader(stream, _CHUNK_BYTES)


def _look_ahead(path: Path, compression: str) -> None:
    """Meet the limit now, and not after the minutes that parsing the data up to it would take."""
    with path.open("rb") as file:
        packed = _Stream(_chunks(file))
        for _ in _expanded(path, packed, compression):
            if packed.given_bytes > 2 * FREE_EXPANSION_BYTES // MOST_EXPANSION:
                return


def read_whole(path: Path, stream: IO[bytes]) -> io.BytesIO:
    whole = io.BytesIO()
    for chunk in _chunks(stream):
        whole.write(chunk)
        check_whole(path, whole.tell())
    whole.seek(0)
    return whole
