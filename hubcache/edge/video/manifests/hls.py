"""HLS master and media playlists (RFC 8216)."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import m3u8

from hubcache._messages import Segment
from hubcache.edge.video.manifests.model import (
    MAX_ENTRIES,
    MAX_RENDITIONS,
    Budget,
    Listed,
    Manifest,
    ManifestError,
    Rendition,
)
from hubcache.edge.video.manifests.variables import Variables

MAX_LINES = 4 * MAX_ENTRIES
MAX_LINE_CHARS = 65_536

_BYTE_RANGE = re.compile(r'"?(\d{1,15})(?:@(\d{0,15}))?"?')
# Only these reach the parser, so that a malformed date or advert cue cannot spoil a playlist.
_USED_TAGS = re.compile(
    r"#EXT(INF|-X-(TARGETDURATION|MEDIA-SEQUENCE|PLAYLIST-TYPE|ENDLIST|BYTERANGE|MAP|SKIP"
    r"|DEFINE|GAP|PART-INF|STREAM-INF|I-FRAME-STREAM-INF|MEDIA))(:|$)"
)


def parse_hls(text: str, url: str, importable: Mapping[str, str]) -> Manifest:
    budget, variables = Budget(), Variables(url, importable)
    budget.spend(text.count("#EXTINF"))
    try:
        playlist = m3u8.parse("\n".join(_used_lines(text, variables)))
        if playlist["playlists"] or playlist["media"] or playlist["iframe_playlists"]:
            return replace(_master(playlist, url, budget), variables=variables.values)
        return _media(playlist, url, budget)
    except ManifestError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise ManifestError(f"a tag is malformed: {error!s:.100}") from None


def _used_lines(text: str, variables: Variables) -> list[str]:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise ManifestError(f"it has more lines than the limit of {MAX_LINES:,}")
    if text.count("STREAM-INF:") + text.count("#EXT-X-MEDIA:") > MAX_RENDITIONS:
        raise ManifestError(f"it has more renditions than the limit of {MAX_RENDITIONS:,}")
    used = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        line = line.strip()
        if line.startswith("#") and not _USED_TAGS.match(line):
            continue
        if len(line) > MAX_LINE_CHARS:
            raise ManifestError(f"line {number} is over the limit of {MAX_LINE_CHARS:,} characters")
        # A title is free text, which may hold what the parser takes for a line break.
        if line.startswith("#EXTINF"):
            line = line.partition(",")[0]
        try:
            if line.startswith("#EXT-X-DEFINE"):
                variables.define(line)
            else:
                used.append(variables.substitute(line) if "{$" in line else line)
        except ManifestError as error:
            raise ManifestError(f"line {number}: {error}") from None
    return used


def _master(playlist: dict[str, Any], url: str, budget: Budget) -> Manifest:
    variants = [(p["uri"], p["stream_info"]) for p in playlist["playlists"]]
    variants += [(media.get("uri"), {}) for media in playlist["media"]]
    variants += [(p.get("uri"), p["iframe_stream_info"]) for p in playlist["iframe_playlists"]]
    renditions: dict[str, Rendition] = {}
    for uri, info in variants:
        if uri and uri not in renditions:
            bandwidth = int(info.get("average_bandwidth") or info.get("bandwidth") or 0)
            renditions[uri] = Rendition(
                uri,
                None,
                bandwidth_bps=bandwidth if 0 < bandwidth < 10**12 else None,
                playlist=budget.resolve(url, uri),
            )
    return Manifest("hls", False, tuple(renditions.values()), entries=len(renditions))


def _media(playlist: dict[str, Any], url: str, budget: Budget) -> Manifest:
    items: list[Segment] = []
    durations_s: list[float] = []
    inits: dict[Segment, None] = {}
    gaps: set[int] = set()
    section = None
    next_byte = 0
    for entry in playlist["segments"]:
        if not entry.get("uri"):
            continue
        byte_range = _byte_range(entry.get("byterange"), next_byte)
        next_byte = byte_range[1] + 1 if byte_range else 0
        if entry.get("gap_tag"):
            gaps.add(len(items))
        items.append(Segment(budget.resolve(url, entry["uri"]), byte_range))
        durations_s.append(_seconds(entry.get("duration", 0), "EXTINF"))
        if entry.get("init_section") not in (None, section):
            section = entry["init_section"]
            init_range = _byte_range(section.get("byterange"), 0)
            inits[Segment(budget.resolve(url, section["uri"]), init_range)] = None
    skipped = int((playlist.get("skip") or {}).get("skipped_segments", 0))
    first = int(playlist.get("media_sequence") or 0) + skipped
    if not 0 <= first < 2**64:
        raise ManifestError("EXT-X-MEDIA-SEQUENCE: it must be from 0 to 2^64 - 1")
    live = not playlist["is_endlist"] and playlist.get("playlist_type") != "vod"
    target_s = _seconds(
        (playlist.get("part_inf") or {}).get("part_target")
        or playlist.get("targetduration")
        or max(durations_s, default=1),
        "EXT-X-TARGETDURATION",
    )
    segments = Listed(tuple(items), tuple(durations_s), first, frozenset(gaps))
    rendition = Rendition("media", segments, tuple(inits))
    return Manifest("hls", live, (rendition,), target_s / 2 if live else None, budget.entries)


def _seconds(value: float, tag: str) -> float:
    if not math.isfinite(value) or value > 1e9:
        raise ManifestError(f"{tag}: {value} is not a duration")
    return max(0.0, value)


def _byte_range(text: str | None, next_byte: int) -> tuple[int, int] | None:
    if text is None:
        return None
    found = _BYTE_RANGE.fullmatch(text.strip())
    if not found or not int(found[1]):
        raise ManifestError(f"BYTERANGE: {text!r:.40} is not LENGTH or LENGTH@OFFSET")
    first = int(found[2]) if found[2] else next_byte
    return first, first + int(found[1]) - 1
