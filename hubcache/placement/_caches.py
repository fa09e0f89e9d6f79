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
    """One step that a real cache must take to follow the plan."""

    action: Action
    site: int
    unit: str


@lru_cache(maxsize=16_384)
def sites_in(mask: int) -> frozenset[int]:
    """The sites whose bits are set. A mask is cheap to store, compare and use as a key."""
    return frozenset(site for site in range(mask.bit_length()) if mask >> site & 1)


@dataclass(frozen=True, slots=True)
class CacheState:
    """The tables behind `Caches`, for code that reads them on every request.

    They are updated in place and never rebound. Change them only through `Caches`, except that a
    site's `contents` may be reordered.
    """

    masks: dict[str, int]
    """Each cached unit's holders, as bits: `mask >> site & 1`."""
    contents: list[OrderedDict[str, float]]
    """Each site's units with their sizes, oldest first."""
    used: list[float]
    changes: list[Step]
    """What has been done since whoever runs the strategy last emptied this."""

    def units(self, site: int) -> list[str]:
        """The site's units in the order of their arrival, which is the quicker one to walk."""
        return list(dict.keys(self.contents[site]))


class Caches:
    """What each site is meant to hold. Whoever runs the strategy makes the real caches follow."""

    def __init__(self, sites: int) -> None:
        self.state = CacheState({}, [OrderedDict() for _ in range(sites)], [0.0] * sites, [])

    def holders(self, unit: str) -> Set[int]:
        return sites_in(self.state.masks.get(unit, 0))

    def contents(self, site: int) -> Mapping[str, float]:
        """The site's units with their sizes, oldest first."""
        return self.state.contents[site]

    def used(self, site: int) -> float:
        return self.state.used[site]

    def keep(self, site: int, unit: str, size: float) -> None:
        """Store a unit that is passing through `site` anyway, at no cost in transfers."""
        state = self.state
        contents = state.contents[site]
        if unit in contents:  # only its size is new
            state.used[site] -= contents[unit]
        else:
            state.masks[unit] = state.masks.get(unit, 0) | 1 << site
            state.changes.append(("keep", site, unit, size))
        contents[unit] = size
        state.used[site] += size

    def fill(self, site: int, unit: str, size: float) -> None:
        """Fetch a unit to `site` from the nearest replica or the origin."""
        new = unit not in self.state.contents[site]
        self.keep(site, unit, size)
        if new:
            self.state.changes[-1] = ("fill", site, unit, size)

    def drop(self, site: int, unit: str) -> None:
        state = self.state
        contents = state.contents[site]
        size = contents.pop(unit)
        state.used[site] = state.used[site] - size if contents else 0.0
        if others := state.masks[unit] ^ 1 << site:
            state.masks[unit] = others
        else:
            del state.masks[unit]
        state.changes.append(("drop", site, unit, size))
