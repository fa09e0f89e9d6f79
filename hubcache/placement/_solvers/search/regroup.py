"""The step that rearranges all the replicas of one video, which single moves cannot do."""

import numpy as np

from hubcache.placement._model import Flags, Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import GainTable, Task

# One step's trials work through about this many numbers at a time.
_WORK = 15_000
_TRIALS_PER_VIDEO = 4
_MOVES = 3


def regroup(gains: GainTable, least_saving: float, random: np.random.Generator) -> None:
    """Throw a replica of some videos to a random site, let each settle, and keep what is better."""
    task = gains.task
    videos = np.flatnonzero((gains.held.sum(axis=1) > 1) & (task.objective.effort > 2))
    videos = random.permutation(np.repeat(videos, _TRIALS_PER_VIDEO))
    effort = task.objective.effort[videos]
    videos = videos[(np.cumsum(effort) - effort) * len(gains.free) < _WORK]
    held = gains.held[videos]
    open_sites = held | (task.size[videos, None] <= gains.free)
    movable = (open_sites & ~held).any(axis=1)
    videos, held, open_sites = videos[movable], held[movable], open_sites[movable]
    if not len(videos):
        return

    trial, luck = np.arange(len(videos)), 1 + random.random(held.shape)
    source, target = (luck * held).argmax(axis=1), (luck * (open_sites & ~held)).argmax(axis=1)
    held[trial, source], held[trial, target] = False, True
    # The thrown replica stays put for the first move, which would otherwise just undo the throw.
    _move_one(task, videos, held, open_sites, pinned=target)
    for _ in range(_MOVES - 1):
        cost = _move_one(task, videos, held, open_sites)

    saving = gains.cost[videos] - cost
    changed: list[int] = []
    for index in np.argsort(-saving)[: np.count_nonzero(saving > least_saving)]:
        video, before = videos[index], gains.held[videos[index]]
        leaving = np.flatnonzero(before & ~held[index])
        entering = np.flatnonzero(held[index] & ~before)
        if video not in changed and (gains.free[entering] >= task.size[video]).all():
            gains.take(np.full(len(leaving), video), leaving)
            gains.put(np.full(len(entering), video), entering)
            changed.append(video)
    gains.reprice(np.array(changed, dtype=np.intp))


def _move_one(
    task: Task, videos: Indices, held: Flags, open_sites: Flags, pinned: Indices | None = None
) -> Floats:
    """Make each trial's best move, where it has one that saves, and return the trials' costs."""
    margins = task.margins(videos, held)
    trial, site = np.nonzero(held)
    move = np.where(open_sites[trial], margins.move, np.inf)
    if pinned is not None:
        move[site == pinned[trial]] = np.inf
    target, loss = move.argmin(axis=1), move.min(axis=1)
    best = np.lexsort((loss, trial))[np.searchsorted(trial, np.arange(len(videos)))]
    best = best[loss[best] < 0]
    held[trial[best], site[best]], held[trial[best], target[best]] = False, True
    margins.cost[trial[best]] += loss[best]
    return margins.cost
