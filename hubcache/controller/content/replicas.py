"""Takes the real caches to the plan, by moving each replica through its life cycle."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from hubcache._messages import Order, Pin, Release, Unit
from hubcache.controller.content.lifecycle import PINNED, TRANSITIONS, Event, Replica, State
from hubcache.controller.content.pacing import Pacing

_MAX_FILL_ATTEMPTS = 4
_PASSING = (State.WANTED, State.READY, State.RETIRING, State.DRAINING)


class Replicas:
    """Every replica and its state. `apply` is the only way in which a state changes.

    The last whole copy of a unit stays for as long as the plan wants the unit anywhere. The one
    exception is a ring of full caches that each wait for the next: then one has to go first.
    """

    def __init__(
        self, capacity: list[float], order: Callable[[int, Order], None], pacing: Pacing
    ) -> None:
        self.pacing = pacing
        self.changed: set[str] = set()
        """Units whose ready replicas have changed. The caller empties it."""
        self.undecided: Counter[str] = Counter()
        """Units that a fault has taken a replica from, until the plan has answered that."""
        self.relaying = False
        """Whether a replica that is filling counts among those changes."""
        self._capacity = capacity
        self._order = order
        self._by_unit: dict[str, dict[int, Replica]] = {}
        # Dictionaries keep the order, so that the longest wait is served first.
        self._by_state: dict[State, dict[Replica, None]] = {state: {} for state in State}
        self._pinned_bytes = [0] * len(capacity)
        self._unconfirmed: list[tuple[Replica, int]] = []

    def __iter__(self) -> Iterator[Replica]:
        return (replica for sites in self._by_unit.values() for replica in sites.values())

    @property
    def in_transition(self) -> bool:
        return any(self._by_state[state] for state in _PASSING)

    def of(self, key: str) -> list[Replica]:
        return list(self._by_unit.get(key, {}).values())

    def in_state(self, state: State) -> Iterable[Replica]:
        return self._by_state[state]

    def set_relaying(self, relaying: bool) -> None:
        if relaying != self.relaying:
            self.relaying = relaying
            self.changed.update(replica.unit.key for replica in self._by_state[State.FILLING])

    def get(self, site: int, key: str) -> Replica | None:
        return self._by_unit.get(key, {}).get(site)

    def spare_bytes(self, site: int) -> float:
        return self._capacity[site] - self._pinned_bytes[site]

    def plan(self, site: int, unit: Unit, fill: bool) -> None:
        if (replica := self.get(site, unit.key)) is None:
            self._create(Replica(site, unit, fill))
        elif not self.apply(replica, Event.PLANNED) and fill:
            self._hurry(replica)

    def adopt(self, site: int, unit: Unit, whole: bool) -> None:
        """A replica that the edge has pinned already. If partial, the plan says whether to fill."""
        replica = self._create(Replica(site, unit, fill=False, state=State.FILLING))
        self._pinned_bytes[site] += unit.size_bytes
        if whole:
            self.apply(replica, Event.WHOLE)

    def describe(self, unit: Unit) -> None:
        """The unit's size or segments have changed."""
        for replica in self.of(unit.key):
            if replica.state in PINNED:
                self._pinned_bytes[replica.site] += unit.size_bytes - replica.unit.size_bytes
            replica.unit = unit

    def apply(self, replica: Replica, event: Event) -> bool:
        """Take the transition, with its orders, and say whether there was one."""
        before, was_ready = replica.state, replica.ready
        if (after := TRANSITIONS[before].get(event)) is None:
            return False
        site, unit = replica.site, replica.unit
        replica.state = after
        replica.steps += 1
        del self._by_state[before][replica]
        self._pinned_bytes[site] += unit.size_bytes * ((after in PINNED) - (before in PINNED))
        if replica.ready != was_ready or (self.relaying and State.FILLING in (before, after)):
            self.changed.add(unit.key)
        if before is State.FILLING and after is not before:
            self.pacing.end(replica)
        if after is State.RELEASED:
            del self._by_unit[unit.key][site]
            if not self._by_unit[unit.key]:
                del self._by_unit[unit.key]
            if before in PINNED and event is not Event.EDGE_DOWN:
                self._order(site, Release(unit.key))
            return True
        self._by_state[after][replica] = None
        if after is State.FILLING:
            self._order(site, Pin(unit, replica.fill and self.pacing.admit(replica)))
        elif Event.CONFIRMED in TRANSITIONS[after]:
            self._unconfirmed.append((replica, replica.steps))
        return True

    def fill_failed(self, now: float, replica: Replica) -> bool:
        """Say whether that was the last attempt, after which the replica is gone."""
        if not self.apply(replica, Event.FILL_FAILED):
            return False
        replica.failures += 1
        replica.retry_at = now + 2**replica.failures / 2
        return replica.failures >= _MAX_FILL_ATTEMPTS and self.apply(replica, Event.GIVEN_UP)

    def advance(self, now: float) -> None:
        """Take the transitions that room, quiet links and time have made due."""
        for replica in self.pacing.due(now):
            self.apply(replica, Event.FETCH)
        for replica in [r for r in self._by_state[State.RETRYING] if r.retry_at <= now]:
            self.apply(replica, Event.FETCH)
        for replica in list(self._by_state[State.RETIRING]):
            self._retire(replica)
        freeing = self._sites_with(State.RETIRING) | self._sites_with(State.DRAINING)
        for replica in list(self._by_state[State.WANTED]):
            fits = replica.unit.size_bytes <= self.spare_bytes(replica.site)
            # Where no room is coming, an estimated size is at fault, and the edge has to cope.
            if fits or not (replica.site in freeing or self.undecided):
                self.apply(replica, Event.FETCH)
        if self._by_state[State.WANTED] and (first := self._deadlocked()):
            self.apply(first, Event.SUPERSEDED)

    def take_unconfirmed(self) -> Callable[[], None] | None:
        """What to call once the switches have confirmed the rules for all changes so far."""
        waiting, self._unconfirmed = self._unconfirmed, []
        return partial(self._confirm, waiting) if waiting else None

    def _create(self, replica: Replica) -> Replica:
        self._by_unit.setdefault(replica.unit.key, {})[replica.site] = replica
        self._by_state[replica.state][replica] = None
        return replica

    def _confirm(self, waiting: Iterable[tuple[Replica, int]]) -> None:
        for replica, steps in waiting:
            if replica.steps == steps:
                self.apply(replica, Event.NEEDED if self._needed(replica) else Event.CONFIRMED)

    def _needed(self, replica: Replica) -> bool:
        """Whether a draining replica has become the last whole copy of a unit that is moving."""
        if replica.state is not State.DRAINING:
            return False
        copies = self.of(replica.unit.key)
        moving = any(r.state in (State.FILLING, State.RETRYING) for r in copies)
        return moving and not any(r.ready for r in copies)

    def _hurry(self, replica: Replica) -> None:
        """Have a partial replica fetched, where it was waiting for players."""
        if replica.partial and not replica.fill:
            replica.fill = True
            if replica.state is State.FILLING:
                self.apply(replica, Event.FETCH)

    def _retire(self, replica: Replica) -> None:
        others = [r for r in self.of(replica.unit.key) if r is not replica]
        successors = [r for r in others if r.partial]
        if any(r.ready for r in others):
            # It may be the nearest source of a fill, which is worth a wait but not anyone's room.
            sourcing = any(r.filling and not r.failures for r in successors)
            if sourcing and replica.site not in self._sites_with(State.WANTED):
                return
        elif successors or replica.unit.key in self.undecided:
            if successors and not any(r.fill for r in successors):
                self._hurry(successors[0])
            return
        self.apply(replica, Event.SUPERSEDED)

    def _sites_with(self, state: State) -> set[int]:
        return {replica.site for replica in self._by_state[state]}

    def _deadlocked(self) -> Replica | None:
        """A retiring replica on a ring of caches that can only wait for each other's room."""
        moving = self._sites_with(State.DRAINING)
        waits: dict[int, list[tuple[int, Replica]]] = {}
        for replica in self._by_state[State.RETIRING]:
            others = [r for r in self.of(replica.unit.key) if r is not replica]
            if replica.unit.key in self.undecided or {r.state for r in others} != {State.WANTED}:
                moving.add(replica.site)
            waits.setdefault(replica.site, []).extend((r.site, replica) for r in others)
        stuck = waits.keys() - moving
        while freed := {site for site in stuck if any(on not in stuck for on, _ in waits[site])}:
            stuck -= freed
        if not stuck:
            return None
        site, seen = min(stuck), set()
        while site not in seen:
            seen.add(site)
            site = waits[site][0][0]
        return waits[site][0][1]
