"""Says when a fill may start, so that fills use what viewers leave of each link that they cross.

A replica whose fill is held back is pinned all the same, and keeps what players ask for.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from hubcache.controller.content.lifecycle import Replica
from hubcache.placement._links import Ends, LinkLoad
from hubcache.placement._strategy import Strategy

_QUIET = 0.7
"""Up to this utilisation, a link has time for fills."""
_AT_ONCE, _PRESSING_AT_ONCE = 2, 4
"""On one link. Loads are smoothed, so they would show a burst only after it."""
_PATIENCE_S, _PRESSING_PATIENCE_S = 30.0, 2.0
_OVERDUE_SHARE = 0.05
"""Of a link that is never quiet. The fills may be just what would relieve it."""
_ROUND_S = 0.25
_TRIED_A_SITE = 8

_Channel = Ends | str
"""A link, or the radio that it shares with others."""


class Pacing:
    """Holds the fills that would take time from viewers, and lets them go a few at a time."""

    def __init__(self, strategy: Strategy, pressing: Callable[[Replica], bool]) -> None:
        self.route: Callable[[int, str], Sequence[Ends]] = lambda site, key: ()
        """The links that a unit would cross on its way to a site. Steering knows them."""
        self._strategy = strategy
        self._pressing = pressing
        shared = strategy.network.cluster.shared_airtime()
        self._radios: dict[Ends, str] = {way: name for name in shared for way in shared[name]}
        self._held: dict[int, dict[Replica, float]] = {}
        """By site, and with the time since when, the longest wait first."""
        self._running: dict[Replica, list[_Channel]] = {}
        self._unrouted: set[Replica] = set()
        """Running too. Most fills start on idle links and end before their paths matter."""
        self._crossing: Counter[_Channel] = Counter()
        self._overdue_at: dict[_Channel, float] = {}
        self._now = 0.0
        self._round_at = -math.inf
        self._freed = False
        self._all_quiet = True

    def holds(self, replica: Replica) -> bool:
        return replica in self._held.get(replica.site, ())

    def is_quiet(self, link: Ends) -> bool:
        load = self._strategy.link_loads.get(link)
        return load is None or load.utilisation <= _QUIET

    def admit(self, replica: Replica) -> bool:
        """Whether a fill may go now. If not, `due` gives it when it may."""
        if replica in self._running or replica in self._unrouted:
            return True
        few = len(self._running) + len(self._unrouted) < _AT_ONCE
        if self._all_quiet and not self.holds(replica) and (few or self._pressing(replica)):
            self._unrouted.add(replica)
            return True
        if self._start(replica):
            return True
        self._held.setdefault(replica.site, {}).setdefault(replica, self._now)
        return False

    def end(self, replica: Replica) -> None:
        self._held.get(replica.site, {}).pop(replica, None)
        self._unrouted.discard(replica)
        if channels := self._running.pop(replica, None):
            self._crossing.subtract(channels)
            self._freed = True

    def due(self, now: float) -> Iterator[Replica]:
        """The held fills that may go now."""
        self._now, freed, self._freed = now, self._freed, False
        candidates: list[Replica] = []
        if now - self._round_at >= _ROUND_S:
            self._round_at = now
            self._all_quiet = all(map(self.is_quiet, self._strategy.link_loads))
            candidates += filter(self._pressing, itertools.chain(*self._held.values()))
        elif not freed:
            return
        oldest = (itertools.islice(held.items(), _TRIED_A_SITE) for held in self._held.values())
        candidates += [r for r, _ in sorted(itertools.chain(*oldest), key=lambda item: item[1])]
        yield from (r for r in candidates if self.holds(r) and self._start(r))

    def _start(self, replica: Replica) -> bool:
        while self._unrouted:
            running = self._unrouted.pop()
            self._run(running, self._crossed(running))
        crossed, since = self._crossed(replica), self._held.get(replica.site, {}).get(replica)
        quiet = all(load.utilisation <= _QUIET for load in crossed.values())
        others = max((self._crossing[channel] for channel in crossed), default=0)
        waited_s = 0.0 if since is None else self._now - since
        if self._pressing(replica):
            in_turn = others < _PRESSING_AT_ONCE and (quiet or waited_s >= _PRESSING_PATIENCE_S)
            may = in_turn or (quiet and since is None)
        else:
            may = quiet and others < _AT_ONCE
        if not may and not (waited_s >= _PATIENCE_S and self._take_share(replica, crossed)):
            return False
        self._held.get(replica.site, {}).pop(replica, None)
        self._run(replica, crossed)
        return True

    def _run(self, replica: Replica, crossed: dict[_Channel, LinkLoad]) -> None:
        self._running[replica] = list(crossed)
        self._crossing.update(crossed.keys())

    def _crossed(self, replica: Replica) -> dict[_Channel, LinkLoad]:
        loads = self._strategy.link_loads
        return {
            self._radios.get(link, link): loads[link]
            for link in self.route(replica.site, replica.unit.key)
            if link in loads and math.isfinite(loads[link].capacity_mbps)
        }

    def _take_share(self, replica: Replica, crossed: dict[_Channel, LinkLoad]) -> bool:
        if any(self._now < self._overdue_at.get(channel, -math.inf) for channel in crossed):
            return False
        for channel, load in crossed.items():
            sending_s = replica.unit.size_bytes * 8e-6 / load.capacity_mbps
            self._overdue_at[channel] = self._now + sending_s / _OVERDUE_SHARE
        return True
