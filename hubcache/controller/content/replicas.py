"""Takes the real caches to the plan, making before breaking.

A new replica is filled first. Then the rules move, the switches confirm, and the old one is
released. Only when a cache needs the room does its old replica go before the new one is ready.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from hubcache._messages import Order, Pin, Release, Unit

_MAX_OVERLAP_S = 60.0
_MAX_FILL_ATTEMPTS = 4


class Stage(Enum):
    WAITING = auto()
    """Planned, but the cache has no room until another replica is released."""
    PINNED = auto()
    RETIRING = auto()
    """No longer planned, but still serving until its successor is ready."""
    DRAINING = auto()
    """The rules have been moved off it, and the switches have yet to confirm."""


@dataclass(slots=True, eq=False)
class Replica:
    site: int
    unit: Unit
    fill: bool
    stage: Stage = Stage.WAITING
    whole: bool = False
    failures: int = 0

    @property
    def ready(self) -> bool:
        return self.whole and self.stage in (Stage.PINNED, Stage.RETIRING)

    @property
    def filling(self) -> bool:
        return self.fill and not self.whole


class Replicas:
    def __init__(self, capacity: list[float], order: Callable[[int, Order], None]) -> None:
        self.changed: set[str] = set()
        """Units whose ready replicas have changed. The caller empties it."""
        self._capacity = capacity
        self._order = order
        self._by_unit: dict[str, dict[int, Replica]] = {}
        self._pinned_bytes = [0] * len(capacity)
        # Dictionaries keep the order, so that the longest wait is served first.
        self._waiting: dict[Replica, None] = {}
        self._leaving: dict[Replica, float] = {}
        self._retry_at: dict[Replica, float] = {}

    def __iter__(self) -> Iterator[Replica]:
        return (replica for sites in self._by_unit.values() for replica in sites.values())

    @property
    def in_transition(self) -> bool:
        return bool(self._waiting or self._leaving)

    def of(self, key: str) -> list[Replica]:
        return list(self._by_unit.get(key, {}).values())

    def get(self, site: int, key: str) -> Replica | None:
        return self._by_unit.get(key, {}).get(site)

    def spare_bytes(self, site: int) -> float:
        return self._capacity[site] - self._pinned_bytes[site]

    def add(self, site: int, unit: Unit, fill: bool) -> None:
        if replica := self.get(site, unit.key):
            if self._leaving.pop(replica, None) is not None:
                replica.stage = Stage.PINNED
                self.changed.add(unit.key)
            return
        replica = self._by_unit.setdefault(unit.key, {})[site] = Replica(site, unit, fill)
        self._waiting[replica] = None

    def adopt(self, site: int, unit: Unit, whole: bool) -> None:
        """A replica that the edge has pinned already."""
        replica = Replica(site, unit, fill=False, stage=Stage.PINNED, whole=whole)
        self._by_unit.setdefault(unit.key, {})[site] = replica
        self._pinned_bytes[site] += unit.size_bytes
        self.changed.add(unit.key)

    def remove(self, now: float, site: int, key: str) -> None:
        replica = self.get(site, key)
        if replica is None or replica in self._leaving:
            return
        if replica.whole:
            replica.stage = Stage.RETIRING
            self._leaving[replica] = now
        else:
            self.release(replica)

    def describe(self, unit: Unit) -> None:
        """The unit's size or segments have changed."""
        for replica in self.of(unit.key):
            if replica.stage is not Stage.WAITING:
                self._pinned_bytes[replica.site] += unit.size_bytes - replica.unit.size_bytes
            replica.unit = unit

    def became_whole(self, replica: Replica) -> None:
        if replica.stage is not Stage.WAITING and not replica.whole:
            replica.whole = True
            self._retry_at.pop(replica, None)
            self.changed.add(replica.unit.key)

    def fill_failed(self, now: float, replica: Replica) -> bool:
        """Schedule another attempt, or say False where there have been enough."""
        replica.failures += 1
        if replica.failures >= _MAX_FILL_ATTEMPTS:
            return False
        self._retry_at[replica] = now + 2**replica.failures / 2
        return True

    def forget_site(self, site: int) -> None:
        for replica in [replica for replica in self if replica.site == site]:
            self._forget(replica)

    def release(self, replica: Replica) -> None:
        if replica.stage is not Stage.WAITING:
            self._order(replica.site, Release(replica.unit.key))
        self._forget(replica)

    def advance(self, now: float) -> list[Replica]:
        """Send the pins that have room. Pass the result to `drained` once the rules have moved."""
        freeing = {replica.site for replica in self._leaving}
        cramped = set()
        for replica in list(self._waiting):
            site, size = replica.site, replica.unit.size_bytes
            if site in freeing and size > self.spare_bytes(site):
                cramped.add(site)
                continue
            del self._waiting[replica]
            replica.stage = Stage.PINNED
            self._pinned_bytes[site] += size
            self._order(site, Pin(replica.unit, replica.fill))
        for replica in [replica for replica, due in self._retry_at.items() if due <= now]:
            del self._retry_at[replica]
            self._order(replica.site, Pin(replica.unit, replica.fill))
        return self._start_draining(now, cramped)

    def drained(self, replicas: list[Replica]) -> None:
        for replica in replicas:
            if replica.stage is Stage.DRAINING and replica in self._leaving:
                self.release(replica)

    def _start_draining(self, now: float, cramped: set[int]) -> list[Replica]:
        draining = []
        for replica, since in self._leaving.items():
            successors = (r for r in self.of(replica.unit.key) if r.filling and not r.failures)
            if replica.stage is Stage.RETIRING and (
                now - since > _MAX_OVERLAP_S or next(successors, None) is None
            ):
                draining.append(replica)
                replica.stage = Stage.DRAINING
        # A cache that needs room gives up one replica at a time, and only if none is draining.
        cramped -= {replica.site for replica in self._leaving if replica.stage is Stage.DRAINING}
        for replica in self._leaving:
            if replica.site in cramped:
                cramped.remove(replica.site)
                draining.append(replica)
                replica.stage = Stage.DRAINING
        self.changed.update(replica.unit.key for replica in draining)
        return draining

    def _forget(self, replica: Replica) -> None:
        key = replica.unit.key
        del self._by_unit[key][replica.site]
        if not self._by_unit[key]:
            del self._by_unit[key]
        if replica.stage is not Stage.WAITING:
            self._pinned_bytes[replica.site] -= replica.unit.size_bytes
        self._waiting.pop(replica, None)
        self._leaving.pop(replica, None)
        self._retry_at.pop(replica, None)
        if replica.ready:
            self.changed.add(key)
