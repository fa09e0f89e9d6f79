"""The transportation problem that CRCBP becomes when all videos have one size.

Each site has a price for a slot. By linear programming duality a placement is optimal when every
video holds the sites that are cheapest with prices included, no site is overfull, and a site with
a free slot has price 0. Any prices will do to begin with, so a solve starts from those of the last
one and has only the differences to repair.

Arrays here are indexed [video, site].
"""

import math
import time
from itertools import pairwise

import numpy as np

from hubcache.placement._model import Flags, Floats
from hubcache.placement._solvers.highs import Indices

# A shortest-path repair moves one replica, and takes about as long as this many auction steps.
_STEPS_PER_PATH = 8


class NoRoomError(Exception):
    """The replicas cannot all be placed."""


class TransportationSolver:
    """Gives videos their replicas at the least total cost, within each site's slots."""

    def __init__(
        self, cost: Floats, slots: Floats, replicas: int, held: Flags, price: Floats, noise: float
    ) -> None:
        """`held` and `price` are where to begin, and are updated in place.

        Each video needs at least `replicas` finite costs. Differences under `noise` are ignored.
        """
        self._cost, self._slots, self._replicas, self._noise = cost, slots, replicas, noise
        self.held, self.price = held, price
        self._load = np.zeros(len(slots))
        self._arcs: dict[int, Floats] = {}

    def solve(self, deadline: float) -> bool:
        """Say whether the optimum was reached in time. Raises NoRoomError."""
        self.price[np.isinf(self._slots)] = 0.0
        self._choose()
        idle = (self._slots - self._load)[self.price > 0]
        if idle.sum() > max(len(self._slots), len(self.held) // _STEPS_PER_PATH):
            self.price[:] = 0.0  # so much has changed that the old prices only mislead
            self._choose()
        self._auction(deadline)
        while time.monotonic() < deadline:
            spare = self._slots - self._load
            if spare.min() < 0:
                self._push(int(spare.argmin()))
            elif (overpriced := (spare > 0) & (self.price > 0)).any():
                self._pull(int(overpriced.argmax()))
            else:
                return True
        return False

    def _choose(self) -> None:
        """Give the cheapest sites to each video that does not have them."""
        priced, held = self._cost + self.price, self.held
        dearest_held = np.where(held, priced, -np.inf).max(axis=1)
        cheapest_other = np.where(held, np.inf, priced).min(axis=1)
        wrong = (dearest_held > cheapest_other + self._noise) | (held.sum(axis=1) != self._replicas)
        videos = wrong.nonzero()[0]
        if len(videos):
            cheapest = priced[videos].argpartition(self._replicas - 1, axis=1)[:, : self._replicas]
            held[videos] = False
            held[videos[:, None], cheapest] = True
        self._load = held.sum(axis=0, dtype=float)

    def _alternatives(self, site: int) -> tuple[Indices, Floats]:
        """The site's videos, and what moving each to each other site adds to the cost."""
        videos = self.held[:, site].nonzero()[0]
        cost = self._cost[videos]
        return videos, np.where(self.held[videos], np.inf, cost) - cost[:, site, None]

    def _auction(self, deadline: float) -> None:
        """Raise each overfull site's price until enough videos leave, while that is quicker."""
        credit = 0.0
        while time.monotonic() < deadline:
            excess = np.maximum(self._load - self._slots, 0.0)
            before, overfull = excess.sum(), excess.nonzero()[0]
            if before <= 2 or credit < -4 * len(self._slots):
                return
            for site in overfull.tolist():
                self._outbid(site)
            after = np.maximum(self._load - self._slots, 0.0).sum()
            credit = min(credit + (before - after) * _STEPS_PER_PATH - len(overfull), 0.0)

    def _outbid(self, site: int) -> None:
        videos, added = self._alternatives(site)
        added += self.price
        target = added.argmin(axis=1)
        limit = added[np.arange(len(videos)), target]
        excess = int(self._load[site] - self._slots[site])
        leaving = limit.argpartition(excess - 1)[:excess]
        if math.isinf(price := limit[leaving].max()):
            raise NoRoomError
        self.price[site] = max(price, self.price[site])
        self.held[videos[leaving], site] = False
        self.held[videos[leaving], target[leaving]] = True
        self._load[site] -= excess
        np.add.at(self._load, target[leaving], 1)

    def _arc_costs(self, sites: list[int]) -> Floats:
        """[i, b] is the least that moving a replica from sites[i] to b adds, prices included."""
        for site in sites:
            if site not in self._arcs:
                self._arcs[site] = self._alternatives(site)[1].min(axis=0, initial=np.inf)
        priced = np.array([self._arcs[site] for site in sites]) + self.price
        # Only rounding makes an arc negative, and that could send a search round in circles.
        arcs: Floats = np.maximum(priced - self.price[sites, None], 0.0)
        return arcs

    def _push(self, source: int) -> None:
        """Move replicas along the cheapest path from an overfull site to one with a free slot."""
        toll = np.where(self._load < self._slots, 0.0, np.inf)
        path, rise = self._shortest_path(source, toll, None)
        self.price += rise
        self._shift(path)

    def _pull(self, target: int) -> None:
        """Fill a free slot that has a price, or lower the price to 0, whichever comes first."""
        backward = self._arc_costs(list(range(len(self._slots)))).T
        path, fall = self._shortest_path(target, self.price, backward)
        np.maximum(self.price - fall, 0.0, out=self.price)
        self.price[path[-1]] = 0.0
        self._shift(path[::-1])

    def _shortest_path(
        self, start: int, toll: Floats, arcs: Floats | None
    ) -> tuple[list[int], Floats]:
        """The path with the least length plus toll at its end, and how much nearer each site is."""
        distance = np.full(len(toll), np.inf)
        previous = np.zeros(len(toll), dtype=np.intp)
        distance[start], best = 0.0, toll[start]
        frontier = np.array([start])
        while len(frontier):
            onward = self._arc_costs(frontier.tolist()) if arcs is None else arcs[frontier]
            onward += distance[frontier, None]
            reached = onward.min(axis=0)
            nearer = (reached < distance).nonzero()[0]
            distance[nearer] = reached[nearer]
            previous[nearer] = frontier[onward[:, nearer].argmin(axis=0)]
            best = (distance + toll).min()
            frontier = nearer[distance[nearer] < best]
        if math.isinf(best):
            raise NoRoomError
        path = [int((distance + toll).argmin())]
        while path[-1] != start:
            path.append(int(previous[path[-1]]))
        return path[::-1], np.maximum(best - distance, 0.0)

    def _shift(self, path: list[int]) -> None:
        """Move one replica along each arc of the path."""
        moves = []
        for source, target in pairwise(path):
            videos = (self.held[:, source] & ~self.held[:, target]).nonzero()[0]
            added = self._cost[videos, target] - self._cost[videos, source]
            moves.append((videos[added.argmin()], source, target))
        for video, source, target in moves:
            for site in (*self.held[video].nonzero()[0].tolist(), target):
                self._arcs.pop(site, None)
            self.held[video, source], self.held[video, target] = False, True
        self._load[path[0]] -= 1
        self._load[path[-1]] += 1
