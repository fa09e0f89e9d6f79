"""What a player reports. Times count from the start of the run."""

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
