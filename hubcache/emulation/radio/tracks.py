"""Where a viewer is over time, as corners with straight lines between them."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle, pairwise

Point = tuple[float, float]
"""Metres east and north."""
Corner = tuple[float, Point]
"""A time in seconds, and where the viewer is then."""
Area = tuple[Point, Point]
"""Two opposite corners."""


class Track:
    """Follows corners in ascending time, which may be endless. It stands still outside them."""

    def __init__(self, corners: Iterable[Corner]) -> None:
        self._corners = iter(corners)
        self._last = self._next = next(self._corners)

    def at(self, at_s: float) -> Point:
        """Times must not go back from call to call."""
        while self._next[0] <= at_s and (corner := next(self._corners, None)):
            self._last, self._next = self._next, corner
        (from_s, start), (to_s, end) = self._last, self._next
        if at_s >= to_s or from_s == to_s:
            return end
        part = max(at_s - from_s, 0) / (to_s - from_s)
        return start[0] + part * (end[0] - start[0]), start[1] + part * (end[1] - start[1])


def bounds(points: Iterable[Point], margin_m: float = 0) -> Area:
    xs, ys = zip(*points, strict=True)
    return (min(xs) - margin_m, min(ys) - margin_m), (max(xs) + margin_m, max(ys) + margin_m)


def anywhere(area: Area, draw: random.Random) -> Point:
    return draw.uniform(area[0][0], area[1][0]), draw.uniform(area[0][1], area[1][1])


def random_waypoints(
    area: Area, speeds_mps: tuple[float, float], pause_s: float, draw: random.Random
) -> Iterator[Corner]:
    at_s, here = 0.0, anywhere(area, draw)
    yield at_s, here
    while True:
        there = anywhere(area, draw)
        at_s += math.dist(here, there) / draw.uniform(*speeds_mps)
        yield at_s, there
        at_s, here = at_s + pause_s, there
        yield at_s, here


def there_and_back(
    points: Sequence[Point], speed_mps: float, head_start: float
) -> Iterator[Corner]:
    """Along the points and back without end. `head_start` is the part of a lap done at time 0."""
    legs = list(pairwise([*points, *points[-2::-1]]))
    lap_m = sum(math.dist(*leg) for leg in legs)
    at_s = -head_start * lap_m / speed_mps
    yield at_s, points[0]
    for start, end in cycle(legs) if lap_m else ():
        at_s += math.dist(start, end) / speed_mps
        yield at_s, end
