"""Remembers which origins have gone silent, so that only the first viewer waits to find out."""

import math
from time import monotonic

from hubcache.topologies._settings import Origin

REMEMBER_S = 60.0


class Outages:
    """An outage ends with the origin's next reply, or when nothing has confirmed it for a while."""

    def __init__(self) -> None:
        self._silent_at: dict[str, float] = {}

    def note_silence(self, origin: Origin) -> None:
        self._silent_at[origin.url] = monotonic()

    def note_reply(self, origin: Origin) -> None:
        self._silent_at.pop(origin.url, None)

    def is_silent(self, origin: Origin) -> bool:
        return monotonic() - self._silent_at.get(origin.url, -math.inf) < REMEMBER_S
