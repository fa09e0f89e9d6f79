"""A video's manifests, read into what a player needs to fetch it."""

import itertools
import re
from collections.abc import Iterator
from urllib.parse import quote, unquote, urlsplit

from hubcache._messages import Segment
from hubcache._text import read_text
from hubcache.edge.video.manifests import parse_manifest
from hubcache.edge.video.manifests.model import Rendition
from hubcache.edge.video.manifests.sidx import parse_index
from hubcache.edge.video.manifests.xml import read_xml
from hubcache.emulation.hosts.job import File, Piece, Title, Track
from hubcache.emulation.scenario.media import Video

# The parsers resolve references against a URL. This one is never asked.
_BASE = "http://origin.invalid"


def read_title(video: Video, reference: int) -> Title:
    """The catalogue has checked the video. The first sound track stands for all."""
    manifest = File(quote(f"/{video.name}/{video.manifest}"))
    parsed = parse_manifest(_read(video, manifest), _BASE + manifest.path)
    text = read_text(video.directory / video.manifest, errors="replace").lstrip()
    sort = _dash_kinds if parsed.format == "dash" else _hls_kinds
    pictures, sounds = [], []
    for rendition, kbps in sort(video, text, parsed.renditions):
        if kbps is None:
            sounds.append(rendition)
        else:
            pictures.append(_track(video, rendition, kbps))
    ladder = tuple(sorted(pictures, key=lambda track: track.bitrate_kbps))
    audio = _track(video, sounds[0], 0) if sounds else None
    return Title(video.name, manifest, ladder, reference, audio, video.directory, video.digests)


_Kinds = Iterator[tuple[Rendition, float | None]]
"""Each video rendition with its bitrate, and each audio rendition with None."""


def _dash_kinds(video: Video, text: str, renditions: tuple[Rendition, ...]) -> _Kinds:
    sets = read_xml(text).iterfind("Period/AdaptationSet")
    elements = ((outer, inner) for outer in sets for inner in outer.iterfind("Representation"))
    for rendition, (outer, inner) in zip(renditions, elements, strict=True):
        keys = outer.attrib | inner.attrib
        kind = keys.get("contentType", keys.get("mimeType", "video"))
        if kind.startswith("audio"):
            yield rendition, None
        elif kind.startswith("video") and "maxPlayoutRate" not in keys:
            yield rendition, (rendition.bandwidth_bps or 0) / 1000


def _hls_kinds(video: Video, text: str, renditions: tuple[Rendition, ...]) -> _Kinds:
    sounds = re.findall(r'#EXT-X-MEDIA:(?=.*TYPE=AUDIO).*URI="([^"]*)"', text)
    for rendition in renditions:
        kbps = video.bitrates_kbps.get(_name(video, _file(Segment(rendition.playlist or ""))))
        if kbps or rendition.id in sounds:
            yield rendition, kbps


def _track(video: Video, rendition: Rendition, kbps: float) -> Track:
    playlist = None
    if url := rendition.playlist:
        playlist = _file(Segment(url))
        rendition = parse_manifest(_read(video, playlist), url).renditions[0]
    index = rendition.index
    listed = parse_index(_read(video, _file(index)), index) if index else rendition.segments
    assert listed is not None
    positions, needs = range(listed.count or 0), tuple(map(_file, rendition.inits))
    times_s = itertools.pairwise(itertools.accumulate(map(listed.duration_s, positions), initial=0))
    pieces = (
        Piece(_file(listed.segment(position)), start_s, end_s, needs)
        for position, (start_s, end_s) in zip(positions, times_s, strict=True)
    )
    return Track(kbps, tuple(pieces), playlist)


def _file(segment: Segment) -> File:
    return File(segment.url.removeprefix(_BASE), segment.byte_range)


def _name(video: Video, file: File) -> str:
    return unquote(urlsplit(file.path).path).removeprefix(f"/{video.name}/")


def _read(video: Video, file: File) -> bytes:
    first, last = file.byte_range or (0, -2)
    with (video.directory / _name(video, file)).open("rb") as source:
        source.seek(first)
        return source.read(last - first + 1)
