"""The videos that the edge has learned from passing manifests, cut into units."""

import asyncio
import bisect
import hashlib
import logging
import re
import time
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from hubcache._messages import Segment, Unit
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.protocol import ByteRange
from hubcache.edge.storage.store import Store
from hubcache.edge.video.manifests import parse_manifest
from hubcache.edge.video.manifests.model import Listed, ManifestError, Rendition, Templated
from hubcache.edge.video.manifests.rewrite import without_tokens
from hubcache.edge.video.slicing import Slicing
from hubcache.telemetry._edge_metrics import EdgeMetrics

MAX_VIDEOS = 4_096
MAX_TOTAL_ENTRIES = 600_000

_MAX_SHARERS = 4
_MAX_REACH = 256
_MAX_INITS = 64
_INLINE_PARSE_BYTES = 16 * 1024
_INIT_ESTIMATE_BYTES = 1_500
_UNREADABLE_REFRESH_S = 1.0
_FIELD = re.compile(r"\{(number|time):0\d+d\}")
_DIGIT = re.compile(r"[0-9]")
_DELIVERY_DIRECTIVES = re.compile(r"[?&]_HLS_\w+=[^&]*")

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Track:
    """A rendition of a known video."""

    video: str
    name: str
    rendition: Rendition
    live: bool
    following: "Track | None" = None
    """The same rendition in the next period."""


class Location(NamedTuple):
    """Where a segment stands in its video."""

    track: Track
    position: int | None
    """None for an initialization segment."""
    segment: Segment


@dataclass(slots=True, eq=False)
class Video:
    name: str
    digest: bytes
    refresh_s: float | None = None
    entries: int = 1
    listed: dict[str, list[Location]] = field(default_factory=dict)
    """By cache key, in the order of their byte ranges."""
    templates: dict[str, list[tuple[str, Track]]] = field(default_factory=dict)
    """The patterns of cache keys, by the text before their first number."""
    playlists: dict[str, int] = field(default_factory=dict)
    """The bandwidth of each media playlist that a master names, or 0."""
    variables: Mapping[str, str] = field(default_factory=dict)
    """What those playlists may import."""


