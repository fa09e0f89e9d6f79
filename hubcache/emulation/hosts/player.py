"""The built-in player of DASH and HLS, which has no picture: `JOB`.

Nothing is decoded, so playback is arithmetic. Once a segment is in the buffer its time on the
screen is known, and it is reported at once.
"""

import math
import sys
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from hubcache.emulation.hosts import records
from hubcache.emulation.hosts.abr import RULES, Moment
from hubcache.emulation.hosts.client import Client, InterruptedFetchError
from hubcache.emulation.hosts.job import SLACK_S, File, Job, Piece, Span, Title, Track, View, load
from hubcache.emulation.hosts.records import Fetch, Kind, Record
from hubcache.emulation.hosts.screen import Screen

Report = Callable[[Record], None]


def play(job: Job, client: Client, report: Report) -> None:
    """A view starts at its time, or else once the one before has nothing more to fetch."""
    for number, view, title in job.programme():
        client.sleep_until(view.at_s)
        with closing(client):
            _Playback(job, client, report, title, Screen(job.user, number, title, report)).run(view)


class _Playback:
    """One view. The player does not know when the viewer will leave, so it fetches past that."""

    def __init__(
        self, job: Job, client: Client, report: Report, title: Title, screen: Screen
    ) -> None:
        self._client = client
        self._report = report
        self._title = title
        self._screen = screen
        pieces = title.ladder[title.reference].pieces
        self._end_s = pieces[-1].end_s
        segment_s = sorted(p.end_s - p.start_s for p in pieces)[len(pieces) // 2]
        self._room_s = max(job.buffer_s - segment_s, 0)
        ladder_kbps = [track.bitrate_kbps for track in title.ladder]
        rule = RULES.get(job.abr)
        self._rule = rule(ladder_kbps, segment_s, job.buffer_s) if rule else None
        self._opened: set[File] = set()
        self._sound_until_s = 0.0
        self._unseen: deque[tuple[Piece, float | None]] = deque()
        """What was fetched past a span's end, with its bitrate, or None if it was lost."""
        self._leaves_s = math.inf
        """When playback reaches the span's end, once that is in the buffer."""

    def run(self, view: View) -> None:
        client, began_s = self._client, self._client.now_s()
        if self._fetch(self._title.manifest, "manifest").outcome != "ok":
            self._screen.wait(client.now_s() - began_s)
            self._screen.end(client.now_s(), self._title.segments_in(*view.spans))
            return
        for index, span in enumerate(view.spans):
            if index:
                client.sleep_until(self._leaves_s)
                began_s = client.now_s()
                self._screen.seek(began_s)
            self._leaves_s = math.inf
            with suppress(InterruptedFetchError):
                self._watch(span, began_s)
        self._screen.end(client.now_s())

    def _watch(self, span: Span, began_s: float) -> None:
        client, screen = self._client, self._screen
        held = self._held_from(span.start_s)
        position_s, end_s = span.start_s, min(span.end_s, self._end_s)
        runs_dry_s = began_s
        while position_s < self._end_s - SLACK_S:
            fetch = None
            if held:
                piece, kbps = held.popleft()
            else:
                if runs_dry_s - self._room_s >= self._leaves_s:
                    return
                client.sleep_until(runs_dry_s - self._room_s)
                level_s = max(runs_dry_s - client.now_s(), 0)
                moment = Moment(level_s, position_s - span.start_s, self._end_s - position_s)
                track, piece = self._choose(position_s, moment)
                fetch = self._load(track, piece)
                kbps = None if fetch.outcome == "failed" else track.bitrate_kbps
            plays_s, stall_s = max(client.now_s(), runs_dry_s), 0.0
            if self._leaves_s < math.inf:
                self._unseen.append((piece, kbps))
            else:
                seen_s = min(piece.end_s, end_s) - position_s
                stall_s = plays_s - runs_dry_s if position_s > span.start_s else 0.0
                screen.wait(plays_s - runs_dry_s)
                if kbps is None:
                    screen.skip(client.now_s())
                else:
                    screen.show(plays_s, seen_s, kbps)
                if piece.end_s >= end_s - SLACK_S:
                    self._leaves_s = plays_s + end_s - position_s
            if fetch:
                self._report(replace(fetch, stall_s=stall_s))
            runs_dry_s, position_s = plays_s + piece.end_s - position_s, piece.end_s
        self._leaves_s = min(self._leaves_s, runs_dry_s)

    def _held_from(self, position_s: float) -> deque[tuple[Piece, float | None]]:
        """A seek into the buffer keeps the rest of it. Any other empties it."""
        held, self._unseen = self._unseen, deque()
        while held and held[0][0].end_s <= position_s + SLACK_S:
            held.popleft()
        if held and held[0][0].start_s <= position_s + SLACK_S:
            return held
        self._sound_until_s = position_s
        return deque()

    def _choose(self, position_s: float, moment: Moment) -> tuple[Track, Piece]:
        ladder, reference = self._title.ladder, self._title.reference
        rung = self._rule.choose(moment) if self._rule else reference
        # A rendition may end a few frames before the reference does.
        tracks = (ladder[rung], ladder[reference])
        return next((track, piece) for track in tracks if (piece := track.at(position_s)))

    def _load(self, track: Track, piece: Piece) -> Fetch:
        """Fetch a video segment, after the sound that goes with it."""
        sound_s = 0.0
        if audio := self._title.audio:
            for sound in audio.between(self._sound_until_s, piece.end_s):
                self._open(audio, sound)
                sound_s += self._fetch(sound.file, "audio").fetch_ms / 1000
                self._sound_until_s = sound.end_s
        self._open(track, piece)
        fetch, transfer_s = self._client.fetch(self._title, piece.file, "segment", self._leaves_s)
        if self._rule and fetch.outcome != "failed":
            other_s = sound_s + fetch.fetch_ms / 1000 - transfer_s
            self._rule.measured(fetch.size_bytes, transfer_s, other_s)
        return fetch

    def _open(self, track: Track, piece: Piece) -> None:
        for file in (track.playlist, *piece.needs):
            if file and file not in self._opened:
                self._fetch(file, "manifest" if file == track.playlist else "init")
                self._opened.add(file)

    def _fetch(self, file: File, kind: Kind) -> Fetch:
        fetch, _ = self._client.fetch(self._title, file, kind, self._leaves_s)
        self._report(fetch)
        return fetch


if __name__ == "__main__":
    job = load(Path(sys.argv[1]))
    play(job, Client(job), records.write)
