"""The fewest backhaul bytes that any strategy could need: Belady's rule on the pooled storage."""

import heapq
from array import array
from collections.abc import Iterable

from hubcache.evaluation._replay import Figures, Request

_NEVER = -1


def belady(requests: Iterable[Request], capacity: float) -> Figures:
    """One cache that knows the future, and gives up the bytes that are wanted last.

    It may decline a video or hold part of one. That keeps the rule optimal where sizes differ, so
    the result is a true lower bound. It needs 16 bytes of memory for each request.
    """
    sizes, next_use = array("d"), array("q")
    latest: dict[str, int] = {}
    for index, (_, _, video, size) in enumerate(requests):
        if video in latest:
            next_use[latest[video]] = index
        latest[video] = index
        sizes.append(size)
        next_use.append(_NEVER)

    held: dict[int, float] = {}  # bytes, by the request that they wait for
    furthest: list[int] = []
    used = fetched = 0.0
    for index, (size, wanted_at) in enumerate(zip(sizes, next_use, strict=True)):
        have = held.pop(index, 0.0)
        used -= have
        fetched += max(size - have, 0.0)
        if wanted_at == _NEVER:
            continue
        held[wanted_at] = max(size, have)
        used += held[wanted_at]
        heapq.heappush(furthest, -wanted_at)
        while used > capacity and held:
            last = -furthest[0]
            if held[last] > used - capacity:
                held[last] -= used - capacity
                used = capacity
            else:
                used -= held.pop(-heapq.heappop(furthest))
        if len(furthest) > 2 * len(held) + 1024:  # requests that have passed pile up at the bottom
            furthest = sorted(-waiting for waiting in held)
    return Figures(len(sizes), sum(sizes), fetched)
