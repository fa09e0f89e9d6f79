"""What a manifest holds, whichever format it came in, and the limits on it."""

import bisect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple
from urllib.parse import urljoin

from hubcache._messages import Segment
from hubcache.edge.http.protocol import escape_url

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 32
MAX_ELEMENTS = 300_000
MAX_RENDITIONS = 5_000
MAX_ENTRIES = 300_000
"""Segment URLs and timeline rows, over all renditions. These are what take memory."""
MAX_URL_CHARS = 8_000
MAX_TOTAL_URL_CHARS = 64 * 2**20
MAX_SEGMENTS = 1_000_000
"""In one rendition, once templates and repeats are counted out."""

_PLAIN_NAME = re.compile(r"[\w-][\w.-]*", re.ASCII)


class ManifestError(ValueError):
    """The manifest is malformed, or over a limit."""


class Budget:
    """Counts what a manifest expands to, so that a small file cannot cost much."""

    def __init__(self) -> None:
        self.entries = 0
        self._url_chars = 0

    def spend(self, entries: int) -> None:
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise ManifestError(f"it lists more segments than the limit of {MAX_ENTRIES:,}")

    def resolve(self, base: str, reference: str) -> str:
        """`reference` as the absolute URL that a player would ask for."""
        if _PLAIN_NAME.fullmatch(reference):
            url = _directory(base) + reference
        else:
            url = escape_url(join_url(base, reference))
        self._url_chars += len(url)
        if len(url) > MAX_URL_CHARS:
            raise ManifestError(f"a URL is over the limit of {MAX_URL_CHARS:,} characters")
        if self._url_chars > MAX_TOTAL_URL_CHARS:
            raise ManifestError(f"its URLs are over the limit of {MAX_TOTAL_URL_CHARS >> 20} MiB")
        return url


def join_url(base: str, reference: str) -> str:
    if len(reference) > MAX_URL_CHARS:
        raise ManifestError(f"a URL is over the limit of {MAX_URL_CHARS:,} characters")
    try:
        return urljoin(base, reference.strip()).partition("#")[0]
    except ValueError:
        raise ManifestError(f"{reference!r:.80} is not a URL") from None


@lru_cache(maxsize=16)
def _directory(base: str) -> str:
    return escape_url(join_url(base, "x"))[:-1]


@dataclass(frozen=True, slots=True)
class Listed:
    """Segments that the manifest names one by one."""

    items: tuple[Segment, ...]
    durations_s: tuple[float, ...]
    first_slot: int = 0
    gaps: frozenset[int] = frozenset()
    """The positions that keep their number, but have no media to fetch."""

    @property
    def count(self) -> int | None:
        return len(self.items)

    def window(self, now: float) -> range:
        """The positions of the segments that exist at wall-clock time `now`."""
        return range(len(self.items))

    def segment(self, position: int) -> Segment:
        return self.items[position]

    def duration_s(self, position: int) -> float:
        return self.durations_s[position]

    def slot(self, position: int) -> int:
        """A number that grows with the position, and survives refreshes of a live manifest."""
        return self.first_slot + position


class Run(NamedTuple):
    """Consecutive segments of one duration. Times are in the timeline's ticks."""

    position: int
    time: int
    duration: int


@dataclass(frozen=True, slots=True)
class Templated:
    """Segments whose URLs follow from their number or time. None is held in memory."""

    pattern: str
    """A `str.format` pattern over `number` and `time`."""
    runs: tuple[Run, ...]
    count: int | None
    """None where the last run has no stated end."""
    timescale: int
    start_number: int
    first_slot: int = 0
    slot_ticks: int | None = None
    """Set where only a segment's time survives a refresh, and slots must follow from that."""
    epoch: float | None = None
    """The wall-clock time of tick 0, where the clock decides which segments exist."""
    depth_s: float | None = None
    """How long a live segment stays available."""
    gaps: ClassVar[frozenset[int]] = frozenset()

    def window(self, now: float) -> range:
        stop = 2**62 if self.count is None else self.count
        if self.epoch is None or not self.runs:
            return range(stop)
        start = self._position_at(now - self.epoch - self.depth_s) if self.depth_s else 0
        return range(start, min(stop, self._position_at(now - self.epoch)))

    def segment(self, position: int) -> Segment:
        number = self.start_number + position
        return Segment(self.pattern.format(number=number, time=self._time(position)))

    def duration_s(self, position: int) -> float:
        return self._run(position).duration / self.timescale

    def slot(self, position: int) -> int:
        if self.slot_ticks:
            return self._time(position) // self.slot_ticks
        return self.first_slot + position

    def position_of(self, number: int | None, time: int | None) -> int | None:
        """The position of the segment with that number or, lacking one, that start time."""
        if not self.runs:
            return None
        if number is not None:
            position = number - self.start_number
        elif time is not None:
            position = self._position_at_tick(time)
        else:
            position = 0
        if position < 0 or position >= (2**62 if self.count is None else self.count):
            return None
        return position if time is None or self._time(position) == time else None

    def _run(self, position: int) -> Run:
        return self.runs[bisect.bisect_right(self.runs, position, key=lambda r: r.position) - 1]

    def _time(self, position: int) -> int:
        run = self._run(position)
        return run.time + (position - run.position) * run.duration

    def _position_at(self, seconds: float) -> int:
        return max(0, self._position_at_tick(math.floor(seconds * self.timescale)))

    def _position_at_tick(self, tick: int) -> int:
        run = self.runs[max(0, bisect.bisect_right(self.runs, tick, key=lambda r: r.time) - 1)]
        return run.position + (tick - run.time) // run.duration


@dataclass(frozen=True, slots=True)
class Rendition:
    """One encoding of the video, within one period."""

    id: str
    segments: Listed | Templated | None
    """None where they are listed elsewhere: in `playlist` or in `index`."""
    inits: tuple[Segment, ...] = ()
    bandwidth_bps: int | None = None
    period: str | None = None
    """Set where the manifest has, or may come to have, several periods."""
    playlist: str | None = None
    """The media playlist that an HLS master points to."""
    index: Segment | None = None
    """Where a single file keeps the byte ranges of its segments."""
    ladder: int | None = field(default=None, compare=False)
    """The number of its adaptation set, where that has other renditions to switch to."""

    def with_urls(self, change: Callable[[str], str]) -> "Rendition":
        def changed(segment: Segment) -> Segment:
            return Segment(change(segment.url), segment.byte_range)

        segments = self.segments
        if isinstance(segments, Listed):
            segments = replace(segments, items=tuple(map(changed, segments.items)))
        elif segments:
            segments = replace(segments, pattern=change(segments.pattern))
        index = changed(self.index) if self.index else None
        return replace(self, segments=segments, inits=tuple(map(changed, self.inits)), index=index)


@dataclass(frozen=True, slots=True)
class Manifest:
    format: str
    live: bool
    renditions: tuple[Rendition, ...]
    refresh_s: float | None = None
    """The longest that a copy of a live manifest may be used."""
    entries: int = field(default=0, compare=False)
    """How much of `MAX_ENTRIES` it takes."""
    variables: Mapping[str, str] = field(default_factory=dict, compare=False)
    """What an HLS master defines, for its media playlists to import."""


def unique_name(name: str, taken: dict[str, int]) -> str:
    """`name`, cut to a sane length, and numbered if it has been used before."""
    name = name[:100]
    taken[name] = taken.get(name, 0) + 1
    return name if taken[name] == 1 else f"{name}~{taken[name]}"
