"""The replicas that a strategy has decided on."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Literal

_NOWHERE: Set[int] = frozenset()


@dataclass(frozen=True, slots=True)
class Change:
    action: Literal["keep", "fill", "drop"]
    site: int
    unit: str


class Caches:
    """What each site is meant to hold. Whoever runs the strategy makes the real caches follow."""

    def __init__(self, sites: int) -> None:
        self._contents: list[dict[str, float]] = [{} for _ in range(sites)]
        self._holders: dict[str, set[int]] = {}
        self._used = [0.0] * sites
        self._changes: list[Change] = []

    def holders(self, unit: str) -> Set[int]:
        return self._holders.get(unit, _NOWHERE)

    def contents(self, site: int) -> Mapping[str, float]:
        """The site's units with their sizes, oldest first."""
        return self._contents[site]

    def used(self, site: int) -> float:
        return self._used[site]

    def keep(self, site: int, unit: str, size: float) -> None:
        """Store a unit that is passing through `site` anyway, at no cost in transfers."""
        if self._add(site, unit, size):
            self._changes.append(Change("keep", site, unit))

    def fill(self, site: int, unit: str, size: float) -> None:
        """Fetch a unit to `site` from the nearest replica or the origin."""
        if self._add(site, unit, size):
            self._changes.append(Change("fill", site, unit))

    def drop(self, site: int, unit: str) -> None:
        self._used[site] -= self._contents[site].pop(unit)
        holders = self._holders[unit]
        holders.remove(site)
        if not holders:
            del self._holders[unit]
        self._changes.append(Change("drop", site, unit))

    def _add(self, site: int, unit: str, size: float) -> bool:
        """Record a replica or its new size, and say whether it is new."""
        before = self._contents[site].get(unit)
        self._contents[site][unit] = size
        self._used[site] += size - (before or 0.0)
        self._holders.setdefault(unit, set()).add(site)
        return before is None

    def _take_changes(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes
