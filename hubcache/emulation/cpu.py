"""Tells whether the processors, and not the emulated links, were the bottleneck."""

import os
import time
from collections.abc import Callable
from pathlib import Path

_INTERVAL_S = 0.5
_SATURATED = 0.92
_TOLERATED_SHARE = 0.2


def _ticks() -> tuple[int, int]:
    """The spare and the total time of the processors that this process may use."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    spare = total = 0
    for name, *fields in map(str.split, Path("/proc/stat").read_text().splitlines()):
        if name in ours:
            ticks = [int(field) for field in fields[:8]]
            _, _, _, idle, waiting, *_ = ticks
            spare += idle + waiting
            total += sum(ticks)
    return spare, total


class CpuMeter:
    """`forwarding_cpu_s` reads the switch's one forwarding thread, which can run out by itself."""

    def __init__(
        self,
        forwarding_cpu_s: Callable[[], float],
        ticks: Callable[[], tuple[int, int]] = _ticks,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock = clock
        self._forwarding_cpu_s = forwarding_cpu_s
        self._ticks = ticks
        self._last = self._read()
        self._loads: list[float] = []

    def _read(self) -> tuple[float, ...]:
        return (self._clock(), self._forwarding_cpu_s(), *self._ticks())

    def sample(self) -> None:
        if self._clock() - self._last[0] < _INTERVAL_S:
            return
        before, self._last = self._last, self._read()
        elapsed_s, forwarding_s, spare, total = (
            b - a for a, b in zip(before, self._last, strict=True)
        )
        self._loads.append(min(max(1 - spare / max(total, 1), forwarding_s / elapsed_s), 1.0))

    def summary(self) -> dict[str, float | bool]:
        count = max(len(self._loads), 1)
        saturated = sum(load >= _SATURATED for load in self._loads) / count
        return {
            "load": round(sum(self._loads) / count, 2),
            "saturated_share": round(saturated, 2),
            "bottleneck": saturated > _TOLERATED_SHARE,
        }
