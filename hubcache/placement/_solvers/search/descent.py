"""The search itself: repeat the steps until they stop paying."""

import time
import zlib

import numpy as np

from hubcache.placement._model import Flags
from hubcache.placement._solvers.search.chains import shift_chains
from hubcache.placement._solvers.search.gain_table import GainTable, Task
from hubcache.placement._solvers.search.regroup import regroup
from hubcache.placement._solvers.search.restock import restock
from hubcache.placement._solvers.search.start import feasible_start, fill

# A saving under this share of the whole cost is rounding, and is no reason to move anything.
_NOISE = 1e-12
# The search ends after a round that saves less than this share.
_STALLED = 1e-4
# The random steps find a little more on every solve. In a running cluster that is endless churn,
# so there a rearrangement has to save this share of the total cost per replica.
_WORTH_REARRANGING = 0.2
# Once a solve has saved this share, much is moving anyway and it may as well go to the best place.
_UPHEAVAL = 0.05


def improve(
    task: Task, start: Flags, deadline: float, interacting: bool = True
) -> GainTable | None:
    """A good placement near `start`, or None if no way to fit the required replicas is found.

    `start` may break the rules. The result never does, however soon the deadline is, and depends
    on nothing but the arguments unless the deadline cuts it short. `interacting` says whether a
    replica's worth depends on where the video's others are.
    """
    gains = feasible_start(task, start)
    if gains is None:
        return None
    at_first, scale = gains.cost.sum(), float(np.abs(gains.cost).sum())
    least_saving = _NOISE * scale
    per_replica = scale / max(int(gains.held.sum()), len(gains.cost), 1)
    fill(gains, least_saving, deadline)
    # Seeded by the problem, so that one solve repeats exactly and the next tries other things.
    random = np.random.default_rng(zlib.crc32(gains.cost.tobytes()))

    def stalled(before: float) -> bool:
        return bool(before - gains.cost.sum() <= _STALLED * abs(before))

    while time.monotonic() < deadline:
        before = gains.cost.sum()
        restock(gains, least_saving, deadline)
        settled = task.live and at_first - gains.cost.sum() < _UPHEAVAL * scale
        least_gain = _WORTH_REARRANGING * per_replica if settled else least_saving
        shift_chains(gains, least_gain, deadline, random)
        if interacting and stalled(before):
            regroup(gains, least_gain, random)
        if stalled(before):
            break
    return gains
