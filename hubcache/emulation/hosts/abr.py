"""The rules that choose each segment's bitrate. They have no clock and no socket.

`Bola` is from Spiteri, Urgaonkar and Sitaraman, "BOLA: near-optimal bitrate adaptation for online
videos" (INFOCOM 2016). `Throughput`, the estimator and all constants are dash.js's, as Spiteri,
Sitaraman and Sparacio describe them in "From theory to practice" (MMSys 2018).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

HALF_LIVES_S = (3.0, 8.0)
SAFETY = 0.9
LEAST_BUFFER_SHARE = 0.5
GAMMA_P = 5.0
"""BOLA's weight of smooth playback against the utility of bitrate."""
LEAST_TARGET_SEGMENTS = 3


class _Averages:
    """A quick and a slow moving average, in which a sample counts by its duration."""

    def __init__(self) -> None:
        self._sums = dict.fromkeys(HALF_LIVES_S, 0.0)
        self._total_s = 0.0

    def add(self, value: float, duration_s: float) -> None:
        self._total_s += duration_s
        for half_life_s, old in self._sums.items():
            self._sums[half_life_s] = value + (old - value) * 0.5 ** (duration_s / half_life_s)

    def values(self) -> list[float]:
        # The division takes out the zero that each began with.
        return [total / (1 - 0.5 ** (self._total_s / h)) for h, total in self._sums.items()]


class Moment(NamedTuple):
    """Where playback stands when a segment is to be chosen."""

    level_s: float
    """The video in the buffer."""
    loaded_s: float
    """How much has been loaded since the start or the last seek."""
    remaining_s: float
    """How much is still to load."""


class Rule:
    """The choices of one view, from the ladder's lowest rung, 0, and on what it has measured."""

    def __init__(self, ladder_kbps: Sequence[float], segment_s: float, buffer_s: float) -> None:
        self._ladder_kbps = ladder_kbps
        self._segment_s = segment_s
        self._buffer_s = buffer_s
        self._rates_kbps = _Averages()
        self._latencies_s = _Averages()
        self._rate_kbps = self._latency_s = 0.0
        self._rung = 0

    def measured(self, size_bytes: int, transfer_s: float, latency_s: float) -> None:
        """A segment came in `transfer_s` from its first byte, after `latency_s` of other delay."""
        transfer_s = max(transfer_s, 0.001)
        self._rates_kbps.add(size_bytes / 125 / transfer_s, transfer_s)
        self._latencies_s.add(latency_s, self._segment_s)
        self._rate_kbps = min(self._rates_kbps.values())
        self._latency_s = max(self._latencies_s.values())

    def choose(self, moment: Moment) -> int:
        """The rung of the next segment."""
        if self._rate_kbps:
            self._rung = self._next(moment)
        return self._rung

    def _next(self, moment: Moment) -> int:
        raise NotImplementedError

    def _affordable(self, within_s: float, share: float = 1) -> int:
        """The highest rung whose segment would arrive in that time, at a share of the rate."""
        most_kbps = share * self._rate_kbps * (within_s - self._latency_s) / self._segment_s
        return max(sum(kbps <= most_kbps for kbps in self._ladder_kbps) - 1, 0)


class Throughput(Rule):
    """The most that the link sustains with a margin, and less when the buffer is low."""

    _buffer_share = 1.0

    def _next(self, moment: Moment) -> int:
        # A view may risk most of its buffer at first, or it would start too slowly.
        self._buffer_share = max(self._buffer_share * SAFETY, LEAST_BUFFER_SHARE)
        return min(
            self._affordable(self._segment_s, SAFETY),
            self._affordable(moment.level_s, self._buffer_share),
        )


class Bola(Rule):
    """BOLA-U: the buffer decides, but a step up goes at most one rung past the link's rate."""

    def _next(self, moment: Moment) -> int:
        # It aims for less buffer near either end of the video, where a full one is of no use.
        near_s = min(moment.loaded_s, moment.remaining_s) / 2
        target_s = min(self._buffer_s, max(near_s, LEAST_TARGET_SEGMENTS * self._segment_s))
        ladder = self._ladder_kbps
        worths = [math.log(kbps / ladder[0]) + GAMMA_P for kbps in ladder]
        v = (target_s - self._segment_s) / worths[-1]
        best = max(range(len(ladder)), key=lambda n: (v * worths[n] - moment.level_s) / ladder[n])
        sustained = self._affordable(self._segment_s)
        return min(best, max(self._rung, sustained + 1))


RULES: dict[str, type[Rule]] = {"throughput": Throughput, "bola": Bola}
