"""A first placement that breaks no rule."""

import time

import numpy as np

from hubcache.placement._capacity import knapsack
from hubcache.placement._model import Flags, Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import Ledger, Task, run_starts


def feasible_start(task: Task, start: Flags) -> Ledger | None:
    """As much of `start` as is allowed, plus the required replicas. None if no way is found."""
    ledger = Ledger(task, start)
    _trim(ledger)
    if _add_required(ledger):
        return ledger
    for spread in (True, False):
        if (packed := _pack(task, spread)) is not None:
            return Ledger(task, packed)
    return None


def fill(ledger: Ledger, least_saving: float, deadline: float) -> None:
    """Use the free room greedily, best saving per byte first, for many videos at a time."""
    size = ledger.task.size
    videos = np.arange(len(size))
    density = ledger.gain.max(axis=1) / size
    while len(videos := videos[density[videos] * size[videos] > least_saving]):
        if time.monotonic() > deadline:
            return
        # Densities only fall, so a stale one is a safe reason to leave a video for later.
        threshold = density[videos].max() / 2
        due = videos[density[videos] >= threshold]
        gain = np.where(size[due, None] <= ledger.free, ledger.gain[due], -np.inf)
        density[due] = gain.max(axis=1) / size[due]
        ready = (density[due] >= threshold) & (density[due] * size[due] > least_saving)
        _admit(ledger, due[ready], gain[ready].argmax(axis=1), density[due[ready]])


def _admit(ledger: Ledger, videos: Indices, sites: Indices, priority: Floats) -> None:
    """Each site takes its applicants in order of priority, until one does not fit."""
    order = np.lexsort((-priority, sites))
    videos, sites = videos[order], sites[order]
    size = ledger.task.size[videos]
    before = np.cumsum(size) - size
    starts = run_starts(sites)
    before -= np.repeat(before[starts], np.diff(starts, append=len(sites)))
    fits = before + size <= ledger.free[sites]
    ledger.put(videos[fits], sites[fits])
    ledger.reprice(videos[fits])


def _trim(ledger: Ledger) -> None:
    """Drop the least useful replicas of videos with too many, and of sites that are too full."""
    task = ledger.task
    while len(videos := np.flatnonzero(ledger.held.sum(axis=1) > task.most)):
        loss = np.where(ledger.held[videos], ledger.loss[videos], np.inf)
        ledger.take(videos, loss.argmin(axis=1))
        ledger.reprice(videos)
    for site in np.flatnonzero(ledger.free < 0).tolist():
        videos = np.flatnonzero(ledger.held[:, site])
        videos = videos[~knapsack(ledger.loss[videos, site], task.size[videos], task.room[site])]
        ledger.take(videos, site)
        ledger.free[site] = max(ledger.free[site], 0.0)
        ledger.reprice(videos)


def _add_required(ledger: Ledger) -> bool:
    task = ledger.task
    videos = np.arange(len(task.size))
    while len(videos := videos[ledger.held[videos].sum(axis=1) < task.fewest]):
        gain = np.where(task.size[videos, None] <= ledger.free, ledger.gain[videos], -np.inf)
        best = gain.max(axis=1)
        if np.isinf(best).any():
            return False
        # Among equally good sites the roomiest, so that unwanted videos stay out of the way.
        sites = np.where(gain == best[:, None], ledger.free, -np.inf).argmax(axis=1)
        _admit(ledger, videos, sites, np.abs(best) / task.size[videos])
    return True


def _pack(task: Task, spread: bool) -> Flags | None:
    """Ignore cost: largest video first, into the emptiest sites or else the fullest."""
    empty = Ledger(task, np.zeros((len(task.size), len(task.room)), dtype=bool))
    allowed, held, free = np.isfinite(empty.gain), empty.held, empty.free
    for video in np.lexsort((-task.size, allowed.sum(axis=1))):
        sites = np.flatnonzero(allowed[video] & (free >= task.size[video]))
        if len(sites) < task.fewest:
            return None
        sites = sites[np.argsort(-free[sites] if spread else free[sites])[: task.fewest]]
        held[video, sites] = True
        free[sites] -= task.size[video]
    return held
