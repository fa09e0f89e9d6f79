"""Who is watching what, so that demand follows a user and ends when they stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from hubcache._messages import Unit

_MAX_RENDITIONS = 8
"""For each user. A player takes video, audio and text at once, and switches among bitrates."""


@dataclass(frozen=True, slots=True)
class Viewer:
    """One user's place in one rendition."""

    site: int
    unit: Unit
    ahead: tuple[Unit, ...]
    seen_at: float

    @property
    def wanted(self) -> tuple[Unit, ...]:
        return self.unit, *self.ahead


class Viewers:
    """Each change is passed to `on_change` as the viewer before and after, or None."""

    def __init__(
        self, max_users: int, on_change: Callable[[Viewer | None, Viewer | None], None]
    ) -> None:
        self._max_users = max_users
        self._on_change = on_change
        self._by_user: dict[str, dict[tuple[str, str], Viewer]] = {}

    def __iter__(self) -> Iterator[Viewer]:
        return (viewer for streams in self._by_user.values() for viewer in streams.values())

    def videos_of(self, user: str) -> list[str]:
        """The one fetched from most recently comes last."""
        newest_first = dict.fromkeys(video for video, _ in reversed(self._by_user.get(user, {})))
        return list(newest_first)[::-1]

    def watch(self, user: str, viewer: Viewer) -> None:
        if user not in self._by_user and len(self._by_user) >= self._max_users:
            for oldest in self._by_user.pop(next(iter(self._by_user))).values():
                self._on_change(oldest, None)
        streams = self._by_user.setdefault(user, {})
        stream = (viewer.unit.video, viewer.unit.rendition)
        before = streams.pop(stream, None)
        streams[stream] = viewer
        self._on_change(before, viewer)
        if len(streams) > _MAX_RENDITIONS:
            self._on_change(streams.pop(next(iter(streams))), None)

    def move(self, user: str, site: int) -> list[str]:
        """Take a user's demand to a site, and give the videos that moved."""
        moved = [viewer for viewer in self._by_user.get(user, {}).values() if viewer.site != site]
        for viewer in moved:
            self.watch(user, replace(viewer, site=site))
        return sorted({viewer.unit.video for viewer in moved})

    def expire(self, seen_before: float) -> None:
        for user, streams in list(self._by_user.items()):
            for stream in [key for key, viewer in streams.items() if viewer.seen_at < seen_before]:
                self._on_change(streams.pop(stream), None)
            if not streams:
                del self._by_user[user]
