"""DASH and HLS manifests, read into renditions and their segments.

This module recognises the format and calls `dash`, which reads through `xml`, or `hls`, which
substitutes `variables`. Both give the values of `model`, within its limits. `sidx` lists the
segments of a single-file rendition, `summary` shows a manifest to a person, and `rewrite` keeps its
links from leading past the cache.
"""

import codecs
import re
import zlib
from collections.abc import Mapping

from hubcache._text import detect_encoding
from hubcache.edge.video.manifests.dash import parse_dash
from hubcache.edge.video.manifests.hls import parse_hls
from hubcache.edge.video.manifests.model import MAX_BYTES as MAX_BYTES
from hubcache.edge.video.manifests.model import Manifest, ManifestError

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding=["']([\w.-]{1,30})["']""")
_MPD_TAG = re.compile(r"<(\w+:)?MPD[\s>]")


def parse_manifest(data: bytes, url: str, importable: Mapping[str, str] | None = None) -> Manifest:
    """The manifest in `data`, with its URLs resolved against `url`. Raises ManifestError."""
    if len(data) > MAX_BYTES:
        raise ManifestError(f"it is over the limit of {MAX_BYTES // 2**20} MiB")
    text = _decode(data).lstrip("\ufeff \t\r\n")
    if text.startswith("#EXTM3U"):
        return parse_hls(text, url, importable or {})
    if text.startswith("<"):
        return parse_dash(text, url)
    if not text:
        raise ManifestError("the file is empty")
    raise ManifestError("it starts with neither XML, as DASH does, nor #EXTM3U, as HLS does")


def named_like_manifest(url: str, content_type: str = "") -> bool:
    if url.partition("?")[0].lower().endswith((".mpd", ".m3u8")):
        return True
    return "mpegurl" in content_type or "dash+xml" in content_type


def starts_like_manifest(head: bytes) -> bool:
    text = head[:2048].decode(detect_encoding(head) or "utf-8", "replace").lstrip()
    return text.startswith("#EXTM3U") or (text.startswith("<") and bool(_MPD_TAG.search(text)))


def decoded(body: bytes, content_encoding: str | None) -> bytes:
    """A manifest's text, where an origin compresses it unasked. Inflation stops past the limit."""
    if (content_encoding or "").lower() not in ("gzip", "x-gzip", "deflate"):
        return body
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, MAX_BYTES + 1)
    except zlib.error:
        return body


def _decode(data: bytes) -> str:
    declared = _DECLARED_ENCODING.match(data)
    encoding = detect_encoding(data) or (declared[1].decode() if declared else "utf-8")
    try:
        # A declaration that could be read as ASCII is wrong to claim a wide encoding.
        if declared and codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
            encoding = "utf-8"
        return data.decode(encoding)
    except LookupError:
        raise ManifestError(f"there is no text encoding named {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ManifestError(f"line {line}: the text is not {encoding.upper()}") from None
