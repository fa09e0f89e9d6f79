"""Finds the largest packet that one direction of a link carries."""

import math

from hubcache.topologies._cluster import ETHERNET_MTU

_SIZES = (ETHERNET_MTU, 1492, 1476, 1450, 1420, 1400, 1350, 1300, 1280, 1200, 1000, 576)
_CHECK_INTERVAL_S = 4.0
_RETRY_S = 0.5
_ROUNDS = 5
"""A size is given up after so many losses in a row, which random loss all but never brings."""


class MtuSearch:
    """Checks that packets of `mtu` still cross, and whether larger ones do again."""

    def __init__(self, ceiling: int) -> None:
        self.mtu = self.ceiling = ceiling
        self._sent_at = -math.inf
        self._unanswered = 0
        self._largest = 0

    def due(self, now: float, busy: bool) -> list[int]:
        """The sizes to send now. A full queue drops large packets first, so it proves nothing."""
        if now - self._sent_at < (_RETRY_S if self._unanswered else _CHECK_INTERVAL_S):
            return []
        self._sent_at = now
        if busy:
            self._unanswered = max(self._unanswered - 1, 0)
            return []
        if self._unanswered >= _ROUNDS:
            self.mtu = self._largest or self.mtu
            self._unanswered = self._largest = 0
            return []
        self._unanswered += 1
        sizes = sorted({self.ceiling, *(s for s in _SIZES if s < self.ceiling)}, reverse=True)
        # One loss is most often chance, so smaller sizes are tried only after the second.
        least = self._largest + 1 if self._unanswered > 2 else self.mtu
        return [size for size in sizes if size >= least]

    def arrived(self, size: int) -> None:
        self._largest = max(self._largest, size)
        if size >= self.mtu:
            self.mtu, self._unanswered, self._largest = size, 0, 0
