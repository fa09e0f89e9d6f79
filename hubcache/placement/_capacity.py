"""What fits in a cache."""

import numpy as np

from hubcache.placement._model import Flags, Floats


def room(capacity: Floats) -> Floats:
    """Capacities with an allowance for rounding, so that 3 × 0.1 fits in 0.3. Never a byte."""
    allowed: Floats = capacity + np.minimum(capacity * 1e-12, 0.25)
    return allowed


def knapsack(value: Floats, size: Floats, space: float) -> Flags:
    """Take items by value per unit of size, the earlier of equals first, while they fit."""
    taken = np.zeros(len(value), dtype=bool)
    waiting = np.argsort(-value / size, kind="stable")
    while len(waiting := waiting[size[waiting] <= space]):
        filled = np.cumsum(size[waiting])
        count = np.searchsorted(filled, space, side="right")
        taken[waiting[:count]] = True
        space -= filled[count - 1]
        waiting = waiting[count:]
    return taken


def slots(capacity: Floats, size: Floats) -> Floats | None:
    """How many videos each site holds where all have one size, and otherwise None."""
    if not len(size) or not 0 < size.min() == size.max():
        return None
    count: Floats = np.floor(room(capacity) / size[0])
    return count
