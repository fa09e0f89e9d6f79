"""Which small cells form a zone, and which macro cell each one leans on."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hubcache._errors import InputError
from hubcache.placement._model import Network
from hubcache.topologies._cluster import Cluster


@dataclass(frozen=True, eq=False)
class Tiers:
    """Fixed by the cluster file, so that a fading link does not move whole caches."""

    small: Sequence[int]
    macro: Sequence[int]
    macro_of: Mapping[int, int]
    """For each small cell, the nearest macro cell of its zone, or else the nearest of all."""

    @classmethod
    def of(cls, network: Network, zones: Mapping[int, Hashable]) -> Self:
        """`zones` has the sites that are in one. Call `require_tiers` first."""
        sites = network.cluster.sites
        small = [index for index, site in enumerate(sites) if site.tier == "small"]
        macro = [index for index, site in enumerate(sites) if site.tier == "macro"]

        def nearest(cell: int) -> int:
            own = [m for m in macro if cell in zones and zones.get(m) == zones[cell]] or macro
            return own[int(network.distance_ms[own, cell].argmin())]

        return cls(small, macro, {cell: nearest(cell) for cell in small})

    def cells_of(self, macro: int) -> list[int]:
        return [cell for cell in self.small if self.macro_of[cell] == macro]


def require_tiers(cluster: Cluster, strategy: str, layout: str) -> None:
    present = {site.tier for site in cluster.sites}
    if missing := [f"`tier: {tier}`" for tier in ("small", "macro") if tier not in present]:
        raise InputError(
            f"sites: the strategy {strategy!r} needs small cells and macro cells, but no site has "
            f"{' or '.join(missing)}; `hubcache topology generate {layout}` writes an example"
        )


def named_zones(cluster: Cluster) -> dict[int, Hashable]:
    return {index: site.zone for index, site in enumerate(cluster.sites) if site.zone}


def grid_zones(cluster: Cluster, grid: int) -> dict[int, Hashable]:
    """Each site's column and row, when the rectangle around all positions is cut `grid` ways."""
    placed = {
        i: (s.position.x_m, s.position.y_m) for i, s in enumerate(cluster.sites) if s.position
    }
    if not placed:
        return {}
    points = np.array(list(placed.values()))
    extent = np.ptp(points, axis=0)
    across = (points - points.min(axis=0)) / np.where(extent > 0, extent, 1)
    squares = np.minimum((across * grid).astype(int), grid - 1)
    return dict(zip(placed, map(tuple, squares.tolist()), strict=True))


def nearest_holder(network: Network, site: int, candidates: Sequence[int]) -> int | None:
    """The candidate with the best path to `site`, or None if no path works."""
    distance = network.distance_ms[:, site]
    best = min(candidates, key=lambda holder: (distance[holder], holder), default=None)
    return best if best is not None and np.isfinite(distance[best]) else None
