"""The two costs that the search minimises."""

import numpy as np

from hubcache.placement._model import Flags, Floats
from hubcache.placement._solvers.highs import Indices
from hubcache.placement._solvers.search.gain_table import Margins, run_starts


class ReplicaCost:
    """CRCBP's J: each replica has its own cost, and each one short of `replicas` has another."""

    def __init__(self, cost: Floats, shortfall: Floats, replicas: int) -> None:
        self._cost, self._shortfall, self._replicas = cost, shortfall, replicas
        self.effort = np.full(len(cost), min(replicas, cost.shape[1]))

    def margins(self, videos: Indices, held: Flags) -> Margins:
        shortfall = self._shortfall[videos]
        gain = shortfall[:, None] - self._cost[videos]
        owner, site = np.nonzero(held)
        loss = gain[owner, site]
        cost = shortfall * self._replicas - np.bincount(owner, loss, len(videos))
        return Margins(cost, gain, loss, loss[:, None] - gain[owner])


class TotalDelay:
    """What users feel: each pays for its nearest replica, or for a miss if that is less.

    Moves are priced from each user's nearest and second nearest replica, as in the fast
    interchange for the p-median problem. The work follows the (site, video) pairs with demand.
    """

    def __init__(self, distance_ms: Floats, miss_ms: Floats, demand: Floats) -> None:
        """`distance_ms` is [holder, site] and `demand` is [site, video]. All are finite."""
        self._to_site = np.ascontiguousarray(np.minimum(distance_ms, miss_ms).T)
        self._miss_ms = miss_ms
        video, self._site = np.nonzero((demand > 0).T)
        self._weight = demand[self._site, video]
        self._pairs = np.bincount(video, minlength=demand.shape[1])
        self._first = np.cumsum(self._pairs) - self._pairs
        self.effort = self._pairs + 1

    def margins(self, videos: Indices, held: Flags) -> Margins:
        owner, holder = np.nonzero(held)
        cost, gain = np.zeros(len(videos)), np.zeros(held.shape)
        counts = self._pairs[videos]
        video = np.repeat(np.arange(len(videos)), counts)
        if not len(video):
            return Margins(cost, gain, np.zeros(len(owner)), gain[owner])
        starts = np.cumsum(counts) - counts
        each = np.arange(len(video))
        pairs = each + (self._first[videos] - starts)[video]
        site, weight = self._site[pairs], self._weight[pairs]

        distance = self._to_site[site]
        reach = np.where(held[video], distance, np.inf)
        nearest = reach.argmin(axis=1)
        first = np.minimum(reach[each, nearest], self._miss_ms[site])
        reach[each, nearest] = np.inf
        second = np.minimum(reach[each, reach.argmin(axis=1)], self._miss_ms[site])

        # From here on, distances are weighted and relative to what each user pays now.
        distance -= first[:, None]
        distance *= weight[:, None]
        fallback = (second - first) * weight
        wanted = counts > 0
        cost[wanted] = np.add.reduceat(first * weight, starts[wanted])
        gain[wanted] = -np.add.reduceat(np.minimum(distance, 0.0, out=reach), starts[wanted])

        loss, move = np.zeros(len(owner)), -gain[owner]
        reliant = fallback.nonzero()[0]
        if len(reliant):
            sites = held.shape[1]
            replica = np.searchsorted(owner * sites + holder, (video * sites + nearest)[reliant])
            order = np.argsort(replica, kind="stable")
            reliant, replica = reliant[order], replica[order]
            detour = np.minimum(np.maximum(distance[reliant], 0.0), fallback[reliant, None])
            starts = run_starts(replica)
            loss[replica[starts]] = np.add.reduceat(fallback[reliant], starts)
            move[replica[starts]] += np.add.reduceat(detour, starts)
        return Margins(cost, gain, loss, move)
