"""The step that chooses one site's contents anew, with the other sites as they are."""

import time

import numpy as np

from hubcache.placement._capacity import knapsack
from hubcache.placement._model import Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import Ledger

DROPPED = -1


def exits(ledger: Ledger, videos: Indices, sites: Indices | int) -> tuple[Floats, Indices]:
    """The cheapest way out for each replica: what it loses, and a site with room or DROPPED."""
    fits = ledger.task.size[videos, None] <= ledger.free
    moves = np.where(fits, ledger.moves(videos, sites), np.inf)
    target = moves.argmin(axis=1)
    moved, dropped = moves[np.arange(len(videos)), target], ledger.loss[videos, sites]
    return np.minimum(moved, dropped), np.where(moved < dropped, target, DROPPED)


def restock(ledger: Ledger, least_saving: float, deadline: float) -> None:
    """Restock each site where an outsider fits, or is worth more per byte than a resident."""
    size = ledger.task.size
    wanted = np.flatnonzero(ledger.offer.max(axis=1) > least_saving)
    if not len(wanted):
        return
    offer = ledger.offer[wanted]
    videos, sites = np.nonzero(ledger.held)
    weakest = np.full(len(ledger.free), np.inf)
    np.minimum.at(weakest, sites, exits(ledger, videos, sites)[0] / size[videos])
    price = np.where(size[wanted, None] <= ledger.free, 0.0, size[wanted, None] * weakest)
    surplus = (offer - np.maximum(price, 0.0)).max(axis=0)
    for site in np.argsort(-surplus)[: np.count_nonzero(surplus > least_saving)].tolist():
        if time.monotonic() > deadline:
            return
        _restock_site(ledger, site, least_saving)


def _restock_site(ledger: Ledger, site: int, least_saving: float) -> None:
    size = ledger.task.size
    outsiders = np.flatnonzero(ledger.offer[:, site] > least_saving)
    if not len(outsiders):
        return
    offer = ledger.offer[outsiders, site]
    if size[outsiders].sum() > ledger.free[site]:
        residents = np.flatnonzero(ledger.held[:, site])
        worth, target = exits(ledger, residents, site)
        sizes = size[np.concatenate([residents, outsiders])]
        while True:
            chosen = knapsack(np.concatenate([worth, offer]), sizes, ledger.task.room[site])
            leaving, entering = ~chosen[: len(residents)], chosen[len(residents) :]
            crowded = _crowded(ledger, residents, np.where(leaving, target, DROPPED))
            if not len(crowded):
                break
            worth[crowded], target[crowded] = ledger.loss[residents[crowded], site], DROPPED
        if offer[entering].sum() - worth[leaving].sum() <= least_saving:
            return
        outsiders, evicted, target = outsiders[entering], residents[leaving], target[leaving]
        ledger.take(evicted, site)
        ledger.put(evicted[target != DROPPED], target[target != DROPPED])
    else:
        evicted = outsiders[:0]
    _bring(ledger, outsiders, site)
    ledger.reprice(np.concatenate([outsiders, evicted]))


def _crowded(ledger: Ledger, videos: Indices, target: Indices) -> Indices:
    """Which of the videos find that those before them have filled their target."""
    free = ledger.free.tolist()
    crowded = []
    for index in np.flatnonzero(target != DROPPED).tolist():
        size = ledger.task.size[videos[index]]
        if size <= free[target[index]]:
            free[target[index]] -= size
        else:
            crowded.append(index)
    return np.array(crowded, dtype=np.intp)


def _bring(ledger: Ledger, videos: Indices, site: int) -> None:
    """Give `site` each video: a new replica, or a moved one where that saves more."""
    moved = videos[ledger.offer[videos, site] > ledger.gain[videos, site]]
    if len(moved):
        owner, source = np.nonzero(ledger.held[moved])
        cost = np.full((len(moved), len(ledger.free)), np.inf)
        cost[owner, source] = ledger.moves(moved[owner], source)[:, site]
        ledger.take(moved, cost.argmin(axis=1))
    ledger.put(videos, site)
