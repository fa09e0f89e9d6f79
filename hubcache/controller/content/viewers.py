"""Who is watching what, so that demand follows a user and ends when they stop."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from hubcache._messages import Unit

_MAX_RENDITIONS = 8
"""For each user. A player takes video, audio and text at once, and may go on to another video."""

_Stream = tuple[str, str]
"""A video and one of its renditions, or a ladder, of which a user plays one rung at a time."""


@dataclass(frozen=True, slots=True)
class Viewer:
    """One user's place in one rendition."""

    site: int
    unit: Unit
    ahead: tuple[Unit, ...]
    seen_at: float
    ladder: str = ""
    span: tuple[int, int] | None = None
    """Both are as in the edge's report."""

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
        self._by_user: dict[str, dict[_Stream, Viewer]] = {}
        self._by_age: OrderedDict[tuple[str, _Stream], float] = OrderedDict()

    def __iter__(self) -> Iterator[Viewer]:
        return (viewer for streams in self._by_user.values() for viewer in streams.values())

    def videos_of(self, user: str) -> list[str]:
        """The one fetched from most recently comes last."""
        viewers = self._by_user.get(user, {}).values()
        newest_first = dict.fromkeys(viewer.unit.video for viewer in reversed(viewers))
        return list(newest_first)[::-1]

    def watch(self, user: str, viewer: Viewer) -> None:
        while user not in self._by_user and len(self._by_user) >= self._max_users:
            self._stop(*next(iter(self._by_age)))
        streams = self._by_user.setdefault(user, {})
        stream = (
            ("", viewer.ladder) if viewer.ladder else (viewer.unit.video, viewer.unit.rendition)
        )
        before = streams.pop(stream, None)
        streams[stream] = viewer
        self._by_age[user, stream] = viewer.seen_at
        self._by_age.move_to_end((user, stream))
        self._on_change(before, viewer)
        if len(streams) > _MAX_RENDITIONS:
            self._stop(user, next(iter(streams)))

    def move(self, user: str, site: int) -> list[str]:
        """Take a user's demand to a site, and give the videos that moved."""
        streams = self._by_user.get(user, {})
        moved = {stream: viewer for stream, viewer in streams.items() if viewer.site != site}
        for stream, viewer in moved.items():
            streams[stream] = replace(viewer, site=site)
            self._on_change(viewer, streams[stream])
        return sorted({viewer.unit.video for viewer in moved.values()})

    def expire(self, seen_before: float) -> None:
        while self._by_age and next(iter(self._by_age.values())) < seen_before:
            self._stop(*next(iter(self._by_age)))

    def _stop(self, user: str, stream: _Stream) -> None:
        del self._by_age[user, stream]
        viewer = self._by_user[user].pop(stream)
        if not self._by_user[user]:
            del self._by_user[user]
        self._on_change(viewer, None)
