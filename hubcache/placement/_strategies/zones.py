"""Small cells that split their caches between their zone's favourites and their own.

The model is from "Cooperative Content Caching and Distribution in Dense Networks", KSII TIIS 2018.
A unit's likelihood is its requests with exponential decay. Refilling by that rank is the paper's
least-likely-requested replacement: the least likely unit goes, and only for a likelier one.
"""

from collections.abc import Collection, Hashable
from typing import Annotated

import numpy as np
from pydantic import Field

from hubcache._errors import InputError
from hubcache.placement._capacity import room
from hubcache.placement._model import Flags, Floats, Network, Problem, Solution
from hubcache.placement._ranking import (
    covered,
    favourites,
    in_place,
    score_with_hysteresis,
    top_units,
    weighted,
)
from hubcache.placement._strategy import Options, Strategy
from hubcache.placement._tiers import (
    Tiers,
    grid_zones,
    named_zones,
    nearest_holder,
    require_tiers,
)


class ZonesOptions(Options):
    zone_share: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The part of a small cell's cache that holds the zone's favourites."""
    grid: Annotated[int, Field(ge=1, le=1000)] = 3
    """Sites that name no zone are grouped by position, on a grid this many squares across."""


class Zones(Strategy):
    """A macro cell holds what its zone's small cells would miss. Other sites are not planned."""

    options_type = ZonesOptions

    def __init__(self, network: Network, options: ZonesOptions) -> None:
        super().__init__(network, options)
        cluster = network.cluster
        require_tiers(cluster, "zones", "zones")
        self._zone_of = grid_zones(cluster, options.grid) | named_zones(cluster)
        self._tiers = Tiers.of(network, self._zone_of)
        self._zones: dict[Hashable, list[int]] = {}
        for cell in self._tiers.small:
            if cell not in self._zone_of:
                raise InputError(
                    f"sites[{cell}]: the strategy 'zones' needs a `zone` or a `position` "
                    f"for the small cell {cluster.sites[cell].name!r}"
                )
            self._zones.setdefault(self._zone_of[cell], []).append(cell)

    def place(self, problem: Problem) -> Solution:
        placement = np.zeros(problem.demand.shape, dtype=bool)
        in_zone = np.zeros_like(placement)
        for_zone = 0
        for zone, cells in self._zones.items():
            members = [site for site, its in self._zone_of.items() if its == zone]
            zone_demand = problem.demand[members].sum(axis=0)
            held = in_place(problem)[cells]
            # One ranking for the whole zone, in which only what most cells have counts as held.
            zone_score = score_with_hysteresis(
                zone_demand, 2 * held.sum(axis=0) > len(cells), problem.live
            )
            for cell in cells:
                shared, placement[cell] = self._split(problem, cell, zone_score)
                for_zone += int(shared.sum())
            in_zone[members] = placement[cells].any(axis=0)

        at_macro = np.zeros_like(placement)
        for macro in self._tiers.macro:
            served = [macro, *self._tiers.cells_of(macro)]
            missed = (problem.demand[served] * ~in_zone[served]).sum(axis=0)
            at_macro[served] = placement[macro] = top_units(problem, macro, missed)

        small_cells = len(self._tiers.small)
        for_cell = int(placement[self._tiers.small].sum()) - for_zone
        details = {
            "zones": len(self._zones),
            "zone_units": round(for_zone / small_cells, 2),
            "cell_units": round(for_cell / small_cells, 2),
            **_hit_rates(problem, cell=placement, zone=in_zone, macro=at_macro),
        }
        return Solution(covered(problem, placement), details=details)

    def source(self, site: int, holders: Collection[int]) -> int | None:
        zone = self._zones.get(self._zone_of.get(site), ())
        for step in (zone, [self._tiers.macro_of.get(site)]):
            found = nearest_holder(self.network, site, [h for h in holders if h in step])
            if found is not None:
                return found
        return None

    def _split(self, problem: Problem, cell: int, zone_score: Floats) -> tuple[Flags, Flags]:
        """A small cell's units for its zone, and all of its units."""
        size, space = problem.size, room(problem.network.capacity)[cell]
        share = self.options.zone_share
        shared = favourites(zone_score, size, space * share if share else 0)
        held = shared.copy()
        own_score = score_with_hysteresis(
            problem.demand[cell], in_place(problem)[cell], problem.live
        )
        # Room that the cell's own users leave goes back to the zone.
        for score in (own_score, zone_score) if share < 1 else ():
            held |= favourites(np.where(held, 0, score), size, space - size[held].sum())
        return shared, held


def _hit_rates(problem: Problem, **steps: Flags) -> dict[str, float]:
    """The share of the requested bytes that each step of the lookup serves."""
    total = weighted(problem.demand, problem.size).sum() or 1
    found = np.zeros(problem.demand.shape, dtype=bool)
    rates = {}
    for name, held in steps.items():
        served = np.einsum("sv,sv,v", problem.demand, held & ~found, problem.size)
        rates[f"{name}_hit_rate"] = round(float(served / total), 4)
        found |= held
    return rates


STRATEGY = Zones
