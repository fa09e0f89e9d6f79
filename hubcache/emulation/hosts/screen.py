"""What a viewer sees of one view, put the same way for every player."""

from collections.abc import Callable
from typing import Literal

from hubcache.emulation.hosts.job import Title
from hubcache.emulation.hosts.records import Missed, Played, Record


class Screen:
    """Charges each wait to the next picture, under the reason for which it began."""

    def __init__(
        self, user: str, view: int, title: Title, report: Callable[[Record], None]
    ) -> None:
        self._user = user
        self._view = view
        self._video = title.name
        self._report = report
        self._waited_s = 0.0
        self._cause: Literal["start", "stall", "seek"] = "start"

    def wait(self, duration_s: float) -> None:
        self._waited_s += duration_s

    def show(self, at_s: float, duration_s: float, bitrate_kbps: float) -> None:
        where = (self._user, self._view, self._video)
        self._report(Played(*where, at_s, duration_s, bitrate_kbps, self._waited_s, self._cause))
        self._waited_s, self._cause = 0.0, "stall"

    def skip(self, at_s: float) -> None:
        """A segment was lost, and playback goes on after it."""
        self._report(Missed(self._user, self._view, at_s, 1))

    def seek(self, at_s: float) -> None:
        if self._cause != "start":
            self.end(at_s)
            self._cause = "seek"

    def end(self, at_s: float, missed_segments: int = 0) -> None:
        if missed_segments or self._waited_s:
            self._report(Missed(self._user, self._view, at_s, missed_segments, self._waited_s))
        self._waited_s = 0.0