class Catalogue:
    """Finds the unit that a URL belongs to, and the units that follow it."""

    def __init__(
        self,
        origins: Origins,
        store: Store,
        unit_segments: int,
        typical_bytes: float,
        metrics: EdgeMetrics,
        slice_size: float = 2**20,
    ) -> None:
        self.slicing = Slicing(int(slice_size), self.lists)
        self.generation = 0
        """Grows whenever a look-up might give a new answer."""
        self._origins = origins
        self._store = store
        self._unit_segments = unit_segments
        self._typical_bytes = typical_bytes
        self._metrics = metrics
        self._videos: OrderedDict[str, Video] = OrderedDict()
        self._entries = 0
        self._by_key: dict[str, tuple[Video, ...]] = {}
        self._by_prefix: dict[str, tuple[Video, ...]] = {}
        self._bandwidths_bps: LruDict[str, int] = LruDict(4 * MAX_VIDEOS)
        self._masters: LruDict[str, str] = LruDict(4 * MAX_VIDEOS)
        self._importable: LruDict[str, Mapping[str, str]] = LruDict(MAX_VIDEOS)
        self._sizes: LruDict[str, int] = LruDict(20_000)
        self._seen: LruDict[tuple[str, str], tuple[int, float]] = LruDict(4 * MAX_VIDEOS)
        self._parsing = asyncio.Lock()

    def __contains__(self, key: str) -> bool:
        return _video_name(key) in self._videos

    def __len__(self) -> int:
        return len(self._videos)

    def recent(self, most: int) -> list[str]:
        """The manifests used last that list any segments."""
        return [name for name, v in self._videos.items() if v.listed or v.templates][-most:]

    async def learn(self, key: str, url: str, body: bytes) -> float | None:
        """Read a manifest. Returns how long a copy may be used, if it is or may be live."""
        name = _video_name(key)
        digest = hashlib.blake2b(body, digest_size=16).digest()
        if (video := self._videos.get(name)) and video.digest == digest:
            self._videos.move_to_end(name)
            return video.refresh_s
        source = (name, url, body, digest, self._importable.get(name, {}))
        try:
            if len(body) <= _INLINE_PARSE_BYTES:
                video = self._read(*source)
            else:
                async with self._parsing:
                    video = await asyncio.to_thread(self._read, *source)
            self._metrics.manifests["parsed"] += 1
        except ManifestError as error:
            log.log(logging.DEBUG if video else logging.WARNING, "cannot read %s: %s", key, error)
            self._metrics.manifests["refused"] += 1
            video = Video(name, digest, _UNREADABLE_REFRESH_S if _looks_live(body) else None)
        self._add(video)
        return video.refresh_s

    def learn_index(self, track: Track, segments: Listed) -> None:
        """Add the byte ranges that a single file's own index lists."""
        track.rendition = replace(track.rendition, segments=segments)
        video = self._videos.get(track.video)
        key = self._key(track.rendition.index.url) if track.rendition.index else None
        if video and key and any(known.track is track for known in video.listed.get(key, ())):
            self._forget(track.video)
            self._list(video, [Location(track, *item) for item in enumerate(segments.items)])
            video.entries += len(segments.items)
            self._add(video)

    def locate(self, key: str, byte_range: ByteRange | None = None) -> Location | None:
        """The listed segment that a request is for, or starts in."""
        for video in self._by_key.get(key, ()):
            if location := _at_range(video.listed[key], byte_range):
                return location
        if self._by_prefix:
            for digit in _DIGIT.finditer(key, key.find("/", 7)):
                prefix = key[: digit.start()]
                for video in self._by_prefix.get(prefix, ()):
                    for pattern, track in video.templates[prefix]:
                        if location := _in_template(key, pattern, track):
                            return location
        return None

    def lists(self, key: str) -> bool:
        """Whether a manifest lists an object, or any part of it."""
        return key in self._by_key or self.locate(key) is not None

    def unread_index(self, key: str) -> Track | None:
        """The single-file rendition at `key`, if its index has yet to be read."""
        for video in self._by_key.get(key, ()):
            track = video.listed[key][0].track
            if track.rendition.index and track.rendition.segments is None:
                return track
        return None

    def unit_key(self, location: Location) -> str:
        track, position, _ = location
        segments = track.rendition.segments
        if position is None and track.live:
            index = "init"  # the first unit of a live stream is soon gone
        else:
            index = str(segments.slot(position or 0) // self._unit_segments if segments else 0)
        return f"{track.video}#{track.name}/{index}"

    def units(self, location: Location) -> Iterator[Unit]:
        """The unit that holds a segment, then those that follow it and exist by now."""
        track: Track | None = location.track
        position, now = location.position, time.time()
        if location.track.video in self._videos:
            self._videos.move_to_end(location.track.video)
        segments = location.track.rendition.segments
        if position is None and (location.track.live or not segments or segments.count == 0):
            yield self._unit(location, range(0))
            return
        position, asked = position or 0, True
        while track and (segments := track.rendition.segments):
            window = segments.window(now)
            if not asked and position not in window:
                track, position = track.following, 0
                continue
            members = self._members(segments, position, window)
            yield self._unit(Location(track, position, location.segment), members)
            position, asked = members.stop, False

    def ladder(self, track: Track) -> str | None:
        """A name for the renditions that a player may switch among, if this is one of several."""
        number = track.rendition.ladder
        return self._masters.get(track.video) if number is None else f"{track.video}#{number}"

    def saw(self, location: Location, key: str, size: int) -> None:
        """Note a segment's true size, which improves the estimates for its rendition."""
        track, position, segment = location
        if segment.byte_range or key in self._sizes:
            return
        self._sizes[key] = size
        if position is not None and track.rendition.segments:
            seen_bytes, seen_s = self._seen.get((track.video, track.name), (0, 0.0))
            seconds = track.rendition.segments.duration_s(position)
            self._seen[track.video, track.name] = (seen_bytes + size, seen_s + seconds)

    def _members(self, segments: Listed | Templated, position: int, window: range) -> range:
        def index(at: int) -> int:
            return segments.slot(at) // self._unit_segments

        start, stop, own = position, position + 1, index(position)
        while start > max(window.start, position - _MAX_REACH) and index(start - 1) == own:
            start -= 1
        while stop < min(window.stop, position + _MAX_REACH) and index(stop) == own:
            stop += 1
        return range(start, stop)

    def _unit(self, location: Location, members: range) -> Unit:
        track = location.track
        segments = track.rendition.segments
        parts: list[tuple[Segment, float | None]] = []
        if not members or (members.start == 0 and not track.live):
            parts += [(init, None) for init in track.rendition.inits[:_MAX_INITS]]
        if segments:
            present = (at for at in members if at not in segments.gaps)
            parts += [(segments.segment(at), segments.duration_s(at)) for at in present]
        sizes = {
            segment: self._estimate(track, key, segment, seconds)
            for segment, seconds in parts
            if (key := self._key(segment.url))
        }
        size = min(round(sum(sizes.values())), 2**50)
        return Unit(self.unit_key(location), track.video, track.name, tuple(sizes), size)

    def _estimate(self, track: Track, key: str, segment: Segment, seconds: float | None) -> float:
        if segment.byte_range:
            return segment.byte_range[1] - segment.byte_range[0] + 1
        if held := self._store.variants(key):
            return held[0].size
        if key in self._sizes:
            return self._sizes[key]
        if seconds is None:
            return _INIT_ESTIMATE_BYTES
        seen_bytes, seen_s = self._seen.get((track.video, track.name), (0, 0.0))
        if seconds and seen_s:
            return min(seconds * seen_bytes / seen_s, 2**50)
        bandwidth_bps = track.rendition.bandwidth_bps or self._bandwidths_bps.get(track.video)
        return seconds * bandwidth_bps / 8 if seconds and bandwidth_bps else self._typical_bytes

    def _key(self, url: str) -> str | None:
        resource = self._origins.for_url(url)
        return resource.key if resource else None

    def _read(
        self, name: str, url: str, body: bytes, digest: bytes, importable: Mapping[str, str]
    ) -> Video:
        """Touches no shared state, so it may run in a thread."""
        manifest = parse_manifest(body, url, importable)
        video = Video(name, digest, manifest.refresh_s, manifest.entries + 1)
        video.variables = manifest.variables
        own = self._origins.for_url(url)
        latest: dict[str, Track] = {}
        locations = []
        for rendition in manifest.renditions:
            if rendition.playlist:
                if key := self._key(rendition.playlist):
                    video.playlists[key] = rendition.bandwidth_bps or 0
                continue
            if own and own.secrets:
                rendition = rendition.with_urls(partial(without_tokens, own))
            label = f"{rendition.period}:{rendition.id}" if rendition.period else rendition.id
            track = Track(name, label, rendition, manifest.live)
            if rendition.id in latest:
                latest[rendition.id].following = track
            latest[rendition.id] = track
            locations += [Location(track, None, init) for init in rendition.inits]
            segments = rendition.segments
            if isinstance(segments, Listed):
                items = enumerate(segments.items)
                locations += [Location(track, *i) for i in items if i[0] not in segments.gaps]
            elif segments and (pattern := self._key(segments.pattern)):
                if first := _FIELD.search(pattern):
                    prefix = _literal(pattern[: first.start()])
                    video.templates.setdefault(prefix, []).append((pattern, track))
                elif segments.count == 1:
                    locations.append(Location(track, 0, segments.segment(0)))
        self._list(video, locations)
        return video

    def _list(self, video: Video, locations: list[Location]) -> None:
        for location in locations:
            if key := self._key(location.segment.url):
                video.listed.setdefault(key, []).append(location)
        for sharing in video.listed.values():
            sharing.sort(key=_first_byte)

    def _add(self, video: Video) -> None:
        self._forget(video.name)
        self._videos[video.name] = video
        self._entries += video.entries
        for table, keys in ((self._by_key, video.listed), (self._by_prefix, video.templates)):
            for key in keys:
                table[key] = _with_sharer(table[key], video) if key in table else (video,)
        variants = {key: bps for key, bps in video.playlists.items() if bps}
        for key, bandwidth_bps in variants.items():
            self._bandwidths_bps[key] = bandwidth_bps
            if len(variants) > 1:
                self._masters[key] = video.name
        for key in video.playlists if video.variables else ():
            if self._importable.get(key) != video.variables and key != video.name:
                self._forget(key)  # to be read again, with what it imports
            self._importable[key] = video.variables
        while len(self._videos) > MAX_VIDEOS or self._entries > MAX_TOTAL_ENTRIES:
            self._forget(next(iter(self._videos)))
        self.generation += 1

    def _forget(self, name: str) -> None:
        if (video := self._videos.pop(name, None)) is None:
            return
        self._entries -= video.entries
        for table, keys in ((self._by_key, video.listed), (self._by_prefix, video.templates)):
            for key in keys:
                if others := tuple(other for other in table.pop(key, ()) if other is not video):
                    table[key] = others


def lone_unit(key: str, url: str, size: int) -> Unit:
    """The unit of an object that no manifest lists."""
    return Unit(key, key, "", (Segment(url),), min(size, 2**50))


def _video_name(key: str) -> str:
    """Low-latency HLS players add parameters to each reload of the same playlist."""
    if "_HLS_" not in key:
        return key
    name = _DELIVERY_DIRECTIVES.sub("", key)
    return name if "?" in name else name.replace("&", "?", 1)


def _with_sharer(sharers: tuple[Video, ...], new: Video) -> tuple[Video, ...]:
    """Where manifests list the same segment, every edge should credit it to the same one,
    whichever it saw last. The plainest name comes first."""
    kept = (*sharers[: _MAX_SHARERS - 1], new)
    return tuple(sorted(kept, key=lambda video: (len(video.name), video.name)))


def _looks_live(body: bytes) -> bool:
    return b"#EXT-X-ENDLIST" not in body if b"#EXTINF" in body else b"dynamic" in body[:4096]


def _first_byte(location: Location) -> int:
    return location.segment.byte_range[0] if location.segment.byte_range else -1


def _at_range(sharing: list[Location], wanted: ByteRange | None) -> Location | None:
    if wanted and wanted.first is not None and wanted.last is not None:
        location = sharing[bisect.bisect_right(sharing, wanted.first, key=_first_byte) - 1]
        listed = location.segment.byte_range
        if listed and listed[0] <= wanted.first <= listed[1]:
            return location
    return None if sharing[0].segment.byte_range else sharing[0]


def _literal(text: str) -> str:
    return text.replace("{{", "{").replace("}}", "}")


def _in_template(key: str, pattern: str, track: Track) -> Location | None:
    segments = track.rendition.segments
    assert isinstance(segments, Templated)
    literals_and_fields = _FIELD.split(pattern)
    # Backtracking is exponential in the number of fields, so only short patterns may do it.
    digits = "([0-9]{1,32})" if len(literals_and_fields) <= 5 else "([0-9]{1,32}+)"
    literals = (re.escape(_literal(text)) for text in literals_and_fields[::2])
    if not (found := re.fullmatch(digits.join(literals), key)):
        return None
    values = dict(zip(literals_and_fields[1::2], map(int, found.groups()), strict=True))
    position = segments.position_of(values.get("number"), values.get("time"))
    if position is None or pattern.format(**values) != key:
        return None
    return Location(track, position, segments.segment(position))
