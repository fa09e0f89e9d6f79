"""The step that chooses one site's contents anew, with the other sites as they are."""

import time

import numpy as np

from hubcache.placement._capacity import knapsack
from hubcache.placement._model import Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import GainTable

DROPPED = -1


def exits(gains: GainTable, videos: Indices, sites: Indices | int) -> tuple[Floats, Indices]:
    """The cheapest way out for each replica: what it loses, and a site with room or DROPPED."""
    fits = gains.task.size[videos, None] <= gains.free
    moves = np.where(fits, gains.moves(videos, sites), np.inf)
    target = moves.argmin(axis=1)
    moved, dropped = moves[np.arange(len(videos)), target], gains.loss[videos, sites]
    return np.minimum(moved, dropped), np.where(moved < dropped, target, DROPPED)


def restock(gains: GainTable, least_saving: float, deadline: float) -> None:
    """Restock each site where an outsider fits, or is worth more per byte than a resident."""
    size = gains.task.size
    wanted = np.flatnonzero(gains.offer.max(axis=1) > least_saving)
    if not len(wanted):
        return
    offer = gains.offer[wanted]
    videos, sites = np.nonzero(gains.held)
    weakest = np.full(len(gains.free), np.inf)
    np.minimum.at(weakest, sites, exits(gains, videos, sites)[0] / size[videos])
    price = np.where(size[wanted, None] <= gains.free, 0.0, size[wanted, None] * weakest)
    surplus = (offer - np.maximum(price, 0.0)).max(axis=0)
    for site in np.argsort(-surplus)[: np.count_nonzero(surplus > least_saving)].tolist():
        if time.monotonic() > deadline:
            return
        _restock_site(gains, site, least_saving)


def _restock_site(gains: GainTable, site: int, least_saving: float) -> None:
    size = gains.task.size
    outsiders = np.flatnonzero(gains.offer[:, site] > least_saving)
    if not len(outsiders):
        return
    offer = gains.offer[outsiders, site]
    if size[outsiders].sum() > gains.free[site]:
        residents = np.flatnonzero(gains.held[:, site])
        worth, target = exits(gains, residents, site)
        sizes = size[np.concatenate([residents, outsiders])]
        while True:
            chosen = knapsack(np.concatenate([worth, offer]), sizes, gains.task.room[site])
            leaving, entering = ~chosen[: len(residents)], chosen[len(residents) :]
            crowded = _crowded(gains, residents, np.where(leaving, target, DROPPED))
            if not len(crowded):
                break
            worth[crowded], target[crowded] = gains.loss[residents[crowded], site], DROPPED
        if offer[entering].sum() - worth[leaving].sum() <= least_saving:
            return
        outsiders, evicted, target = outsiders[entering], residents[leaving], target[leaving]
        gains.take(evicted, site)
        gains.put(evicted[target != DROPPED], target[target != DROPPED])
    else:
        evicted = outsiders[:0]
    _bring(gains, outsiders, site)
    gains.reprice(np.concatenate([outsiders, evicted]))


def _crowded(gains: GainTable, videos: Indices, target: Indices) -> Indices:
    """Which of the videos find that those before them have filled their target."""
    free = gains.free.tolist()
    crowded = []
    for index in np.flatnonzero(target != DROPPED).tolist():
        size = gains.task.size[videos[index]]
        if size <= free[target[index]]:
            free[target[index]] -= size
        else:
            crowded.append(index)
    return np.array(crowded, dtype=np.intp)


def _bring(gains: GainTable, videos: Indices, site: int) -> None:
    """Give `site` each video: a new replica, or a moved one where that saves more."""
    moved = videos[gains.offer[videos, site] > gains.gain[videos, site]]
    if len(moved):
        owner, source = np.nonzero(gains.held[moved])
        cost = np.full((len(moved), len(gains.free)), np.inf)
        cost[owner, source] = gains.moves(moved[owner], source)[:, site]
        gains.take(moved, cost.argmin(axis=1))
    gains.put(videos, site)
