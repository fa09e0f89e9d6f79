"""What a player is given: a viewer's views, and the files of each video.

Manifests are read once for all players, which fetch them all the same. These values pass from
the testbed to its own processes by pickle, in the testbed's private directory.
"""

import hashlib
import itertools
import math
import pickle
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import unquote

Abr = Literal["fixed", "throughput", "bola"]

SLACK_S = 0.05
"""Tracks are cut at their own frames, so times this close count as the same."""


class File(NamedTuple):
    path: str
    byte_range: tuple[int, int] | None = None
    """The first and the last byte."""


class Piece(NamedTuple):
    """A segment, and its place in the video."""

    file: File
    start_s: float
    end_s: float
    needs: tuple[File, ...] = ()
    """The initialisation segment and index that must be fetched first."""


class Span(NamedTuple):
    """A part of a video that is watched without a seek."""

    start_s: float = 0.0
    end_s: float = math.inf


@dataclass(frozen=True)
class Track:
    """One rendition of the picture or the sound."""

    bitrate_kbps: float
    pieces: tuple[Piece, ...]
    playlist: File | None = None
    """Its own playlist, in HLS."""

    def between(self, start_s: float, end_s: float) -> tuple[Piece, ...]:
        return self.pieces[self._index(start_s) : self._index(end_s - 2 * SLACK_S) + 1]

    def at(self, position_s: float) -> Piece | None:
        """The segment that carries on from there, if the track has not ended."""
        index = self._index(position_s)
        return self.pieces[index] if index < len(self.pieces) else None

    def _index(self, position_s: float) -> int:
        return bisect_right(self.pieces, position_s + SLACK_S, key=lambda piece: piece.end_s)


@dataclass(frozen=True)
class Title:
    """A video as a player sees it."""

    name: str
    manifest: File
    ladder: tuple[Track, ...]
    """By ascending bitrate."""
    reference: int
    """The rung that a player takes if it does not adapt."""
    audio: Track | None
    directory: Path
    digests: dict[str, str]
    """The SHA-256 of each file, by its path within `directory`."""

    def digest(self, file: File) -> str | None:
        """The SHA-256 of what the origin holds."""
        name = unquote(file.path.partition("?")[0]).removeprefix(f"/{self.name}/")
        if file.byte_range is None or name not in self.digests:
            return self.digests.get(name)
        first, last = file.byte_range
        with (self.directory / name).open("rb") as original:
            original.seek(first)
            return hashlib.sha256(original.read(last - first + 1)).hexdigest()

    def segments_in(self, *spans: Span) -> int:
        return sum(len(self.ladder[self.reference].between(*span)) for span in spans)


@dataclass(frozen=True)
class View:
    at_s: float
    video: str
    spans: tuple[Span, ...] = (Span(),)
    """The viewer seeks from the end of each to the start of the next, and leaves after the last."""


@dataclass(frozen=True)
class Job:
    """One viewer's part in a run."""

    user: str
    origin: str
    epoch: float
    """When the run starts, on the monotonic clock."""
    abr: Abr
    buffer_s: float
    views: tuple[View, ...]
    titles: Path
    """The directory with a `Title` for each video, under its name."""
    period_s: float = 0
    """With one, the views repeat without end."""
    query: str = ""
    """Added to every request."""
    cmcd: bool = False
    ca_file: Path | None = None
    """The authority of an HTTPS origin."""
    key_pin: str | None = None
    """The SHA-256 of that origin's public key, in base64, for a browser."""

    def programme(self) -> Iterator[tuple[int, View, Title]]:
        """Each view with its number."""
        laps = itertools.count() if self.period_s else [0]
        views = (replace(v, at_s=v.at_s + n * self.period_s) for n in laps for v in self.views)
        for number, view in enumerate(views):
            yield number, view, load(self.titles / view.video)


def save(value: Job | Title, path: Path) -> None:
    path.write_bytes(pickle.dumps(value))


def load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())
