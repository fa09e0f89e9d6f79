"""Capacity, and the split of misses between two tiers: equations 28 and 29 of arXiv:1707.04179."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hubcache.placement._model import Floats

_NO_MISSES = 1e-12


@dataclass(frozen=True)
class Limits:
    """The most load that each of the four parts carries, in any one unit.

    The methods take numbers or arrays. `steering` is φ, the share of misses that use the small
    cell's backhaul.
    """

    macro_radio: float
    macro_backhaul: float
    small_radio: float
    small_backhaul: float

    def by_part(
        self, small_hits: ArrayLike, macro_hits: ArrayLike, steering: ArrayLike
    ) -> dict[str, Floats]:
        """The total load at which each part is full."""
        misses = _misses(small_hits, macro_hits)
        by_small = misses * np.asarray(steering, dtype=float)
        by_macro = misses - by_small
        shares = {
            "macro_radio": np.add(macro_hits, by_macro),
            "macro_backhaul": by_macro,
            "small_radio": np.add(small_hits, by_small),
            "small_backhaul": by_small,
        }
        return {
            part: np.where(share > _NO_MISSES, getattr(self, part) / share.clip(_NO_MISSES), np.inf)
            for part, share in shares.items()
        }

    def capacity(self, small_hits: ArrayLike, macro_hits: ArrayLike, steering: ArrayLike) -> Floats:
        parts = self.by_part(small_hits, macro_hits, steering).values()
        least: Floats = np.min(np.broadcast_arrays(*parts), axis=0)
        return least

    def best_steering(self, small_hits: ArrayLike, macro_hits: ArrayLike) -> Floats:
        """The φ with the highest capacity.

        Raising φ relieves both macro parts and loads both small ones, each along a straight line.
        The best is where the fuller macro part and the fuller small part are equally full.
        """
        misses = np.maximum(_misses(small_hits, macro_hits), _NO_MISSES)
        macro = ((self.macro_radio, np.add(macro_hits, misses)), (self.macro_backhaul, misses))
        small = ((self.small_radio, np.asarray(small_hits)), (self.small_backhaul, 0 * misses))

        def crossing(limit: float, load: Floats) -> Floats:
            """The misses to steer away until a small part is as full as this macro part."""
            each = [(load * its - fixed * limit) / (limit + its or 1.0) for its, fixed in small]
            return np.asarray(np.minimum(*each))

        steering: Floats = np.clip(np.maximum(*(crossing(*part) for part in macro)) / misses, 0, 1)
        return steering


def _misses(small_hits: ArrayLike, macro_hits: ArrayLike) -> Floats:
    misses: Floats = np.maximum(1.0 - np.add(small_hits, macro_hits), 0)
    return misses
