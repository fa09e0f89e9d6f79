"""A port's byte counter as a rate."""

import math
from dataclasses import dataclass

_SMOOTHING_S = 1.0


@dataclass
class Load:
    """What a port receives, from successive readings of its counter."""

    mbps: float = 0.0
    """Smoothed."""
    latest_mbps: float = 0.0
    read_at: float | None = None
    total_bytes: int = 0
    """Unlike the counter, it never starts again."""
    _bytes: int = 0

    def read(self, now: float, received_bytes: int) -> None:
        if self.read_at is not None and now > self.read_at:
            elapsed_s = now - self.read_at
            self.total_bytes += (arrived := max(received_bytes - self._bytes, 0))
            self.latest_mbps = arrived * 8e-6 / elapsed_s
            step = 1 - math.exp(-elapsed_s / _SMOOTHING_S)
            self.mbps += (self.latest_mbps - self.mbps) * step
        self.read_at, self._bytes = now, received_bytes
