"""The fewest backhaul bytes that any strategy could need: Belady's rule on the pooled storage."""

import heapq
from array import array
from collections.abc import Iterable

from hubcache.evaluation.replay.engine import Figures
from hubcache.evaluation.traces.rows import Request

_NEVER = -1


def belady(requests: Iterable[Request], capacity: float) -> Figures:
    """One cache that knows the future, and gives up the bytes that are wanted last.

    It may decline a video or hold part of one. That keeps the rule optimal where sizes differ, so
    the result is a true lower bound. A video whose size varies counts at its smallest, since any
    cached copy serves a request. It needs 16 bytes of memory for each request.
    """
    sizes, next_use = array("d"), array("q")
    latest: dict[str, int] = {}
    requested = 0.0
    for index, (_, _, video, size) in enumerate(requests):
        requested += size
        if video in latest:
            next_use[latest[video]] = index
            size = min(size, sizes[latest[video]])
        latest[video] = index
        sizes.append(size)
        next_use.append(_NEVER)
    for index in reversed(range(len(sizes))):
        if next_use[index] != _NEVER:
            sizes[index] = sizes[next_use[index]]

    held: dict[int, float] = {}  # bytes, by the request that they wait for
    furthest: list[int] = []
    used = fetched = 0.0
    for index, (size, wanted_at) in enumerate(zip(sizes, next_use, strict=True)):
        have = held.pop(index, 0.0)
        used -= have
        fetched += size - have
        if wanted_at == _NEVER:
            continue
        held[wanted_at] = size
        used += size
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
    return Figures(len(sizes), requested, fetched)
