"""The one place where the bytes of a user's file become text."""

import codecs
import io
import re
import struct
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TextIO

from hubcache._bytes import COMPRESSIONS, open_bytes, read_whole
from hubcache._errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

PARQUET = "a Parquet file"
WORKBOOK = "an Excel workbook"
ORACLE_GENERAL = "a trace in libCacheSim's oracleGeneral format"
UNKNOWN_BINARY = "binary data of an unknown kind"
ORACLE_RECORD = struct.Struct("<IQIq")
"""Seconds, the object, its size, and the number of the next request for it."""

_SIGNATURES = {
    PARQUET: rb"PAR1[\x00-\x1f]",
    "an OpenDocument file": rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
    "a Word or PowerPoint file": rb"PK\x03\x04.*(word/|ppt/)",
    WORKBOOK: rb"PK\x03\x04.{26}(\[Content_Types\]\.xml|_rels/|docProps/|xl/)",
    "a zip archive": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "an old or encrypted Office file, such as .xls": rb"\xd0\xcf\x11\xe0",
    "a tar archive": rb".{257}ustar(\x00|  \x00)",
    "a 7z archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "LZ4 data": rb"\x04\x22\x4d\x18",
    "the data of Unix compress (.Z)": rb"\x1f\x9d",
    "a packet capture (pcap)": rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)",
    "a packet capture (pcapng)": rb"\n\r\r\n.{4}(\x4d\x3c\x2b\x1a|\x1a\x2b\x3c\x4d)",
    "an SQLite database": rb"SQLite format 3\x00",
    "a PDF document": rb"%PDF-\d",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\x00-\x08\x11]",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a Python pickle": rb"\x80[\x04\x05]\x95.{4}\x00{4}",
    "a trace in libCacheSim's lcs format": rb"\xf0\xde\xbc\x9a\x78\x56\x34\x12",
    "an image": rb"\x89PNG|\xff\xd8\xff[\xdb\xe0-\xef]|GIF8[79]a",
    "a video": rb"\x00.{3}(ftyp|styp|moof)|\x1a\x45\xdf\xa3",
    "a program": rb"\x7fELF",
    **{f"{name} data, compressed again": magic.pattern for name, magic in COMPRESSIONS.items()},
}
# Left out: what terminals write, and the separators of Hive and of ASCII itself.
_CONTROL = re.compile(r"[\x00\x02-\x08\x0e-\x19\x1c\x1d]")


def detect_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, or None where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def binary_format(head: bytes, encoding: str | None = None) -> str | None:
    """What a file that starts so is, such as "a zip archive". None where it is text."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    shown = detect_encoding(head)
    text = head.decode(shown or encoding or "utf-8", "replace")
    # A log that was rotated or cut off by a crash may be padded with zeros.
    text = text.strip("\0") if "\n" in text else text
    # Any bytes decode as UTF-16, so without a mark there must be some ASCII to show for it.
    unlikely = shown in ("utf-16-le", "utf-16-be") and 5 * head.count(0) < len(text)
    if not unlikely and len(_CONTROL.findall(text)) <= max(1, len(text) // 50):
        return None
    return ORACLE_GENERAL if _is_oracle_general(head) else UNKNOWN_BINARY


def _is_oracle_general(head: bytes) -> bool:
    """The format has no signature, but its times rise and its last field is a count or -1."""
    records = list(ORACLE_RECORD.iter_unpack(head[: len(head) - len(head) % ORACLE_RECORD.size]))
    times = [record[0] for record in records]
    return (
        all(-2 <= ahead < 1 << 40 or ahead == (1 << 63) - 1 for *_, ahead in records)
        and 2 * sum(bool(size and ahead) for *_, size, ahead in records) > len(records)
        and 10 * sum(map(int.__gt__, times, times[1:])) <= len(records)
    )


def file_format(path: Path, encoding: str | None = None) -> str | None:
    """The `binary_format` of a file, under any compression."""
    with open_bytes(path) as (head, _), _decoding(path, encoding):
        return binary_format(head, encoding)


@contextmanager
def _decoding(path: Path, encoding: str | None) -> Iterator[None]:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: there is no text encoding named {encoding!r}") from None
    try:
        yield
    except UnicodeDecodeError as error:
        context = error.object[max(0, error.start - 20) : error.end + 20].decode("ascii", "replace")
        raise InputError(
            f"{path}: the text near {context!r} is not {error.encoding.upper()}; "
            "save the file as UTF-8"
        ) from None
    except UnicodeError as error:
        raise InputError(f"{path}: the text is not in the encoding {encoding}: {error}") from None


def _as_text(head: bytes, stream: IO[bytes], encoding: str | None, errors: str) -> TextIO:
    return io.TextIOWrapper(stream, detect_encoding(head) or encoding or "utf-8", errors)


@contextmanager
def _open_checked(
    path: Path, encoding: str | None, errors: str
) -> Iterator[tuple[bytes, IO[bytes]]]:
    with open_bytes(path) as (head, stream), _decoding(path, encoding):
        if errors != "replace" and (name := binary_format(head, encoding)):
            raise InputError(
                f"{path}: this is {name}; what is read here is text, "
                "plain or compressed with gzip, zstd, xz or bzip2"
            )
        yield head, stream


@contextmanager
def open_text(path: Path, encoding: str | None = None, errors: str = "strict") -> Iterator[TextIO]:
    """Stream a plain or compressed file with any line ends. `encoding` serves unmarked files.

    Binary data is refused by name, except under `errors="replace"`. That is for a caller that
    looks for its own format's marks, such as PEM's, and says itself that they are missing.
    """
    with _open_checked(path, encoding, errors) as (head, stream):
        yield _as_text(head, stream, encoding, errors)


def plain(text: str) -> str:
    """Text that looks the same made the same, so that a pasted name matches a typed one."""
    if text.isascii():
        return text
    # Files that were joined end to end carry a byte-order mark at each seam.
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\u00a0", " ")
    return unicodedata.normalize("NFC", text)


def read_text(path: Path, encoding: str | None = None, errors: str = "strict") -> str:
    with _open_checked(path, encoding, errors) as (head, stream):
        return _as_text(head, read_whole(path, stream), encoding, errors).read()
