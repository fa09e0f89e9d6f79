"""A viewer's signal and rate by its distance from a cell, and the cell that it is on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

from hubcache.emulation.radio.tracks import Point, Track

Paper = Literal["hierarchy", "zones"]

STEP_S = 0.1
"""Handovers are decided on this grid of times, so that they do not depend on the machine's pace."""

_NEAREST_M = 1


@dataclass(frozen=True)
class Transmitter:
    """Power falls as a power of the distance, and the rate is Shannon's."""

    power_dbm: float
    bandwidth_mhz: float
    path_loss: float
    floor_dbm: float
    """Noise and mean interference."""

    def signal_dbm(self, distance_m: float) -> float:
        return self.power_dbm - 10 * self.path_loss * math.log10(max(distance_m, _NEAREST_M))

    def rate_mbps(self, distance_m: float) -> float:
        """For a viewer with the cell to itself."""
        ratio = 10 ** ((self.signal_dbm(distance_m) - self.floor_dbm) / 10)
        return self.bandwidth_mhz * math.log2(1 + ratio)


@cache
def transmitter(paper: Paper, tier: Literal["macro", "small"]) -> Transmitter:
    if paper == "zones":
        # Its Table 1 gives no path loss or noise, so those are the other paper's.
        power_dbm = 46 if tier == "macro" else 30
        return replace(transmitter("hierarchy", tier), power_dbm=power_dbm, bandwidth_mhz=10)
    # Imported late, since it loads SciPy and most scenarios place no viewer.
    from hubcache.placement._analytic.hetnet import HetNet

    table = HetNet().model_dump()
    return Transmitter(
        power_dbm=30 + 10 * math.log10(table[f"{tier}_power_w"]),
        bandwidth_mhz=table[f"{tier}_bandwidth_mhz"],
        path_loss=table[f"{tier}_path_loss"],
        floor_dbm=table["noise_dbm"] + 10 * math.log10(1 + table[f"{tier}_interference"]),
    )


class Terminal:
    """A viewer on a track. It leaves its cell for one whose signal is better by the hysteresis."""

    def __init__(
        self, track: Track, cells: Mapping[str, tuple[Point, Transmitter]], hysteresis_db: float
    ) -> None:
        self._track = track
        self._cells = cells
        self._hysteresis_db = hysteresis_db
        self._step = 0
        self.position = track.at(0)
        self.site = max(cells, key=self._signal_dbm)

    @property
    def rate_mbps(self) -> float:
        mast, radio = self._cells[self.site]
        return radio.rate_mbps(math.dist(mast, self.position))

    def advance(self, until_s: float) -> list[tuple[float, str]]:
        """Move on, and give the time and the new site of each handover on the way."""
        handovers = []
        while (at_s := round((self._step + 1) * STEP_S, 6)) <= until_s:
            self._step += 1
            if (position := self._track.at(at_s)) == self.position:
                continue
            self.position = position
            best = max(self._cells, key=self._signal_dbm)
            if self._signal_dbm(best) > self._signal_dbm(self.site) + self._hysteresis_db:
                self.site = best
                handovers.append((at_s, best))
        return handovers

    def _signal_dbm(self, site: str) -> float:
        mast, radio = self._cells[site]
        return radio.signal_dbm(math.dist(mast, self.position))
