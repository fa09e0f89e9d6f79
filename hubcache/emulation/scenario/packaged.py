"""A video that is already packaged as DASH or HLS, as its manifest describes it."""

import statistics
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import m3u8

from hubcache._errors import InputError
from hubcache._messages import Segment
from hubcache._text import read_text
from hubcache.edge.video.manifests import MAX_BYTES, parse_manifest
from hubcache.edge.video.manifests.model import Listed, Manifest, ManifestError, Rendition
from hubcache.edge.video.manifests.sidx import MAX_INDEX_BYTES, parse_index
from hubcache.edge.video.manifests.xml import read_xml

SUFFIXES = {"dash": ".mpd", "hls": ".m3u8"}

# The parsers resolve references against a URL. This one stands for the folder, and is never asked.
_BASE = "http://folder.invalid/.video/"
_VARIANT_TAGS = ("#EXT-X-STREAM-INF:", "#EXT-X-MEDIA:")
_SOUND_CODECS = ("mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac")


class Part(NamedTuple):
    """A file of a video, or the bytes from `first` to `last` of one."""

    file: str
    byte_range: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        """`FILE`, or `FILE#FIRST-LAST`."""
        return "{}#{}-{}".format(self.file, *self.byte_range) if self.byte_range else self.file


@dataclass(frozen=True)
class Rung:
    """One video rendition."""

    kbps: float
    segments: tuple[Part, ...]
    durations_s: tuple[float, ...]
    playlist: str | None


@dataclass(frozen=True)
class Packaged:
    """A folder with one video. Paths are relative to it."""

    directory: Path
    manifest: str
    rungs: tuple[Rung, ...]
    """By ascending bitrate."""
    parts: tuple[Part, ...]
    """All that a player may ask for: manifests, video, audio and subtitles."""

    @property
    def segment_s(self) -> float:
        """The usual length of a segment. The last one is often shorter."""
        return statistics.median_high(self.rungs[0].durations_s)


