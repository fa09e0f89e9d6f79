"""The one place where the bytes of a user's file become text."""

import codecs
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TextIO

from hubcache._errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, or None where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


@contextmanager
def open_text(path: Path, encoding: str | None = None, errors: str = "strict") -> Iterator[TextIO]:
    """Stream a plain or gzipped file with any line ends. `encoding` serves unmarked files."""
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(path.open("rb"))
            source: IO[bytes] = raw
            head = raw.peek(4)
            if head.startswith(b"\x1f\x8b"):
                source = io.BufferedReader(stack.enter_context(gzip.GzipFile(fileobj=raw)))
                head = source.peek(4)
            encoding = detect_encoding(head) or encoding or "utf-8"
            try:
                text = io.TextIOWrapper(source, encoding=encoding, errors=errors)
            except LookupError:
                raise InputError(f"{path}: there is no text encoding named {encoding!r}") from None
            yield text
    except UnicodeDecodeError as error:
        context = error.object[max(0, error.start - 20) : error.end + 20].decode("ascii", "replace")
        raise InputError(
            f"{path}: the text near {context!r} is not {error.encoding.upper()}; "
            "save the file as UTF-8"
        ) from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        if error.filename != str(path):
            raise
        raise InputError(f"{path}: {error.strerror}") from None


def plain(text: str) -> str:
    """Text that looks the same made the same, so that a pasted name matches a typed one."""
    if text.isascii():
        return text
    # Files that were joined end to end carry a byte-order mark at each seam.
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\u00a0", " ")
    return unicodedata.normalize("NFC", text)


def read_text(path: Path, encoding: str | None = None) -> str:
    with open_text(path, encoding) as text:
        return text.read()
