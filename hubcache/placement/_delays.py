"""What a request costs, in numbers that a solver can add and multiply."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hubcache.placement._model import Flags, Floats, Network


@dataclass(frozen=True, eq=False)
class Delays:
    """A network's delays with every infinity replaced, so that zero demand costs zero."""

    distance_ms: Floats
    """[r, s] is the path's weight, or the cost of a miss at s where r has no path to it."""
    miss_ms: Floats
    """Where a site cannot reach the core, this is dearer than any fetch that succeeds."""
    cut: Flags | None
    """[r, s] is set where r has no path to s. None where all have."""
    has_backhaul: bool
    hop_ms: float
    """The weight of a typical site's best link."""

    @classmethod
    def of(cls, network: Network) -> Self:
        distance, miss = network.distance_ms, network.miss_ms
        cut, stranded = np.isinf(distance), np.isinf(miss)
        dearest = max(distance[~cut].max(), miss[~stranded].max(initial=1.0))
        miss = np.where(stranded, 4 * dearest, miss)
        hops = np.where(distance > 0, distance, np.inf).min(axis=0)
        hops = np.sort(hops[np.isfinite(hops)])
        return cls(
            distance_ms=np.where(cut, miss, distance),
            miss_ms=miss,
            cut=cut if cut.any() else None,
            has_backhaul=bool(np.isfinite(network.backhaul_ms).any()),
            hop_ms=float(hops[len(hops) // 2]) if len(hops) else 0.0,
        )
