"""Lets the renditions of a title share one forecast.

A unit of a video is named `VIDEO#RENDITION/INDEX`. Who watches which stretch of a video has little
to do with the bitrate that their link allows. So the forecast is made for the stretch, from the
requests for all of its renditions, and each unit gets a share of it.
"""

from collections.abc import Container

_PRIOR_REQUESTS = 6.0
"""A stretch's own requests outweigh what its renditions get elsewhere once it has this many."""
_MEMORY, _SHARED_MEMORY = 32.0, 1024.0
_MAX_NAMES = 4096


def _split(unit: str) -> tuple[str, str]:
    """The stretch and the rendition."""
    video, mark, rest = unit.rpartition("#")
    rendition, slash, index = rest.rpartition("/")
    return (f"{video}#{index}", rendition) if mark and slash else (unit, "")


def stretch_of(unit: str) -> str:
    return _split(unit)[0] if "#" in unit else unit


class Renditions:
    """Recent requests for each rendition of each stretch, and for each rendition's name."""

    def __init__(self) -> None:
        self._by_stretch: dict[str, dict[str, float]] = {}
        self._by_name: dict[str, float] = {}
        self._alike = 1.0
        """The chance that two requests for a stretch are for the same rendition."""
        self._pairs = 1.0

    def __bool__(self) -> bool:
        return bool(self._by_stretch)

    def count(self, unit: str) -> str:
        """Count a request, and give the unit's stretch."""
        stretch, name = _split(unit)
        if len(self._by_name) >= _MAX_NAMES:
            self._by_name.clear()
        if counts := self._by_stretch.setdefault(stretch, {}):
            self._pairs = min(self._pairs + 1, _SHARED_MEMORY)
            self._alike += (counts.get(name, 0) / sum(counts.values()) - self._alike) / self._pairs
        _count(counts, name, _MEMORY)
        _count(self._by_name, name, _SHARED_MEMORY)
        return stretch

    def share(self, unit: str) -> float:
        stretch, name = _split(unit)
        if not (counts := self._by_stretch.get(stretch)):
            return 1.0
        usual = {each: self._by_name.get(each, 1.0) for each in (*counts, name)}
        # The renditions that no one has asked for yet will take their part too.
        seen = min(self._alike * len(usual), 1)
        prior = _PRIOR_REQUESTS * seen * usual[name] / sum(usual.values())
        return (counts.get(name, 0) + prior) / (sum(counts.values()) + _PRIOR_REQUESTS)

    def keep_only(self, stretches: Container[str]) -> None:
        self._by_stretch = {key: of for key, of in self._by_stretch.items() if key in stretches}


def _count(counts: dict[str, float], name: str, memory: float) -> None:
    """Old requests fade, so that the shares follow the links' rates."""
    counts[name] = counts.get(name, 0) + 1
    if counts[name] > memory:
        for each in counts:
            counts[each] = max(counts[each] / 2, 1e-3)
