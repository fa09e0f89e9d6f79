"""What a player reports. Times count from the start of the run."""

import json
from dataclasses import dataclass
from typing import Literal

Kind = Literal["manifest", "init", "segment", "audio"]
"""A "segment" is one of video."""


@dataclass(frozen=True)
class Fetch:
    """One file's fetch, from the first attempt to the last byte."""

    user: str
    path: str
    kind: Kind
    at_s: float
    outcome: Literal["ok", "failed", "corrupt"]
    fetch_ms: float = 0.0
    size_bytes: int = 0
    retries: int = 0
    source: str | None = None
    """Where the edge says that it found the file."""
    stall_s: float = 0.0
    """How long playback stood still for want of it."""
    error: str | None = None
    """Why the last attempt that failed did."""
    hit: str | None = None
    """Whether the strategy had placed the copy: `planned` or `opportunistic`. None for a miss."""


@dataclass(frozen=True)
class Played:
    """One video segment, or the part of it that the viewer saw."""

    user: str
    view: int
    """Which of the user's views it belongs to, from 0."""
    video: str
    at_s: float
    """When it began to play."""
    duration_s: float
    bitrate_kbps: float
    """The nominal bitrate of its rendition."""
    waited_s: float = 0.0
    """How long the picture stood still just before it."""
    wait: Literal["start", "stall", "seek"] = "stall"
    """The cause of that. The first segment of a view is its "start"."""


@dataclass(frozen=True)
class Missed:
    """Video segments that a viewer wanted and never got."""

    user: str
    view: int
    at_s: float
    """When the player gave up on them."""
    segments: int
    """0 where the record only tells of a wait."""
    waited_s: float = 0.0
    """How long the picture stood still, beyond what any `Played` says."""


Record = Fetch | Played | Missed
_TYPES = {kind.__name__: kind for kind in (Fetch, Played, Missed)}


def write(record: Record) -> None:
    """As a line of JSON on standard output."""
    print(json.dumps([type(record).__name__, vars(record)]), flush=True)


def read(line: bytes) -> Record:
    kind, values = json.loads(line)
    record: Record = _TYPES[kind](**values)
    return record
