"""A value that changes in steps."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Series:
    """Each value holds from its time until the next. The first also holds before its time."""

    times_s: Sequence[float]
    values: Sequence[float]
    end_s: float
    """Where the last value would give way to the first, if the series repeats."""
    speed: float = 1
    skip_s: float = 0
    repeat: bool = False

    @classmethod
    def of(cls, points: Sequence[tuple[float, float]]) -> "Series":
        """From (time, value) in ascending time. The last lasts as long as the one before it."""
        times_s, values = zip(*points, strict=True)
        last_s = times_s[-1] - times_s[-2] if len(times_s) > 1 else 1
        return cls(times_s, values, times_s[-1] + last_s)

    def at(self, run_s: float) -> float:
        """The value this long into a run."""
        own_s = self.skip_s + run_s * self.speed
        if self.repeat:
            own_s %= self.end_s
        return self.values[max(bisect_right(self.times_s, own_s) - 1, 0)]

    def map(self, convert: Callable[[float], float]) -> "Series":
        return replace(self, values=tuple(map(convert, self.values)))