def read_packaged(path: Path, preferred_format: str | None = None) -> Packaged:
    """`path` is a manifest, or the folder that holds it. Raises InputError."""
    try:
        manifest = _find_manifest(path, preferred_format) if path.is_dir() else path
        try:
            return _Reader(manifest).read()
        except ManifestError as error:
            raise InputError(f"{manifest}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def _find_manifest(folder: Path, wanted: str | None) -> Path:
    suffixes = [SUFFIXES[wanted]] if wanted else list(SUFFIXES.values())
    files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    for suffix in suffixes:
        found = [path for path in files if path.suffix.lower() == suffix]
        if suffix == SUFFIXES["hls"]:
            found = [path for path in found if "#EXT-X-STREAM-INF" in read_text(path)] or found
        if len(found) > 1:
            raise InputError(
                f"{folder}: it has several manifests; name one, such as {found[0].name} or "
                f"{found[1].name}, in place of the folder"
            )
        if found:
            return found[0]
    raise InputError(f"{folder}: it has no {' or '.join(suffixes)} manifest")


class _Reader:
    """Follows a manifest through its playlists and indexes, and checks each file that it names."""

    def __init__(self, manifest: Path) -> None:
        self._path = manifest
        self._directory = manifest.parent
        self._parts: dict[Part, None] = {}
        self._sizes: dict[str, int] = {}

    def read(self) -> Packaged:
        manifest = self._parse(self._path.name)
        self._parts[Part(self._path.name)] = None
        if any(rendition.period for rendition in manifest.renditions):
            raise ManifestError("it has several periods, and the testbed plays only one")
        if manifest.format == "dash":
            pictures = self._dash_pictures(manifest)
        elif any(rendition.playlist for rendition in manifest.renditions):
            pictures = self._hls_pictures()
        else:
            raise ManifestError("this is one rendition's playlist; a master playlist is needed")
        every = {rendition.id: self._rung(rendition) for rendition in manifest.renditions}
        rungs = []
        for name, sound in pictures.items():
            rung = every[name]
            if not rung.kbps:
                raise ManifestError(f"rendition {name!r} states no bandwidth")
            if not sum(rung.durations_s):
                raise ManifestError(f"rendition {name!r} has no segments of any length")
            # HLS states a variant's bandwidth with its audio, and DASH without.
            sound_kbps = self._measured_kbps(every[sound]) if sound else 0
            video_kbps = round(rung.kbps - sound_kbps, 3)
            rungs.append(replace(rung, kbps=video_kbps) if video_kbps > 0 else rung)
        if not rungs:
            raise ManifestError("it has no video rendition")
        rungs.sort(key=lambda rung: rung.kbps)
        if len({len(rung.segments) for rung in rungs}) > 1:
            counts = ", ".join(f"{len(rung.segments)} at {rung.kbps:g} kbit/s" for rung in rungs)
            raise ManifestError(f"its renditions' segments do not line up: there are {counts}")
        return Packaged(self._directory, self._path.name, tuple(rungs), tuple(self._parts))

    def _parse(self, name: str) -> Manifest:
        with (self._directory / name).open("rb") as file:
            manifest = parse_manifest(file.read(MAX_BYTES + 1), _BASE + quote(name))
        if manifest.live:
            raise ManifestError("it is a live stream, and the testbed plays only whole videos")
        return manifest

    def _text(self) -> str:
        # The parser has accepted it, and only ASCII attributes are read from here on.
        return read_text(self._path, errors="replace").lstrip()

    def _dash_pictures(self, manifest: Manifest) -> dict[str, str | None]:
        """The video renditions. The cache treats all kinds alike, so its parser does not say."""
        described = [
            adaptation.attrib | representation.attrib
            for adaptation in read_xml(self._text()).iterfind("Period/AdaptationSet")
            for representation in adaptation.iterfind("Representation")
        ]
        return {
            rendition.id: None
            for rendition, keys in zip(manifest.renditions, described, strict=True)
            if keys.get("contentType", keys.get("mimeType", "video")).startswith("video")
            and "maxPlayoutRate" not in keys
        }

    def _hls_pictures(self) -> dict[str, str | None]:
        """The variants with video, each with the playlist of its separate audio."""
        lines = map(str.strip, self._text().splitlines())
        used = [line for line in lines if line[:1] != "#" or line.startswith(_VARIANT_TAGS)]
        master = m3u8.parse("\n".join(used))
        sounds = {
            media.get("group_id"): media.get("uri")
            for media in reversed(master["media"])
            if media.get("type") == "AUDIO"
        }
        pictures: dict[str, str | None] = {}
        for variant in master["playlists"]:
            stated = variant["stream_info"]
            codecs = stated.get("codecs", "").lower().split(",")
            if not all(codec.strip('" ').startswith(_SOUND_CODECS) for codec in codecs):
                pictures.setdefault(variant["uri"], sounds.get(stated.get("audio")))
        return pictures

    def _measured_kbps(self, rung: Rung) -> int:
        spans = (part.byte_range or (1, self._sizes[part.file]) for part in rung.segments)
        total_bytes = sum(last - first + 1 for first, last in spans)
        return round(total_bytes / 125 / (sum(rung.durations_s) or 1))

    def _rung(self, rendition: Rendition) -> Rung:
        kbps, playlist = (rendition.bandwidth_bps or 0) / 1000, None
        if rendition.playlist:
            playlist = self._part(Segment(rendition.playlist)).file
            try:
                renditions = self._parse(playlist).renditions
            except ManifestError as error:
                raise ManifestError(f"{playlist}: {error}") from None
            rendition = renditions[0] if renditions else rendition
        for init in rendition.inits:
            self._part(init)
        listed = self._indexed(rendition.index) if rendition.index else rendition.segments
        if listed is None or listed.count is None:
            raise ManifestError(f"it does not say how many segments rendition {rendition.id!r} has")
        positions = range(listed.count)
        segments = tuple(self._part(listed.segment(position)) for position in positions)
        return Rung(kbps, segments, tuple(map(listed.duration_s, positions)), playlist)

    def _indexed(self, index: Segment) -> Listed:
        first, last = index.byte_range or (0, MAX_INDEX_BYTES)
        with (self._directory / self._part(index).file).open("rb") as file:
            file.seek(first)
            return parse_index(file.read(min(last - first + 1, MAX_INDEX_BYTES)), index)

    def _part(self, segment: Segment) -> Part:
        name = unquote(segment.url.removeprefix(_BASE).partition("?")[0])
        if not segment.url.startswith(_BASE) or name.startswith("/") or ".." in name.split("/"):
            raise ManifestError(
                f"it names {name.removeprefix('http://folder.invalid')}, which is outside its "
                "folder; make its URLs relative, and remove any BaseURL that names a server"
            )
        if name not in self._sizes:
            if not (self._directory / name).is_file():
                raise ManifestError(f"it names {name}, which is not in its folder")
            self._sizes[name] = (self._directory / name).stat().st_size
        if segment.byte_range and segment.byte_range[1] >= self._sizes[name]:
            raise ManifestError(
                f"it names byte {segment.byte_range[1]} of {name}, which is cut short at "
                f"{self._sizes[name]} bytes"
            )
        part = Part(name, segment.byte_range)
        self._parts |= {Part(name): None, part: None}
        return part
