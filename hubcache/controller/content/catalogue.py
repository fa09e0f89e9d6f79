"""The units that edges have described. The controller itself never reads a manifest."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace

from hubcache._messages import Unit


class Catalogue:
    """Holds the `limit` most recently reported units."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._units: OrderedDict[str, Unit] = OrderedDict()

    def __iter__(self) -> Iterator[Unit]:
        return iter(self._units.values())

    def get(self, key: str) -> Unit | None:
        return self._units.get(key)

    def note(self, unit: Unit, exact: bool) -> tuple[Unit, bool]:
        """The unit as it is now known, and whether its size has changed.

        URLs follow the latest demand, since a fill may need its token, which a holding lacks. One
        estimate of the size does not replace another, or edges that disagree would keep the plan
        moving.
        """
        known = self._units.get(unit.key)
        size = max(unit.size_bytes, 1)
        if known and not exact and len(known.segments) == len(unit.segments):
            size = known.size_bytes
        if known and exact and _files(known) == _files(unit):
            unit = replace(unit, segments=known.segments)
        if size != unit.size_bytes:
            unit = replace(unit, size_bytes=size)
        self._units[unit.key] = unit
        self._units.move_to_end(unit.key)
        if len(self._units) > self._limit:
            self._units.popitem(last=False)
        return unit, known is not None and known.size_bytes != size

    def inherit(self, other: "Catalogue") -> None:
        for unit in other:
            self.note(unit, exact=False)

    def find(self, url: str) -> Unit | None:
        """The unit that has a segment at `url`, or else the first unit of the video there."""
        bare = url.partition("?")[0]
        loose = None
        for unit in self:
            for segment in unit.segments:
                if segment.url == url:
                    return unit
                if loose is None and segment.url.partition("?")[0] == bare:
                    loose = unit
        of_video = (unit for unit in self if unit.video in (url, bare))
        return loose or min(of_video, key=lambda unit: (len(unit.key), unit.key), default=None)


def _files(unit: Unit) -> list[tuple[str, tuple[int, int] | None]]:
    """What tells segments apart, whatever tokens their paths and queries carry."""
    return [(s.url.partition("?")[0].rpartition("/")[2], s.byte_range) for s in unit.segments]
