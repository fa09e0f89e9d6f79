"""What the page of a browser player sees, turned into the built-in player's records.

It rests on requests and the position of the picture alone, so it is the same for any library.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hubcache.emulation.hosts.job import SLACK_S, File, Piece, Title, View
from hubcache.emulation.hosts.records import Fetch, Kind, Record
from hubcache.emulation.hosts.screen import Screen


class Observer:
    """Follows one view. `page/page.js` says what each event holds."""

    def __init__(
        self, user: str, number: int, view: View, title: Title, report: Callable[[Record], None]
    ) -> None:
        self._user = user
        self._title = title
        self._report = report
        self._screen = Screen(user, number, title, report)
        self._spans = list(view.spans)
        """The one being watched, and those to come."""
        self._shown_until_s = view.spans[0].start_s
        self._pieces = {p.file: (p, t.bitrate_kbps) for t in title.ladder for p in t.pieces}
        self._sounds = {piece.file for piece in title.audio.pieces} if title.audio else set()
        self._playlists = {t.playlist for t in (*title.ladder, title.audio) if t} | {title.manifest}
        self._loaded: list[tuple[Piece, float]] = []
        self._failing: dict[File, Fetch] = {}

    def hear(self, event: Mapping[str, Any]) -> None:
        if event["type"] == "request":
            self._request(event)
            return
        self._screen.wait(event["waited_s"])
        if event["moving"]:
            self._advance(event["at_s"], event["position_s"])
        if event["type"] == "seek":
            del self._spans[0]
            self._shown_until_s = self._spans[0].start_s
            self._screen.seek(event["at_s"])
        elif event["type"] == "end":
            for fetch in self._failing.values():
                self._report(fetch)
            rest = [self._spans[0]._replace(start_s=self._shown_until_s), *self._spans[1:]]
            missed = self._title.segments_in(*rest) if event["failed"] else 0
            self._screen.end(event["at_s"], missed)

    def _request(self, event: Mapping[str, Any]) -> None:
        first_last = event["range"]
        file = File(event["path"], (first_last[0], first_last[1]) if first_last else None)
        fetch = Fetch(self._user, file.path, self._kind(file), event["began_s"], "failed")
        if earlier := self._failing.pop(file, None):
            fetch = replace(earlier, retries=earlier.retries + 1)
        fetch = replace(fetch, fetch_ms=(event["at_s"] - fetch.at_s) * 1000)
        if event["error"]:
            self._failing[file] = replace(fetch, error=event["error"])
            return
        if file in self._pieces:
            self._loaded.append(self._pieces[file])
        self._report(
            replace(
                fetch,
                outcome="ok" if self._title.digest(file) in event["digests"] else "corrupt",
                size_bytes=event["size_bytes"],
                source=(event["source"] or "").partition(";")[0] or None,
                hit=event.get("hit"),
                stall_s=event["stall_s"] if file in self._pieces or file in self._sounds else 0.0,
            )
        )

    def _kind(self, file: File) -> Kind:
        if file in self._pieces:
            return "segment"
        if file in self._sounds:
            return "audio"
        return "manifest" if file in self._playlists else "init"

    def _advance(self, at_s: float, position_s: float) -> None:
        """Report each segment that the picture has entered."""
        end_s = self._spans[0].end_s
        while (start_s := self._shown_until_s) < min(position_s, end_s - SLACK_S):
            # A later download replaces an earlier one in the buffer.
            covering = (
                (piece, kbps)
                for piece, kbps in reversed(self._loaded)
                if piece.start_s <= start_s + SLACK_S < piece.end_s
            )
            if found := next(covering, None):
                self._shown_until_s = min(found[0].end_s, end_s)
                began_s = at_s - (position_s - start_s)
                self._screen.show(began_s, self._shown_until_s - start_s, found[1])
            elif jumped := self._title.ladder[self._title.reference].at(start_s):
                self._shown_until_s = jumped.end_s
                self._screen.skip(at_s)
            else:
                return
