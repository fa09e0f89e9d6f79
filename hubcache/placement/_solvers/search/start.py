"""A first placement that breaks no rule."""

import time

import numpy as np

from hubcache.placement._capacity import knapsack
from hubcache.placement._model import Flags, Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import GainTable, Task, run_starts


def feasible_start(task: Task, start: Flags) -> GainTable | None:
    """As much of `start` as is allowed, plus the required replicas. None if no way is found."""
    gains = GainTable(task, start)
    _trim(gains)
    if _add_required(gains):
        return gains
    for spread in (True, False):
        if (packed := _pack(task, spread)) is not None:
            return GainTable(task, packed)
    return None


def fill(gains: GainTable, least_saving: float, deadline: float) -> None:
    """Use the free room greedily, best saving per byte first, for many videos at a time."""
    size = gains.task.size
    videos = np.arange(len(size))
    density = gains.gain.max(axis=1) / size
    while len(videos := videos[density[videos] * size[videos] > least_saving]):
        if time.monotonic() > deadline:
            return
        # Densities only fall, so a stale one is a safe reason to leave a video for later.
        threshold = density[videos].max() / 2
        due = videos[density[videos] >= threshold]
        gain = np.where(size[due, None] <= gains.free, gains.gain[due], -np.inf)
        density[due] = gain.max(axis=1) / size[due]
        ready = (density[due] >= threshold) & (density[due] * size[due] > least_saving)
        _admit(gains, due[ready], gain[ready].argmax(axis=1), density[due[ready]])


def _admit(gains: GainTable, videos: Indices, sites: Indices, priority: Floats) -> None:
    """Each site takes its applicants in order of priority, until one does not fit."""
    order = np.lexsort((-priority, sites))
    videos, sites = videos[order], sites[order]
    size = gains.task.size[videos]
    before = np.cumsum(size) - size
    starts = run_starts(sites)
    before -= np.repeat(before[starts], np.diff(starts, append=len(sites)))
    fits = before + size <= gains.free[sites]
    gains.put(videos[fits], sites[fits])
    gains.reprice(videos[fits])


def _trim(gains: GainTable) -> None:
    """Drop the least useful replicas of videos with too many, and of sites that are too full."""
    task = gains.task
    while len(videos := np.flatnonzero(gains.held.sum(axis=1) > task.most)):
        loss = np.where(gains.held[videos], gains.loss[videos], np.inf)
        gains.take(videos, loss.argmin(axis=1))
        gains.reprice(videos)
    for site in np.flatnonzero(gains.free < 0).tolist():
        videos = np.flatnonzero(gains.held[:, site])
        videos = videos[~knapsack(gains.loss[videos, site], task.size[videos], task.room[site])]
        gains.take(videos, site)
        gains.free[site] = max(gains.free[site], 0.0)
        gains.reprice(videos)


def _add_required(gains: GainTable) -> bool:
    task = gains.task
    videos = np.arange(len(task.size))
    while len(videos := videos[gains.held[videos].sum(axis=1) < task.fewest]):
        gain = np.where(task.size[videos, None] <= gains.free, gains.gain[videos], -np.inf)
        best = gain.max(axis=1)
        if np.isinf(best).any():
            return False
        # Among equally good sites the roomiest, so that unwanted videos stay out of the way.
        sites = np.where(gain == best[:, None], gains.free, -np.inf).argmax(axis=1)
        _admit(gains, videos, sites, np.abs(best) / task.size[videos])
    return True


def _pack(task: Task, spread: bool) -> Flags | None:
    """Ignore cost: largest video first, into the emptiest sites or else the fullest."""
    empty = GainTable(task, np.zeros((len(task.size), len(task.room)), dtype=bool))
    allowed, held, free = np.isfinite(empty.gain), empty.held, empty.free
    for video in np.lexsort((-task.size, allowed.sum(axis=1))):
        sites = np.flatnonzero(allowed[video] & (free >= task.size[video]))
        if len(sites) < task.fewest:
            return None
        sites = sites[np.argsort(-free[sites] if spread else free[sites])[: task.fewest]]
        held[video, sites] = True
        free[sites] -= task.size[video]
    return held
