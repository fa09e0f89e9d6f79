"""A placement together with the price of every single change to it."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from hubcache.placement._capacity import room
from hubcache.placement._model import Flags, Floats, Problem
from hubcache.placement._solvers.highs import Indices

# Videos are priced in batches of about this many numbers, which stay in the processor's cache.
_BATCH = 60_000


@dataclass(frozen=True, eq=False)
class Margins:
    """What single changes do to some videos. Replicas are in the order of `np.nonzero(held)`."""

    cost: Floats
    """[v] is what the video costs as it is."""
    gain: Floats
    """[v, r] is saved by a new replica at r."""
    loss: Floats
    """[k] is lost by dropping replica k."""
    move: Floats
    """[k, r] is lost by moving replica k to r."""


class Objective(Protocol):
    @property
    def effort(self) -> Indices:
        """[v] is about how many rows of numbers `margins` works through for the video."""

    def margins(self, videos: Indices, held: Flags) -> Margins:
        """`held` has a row for each of `videos`, which may repeat."""


@dataclass(frozen=True, eq=False)
class Task:
    """A problem as the search takes it."""

    objective: Objective
    size: Floats
    room: Floats
    fewest: int
    """Replicas that each video must have."""
    most: int
    live: bool = False
    """Changes are real transfers."""
    fixed: Floats | None = None
    """[v, r] is added to the cost where r holds v."""
    absent: Floats | None = None
    """[v] is added to the cost where no site holds v."""

    @classmethod
    def of(cls, problem: Problem, objective: Objective, fewest: int, most: int) -> Self:
        # Savings are compared per byte, so an empty video gets a token size.
        size = np.where(problem.size > 0, problem.size, 1e-9)
        return cls(objective, size, room(problem.network.capacity), fewest, most, problem.live)

    def margins(self, videos: Indices, held: Flags) -> Margins:
        """The objective's margins with the extra costs, and infinite for what is not allowed."""
        found = self.objective.margins(videos, held)
        cost, gain, loss, move = found.cost, found.gain, found.loss, found.move
        owner, site = np.nonzero(held)
        count = np.bincount(owner, minlength=len(videos))
        if self.fixed is not None:
            fixed = self.fixed[videos]
            own = fixed[owner, site]
            cost += np.bincount(owner, own, len(videos))
            gain -= fixed
            loss -= own
            move += fixed[owner] - own[:, None]
        if self.absent is not None:
            absent = self.absent[videos]
            cost += absent * (count == 0)
            gain += (absent * (count == 0))[:, None]
            loss += (absent * (count == 1))[owner]
        barred = held | (self.size[videos, None] > self.room)
        gain[barred] = -np.inf
        gain[count >= self.most] = -np.inf
        loss[count[owner] <= self.fewest] = np.inf
        move[barred[owner]] = np.inf
        return Margins(cost, gain, loss, move)


class GainTable:
    """Change `held` through `put` and `take`, then `reprice` the videos that changed."""

    def __init__(self, task: Task, held: Flags) -> None:
        videos, sites = held.shape
        self.task = task
        self.held = np.array(held, order="C")
        self.free: Floats = task.room - task.size @ self.held
        self.cost = np.zeros(videos)
        self.gain = np.empty(held.shape)
        """[v, r] is saved by a new replica at r."""
        self.offer = np.empty(held.shape)
        """[v, r] is saved by the better of a new replica at r and moving one there."""
        self.loss = np.zeros(held.shape)
        """[v, r] is lost by dropping that replica."""
        # Each replica has a row of `_moves`. Repricing appends rows, and a full table is rebuilt.
        self._row = np.zeros(held.shape, dtype=np.int32)
        self._moves = np.empty((2 * int(self.held.sum()) + 64, sites))
        self._rows_used = 0
        self.reprice(np.arange(videos))

    def moves(self, videos: Indices, sites: Indices | int) -> Floats:
        """[k, r] is lost by moving the replica of `videos[k]` from `sites[k]` to r."""
        rows: Floats = self._moves[self._row[videos, sites]]
        return rows

    def put(self, videos: Indices, sites: Indices | int) -> None:
        self.held[videos, sites] = True
        np.subtract.at(self.free, np.broadcast_to(sites, len(videos)), self.task.size[videos])

    def take(self, videos: Indices, sites: Indices | int) -> None:
        self.held[videos, sites] = False
        np.add.at(self.free, np.broadcast_to(sites, len(videos)), self.task.size[videos])

    def reprice(self, videos: Indices) -> None:
        if not len(videos):
            return
        self._reserve(videos)
        work = np.cumsum(self.task.objective.effort[videos]) * len(self.free) // _BATCH
        if work[-1] == 0:
            self._reprice(videos)
            return
        for batch in np.split(videos, np.flatnonzero(np.diff(work)) + 1):
            self._reprice(batch)

    def _reserve(self, videos: Indices) -> None:
        wanted = np.count_nonzero(self.held[videos])
        if self._rows_used + wanted <= len(self._moves):
            return
        others = self.held.copy()
        others[videos] = False
        kept = self._moves[self._row[others]]
        self._rows_used = len(kept)
        self._row[others] = np.arange(len(kept))
        self._moves = np.empty((2 * (len(kept) + wanted) + 64, len(self.free)))
        self._moves[: len(kept)] = kept

    def _reprice(self, videos: Indices) -> None:
        held = self.held[videos]
        margins = self.task.margins(videos, held)
        owner, site = np.nonzero(held)
        first, self._rows_used = self._rows_used, self._rows_used + len(owner)
        self._moves[first : self._rows_used] = margins.move
        self._row[videos[owner], site] = np.arange(first, self._rows_used)
        self.loss[videos[owner], site] = margins.loss
        self.cost[videos] = margins.cost
        self.gain[videos] = offer = margins.gain
        if len(owner):
            starts = run_starts(owner)
            placed = owner[starts]
            offer[placed] = np.maximum(offer[placed], -np.minimum.reduceat(margins.move, starts))
        self.offer[videos] = offer


def run_starts(ordered: Indices) -> Indices:
    """Where each run of equal values begins."""
    fresh = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=fresh[1:])
    return fresh.nonzero()[0]
