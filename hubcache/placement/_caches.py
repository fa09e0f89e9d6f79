"""The replicas that a strategy has decided on."""

from collections import OrderedDict
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Action = Literal["keep", "fill", "drop"]
Step = tuple[Action, int, str, float]
"""A change as it is logged, with the unit's size. A plain tuple is far quicker to make."""


@dataclass(frozen=True, slots=True)
class Change:
    action: Action
    site: int
    unit: str


@lru_cache(maxsize=16_384)
def sites_in(mask: int) -> frozenset[int]:
    """The sites whose bits are set. A mask is cheap to store, compare and use as a key."""
    return frozenset(site for site in range(mask.bit_length()) if mask >> site & 1)


class Caches:
    """What each site is meant to hold. Whoever runs the strategy makes the real caches follow."""

    def __init__(self, sites: int) -> None:
        # Replay and the built-in strategies read these on every request, so they are never rebound.
        self._contents: list[OrderedDict[str, float]] = [OrderedDict() for _ in range(sites)]
        self._masks: dict[str, int] = {}
        self._used = [0.0] * sites
        self._changes: list[Step] = []

    def holders(self, unit: str) -> Set[int]:
        return sites_in(self._masks.get(unit, 0))

    def contents(self, site: int) -> Mapping[str, float]:
        """The site's units with their sizes, oldest first."""
        return self._contents[site]

    def used(self, site: int) -> float:
        return self._used[site]

    def keep(self, site: int, unit: str, size: float) -> None:
        """Store a unit that is passing through `site` anyway, at no cost in transfers."""
        self._add("keep", site, unit, size)

    def fill(self, site: int, unit: str, size: float) -> None:
        """Fetch a unit to `site` from the nearest replica or the origin."""
        self._add("fill", site, unit, size)

    def drop(self, site: int, unit: str) -> None:
        contents = self._contents[site]
        size = contents.pop(unit)
        self._used[site] = self._used[site] - size if contents else 0.0
        if others := self._masks[unit] ^ 1 << site:
            self._masks[unit] = others
        else:
            del self._masks[unit]
        self._changes.append(("drop", site, unit, size))

    def _add(self, action: Action, site: int, unit: str, size: float) -> None:
        """Record a replica, or the new size of one."""
        contents = self._contents[site]
        if unit in contents:
            self._used[site] -= contents[unit]
        else:
            self._masks[unit] = self._masks.get(unit, 0) | 1 << site
            self._changes.append((action, site, unit, size))
        contents[unit] = size
        self._used[site] += size

    def _units(self, site: int) -> list[str]:
        """The site's units in the order of their arrival, which is the quicker one to walk."""
        return list(dict.keys(self._contents[site]))

    def _take_changes(self) -> list[Change]:
        changes = [Change(action, site, unit) for action, site, unit, _ in self._changes]
        self._changes.clear()
        return changes
