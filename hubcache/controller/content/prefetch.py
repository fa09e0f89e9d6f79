"""Brings what viewers are about to need, and no plan covers, across the backhaul."""

from collections.abc import Callable, Iterable

from hubcache._messages import Order, Prefetch, Release, Unit
from hubcache.controller.content.replicas import Replicas
from hubcache.controller.content.viewers import Viewer

_Span = tuple[int, int] | None
"""Some of a unit's segments, or None for all."""


class Prefetches:
    """Orders gateways to fetch whole units, or for a viewer who may switch, a few segments."""

    def __init__(
        self, replicas: Replicas, names: list[str], order: Callable[[int, Order], None]
    ) -> None:
        self._replicas = replicas
        self._names = names
        self._order = order
        self._due: dict[str, dict[_Span, tuple[int, Unit]]] = {}
        """With the site of a viewer who wants it."""
        self._waiting: dict[int, dict[str, tuple[int, Unit]]] = {}
        """The whole units that wait for each gateway's backhaul."""
        self._ordered: dict[str, tuple[int, Unit]] = {}
        """With its gateway, for as long as any viewer wants the unit."""
        self._in_full: set[str] = set()
        """The units of which all segments have been ordered, and are yet to arrive."""

    def want(self, viewer: Viewer, new: Iterable[Unit]) -> None:
        """`new` has the units that the viewer did not want before."""
        if viewer.span is None:
            for unit in new:
                self._due.setdefault(unit.key, {})[None] = viewer.site, unit
            return
        start, stop = viewer.span
        for unit in viewer.wanted:
            count = len(unit.segments)
            span = max(start, 0), min(stop, count)
            if span[0] < span[1]:
                self._due.setdefault(unit.key, {})[span] = viewer.site, unit
            start, stop = start - count, stop - count

    def send(self, gateway_of: Callable[[int], int | None], held: Callable[[str], object]) -> None:
        """Over a busy backhaul, a whole unit waits, and a few segments are left to their viewer."""
        replicas, pacing = self._replicas, self._replicas.pacing
        for quiet in [at for at in self._waiting if pacing.is_quiet((None, self._names[at]))]:
            for key, wish in self._waiting.pop(quiet).items():
                self._due.setdefault(key, {})[None] = wish
        due, self._due = self._due, {}
        for key, spans in due.items():
            filling = any(r.filling and not pacing.holds(r) for r in replicas.of(key))
            for span, (site, unit) in () if filling or held(key) else spans.items():
                gateway = gateway_of(site)
                if gateway is None or key in self._in_full or not self._fits(gateway, unit):
                    continue
                if pacing.is_quiet((None, self._names[gateway])):
                    self._ordered[key] = gateway, unit
                    if span is None:
                        self._in_full.add(key)
                    self._order(gateway, Prefetch(unit, span=span))
                elif span is None:
                    self._waiting.setdefault(gateway, {})[key] = site, unit

    def arrived(self, site: int, key: str) -> None:
        if key in self._ordered and self._ordered[key][0] == site:
            self._in_full.discard(key)

    def stop(self, key: str) -> None:
        """The last viewer has left a unit. Its gateway stops, and counts what nobody read."""
        self._due.pop(key, None)
        for waiting in self._waiting.values():
            waiting.pop(key, None)
        if key in self._ordered:
            site, unit = self._ordered.pop(key)
            unpinned = key in self._in_full and not self._replicas.get(site, key)
            self._order(site, Release(key) if unpinned else Prefetch(unit, span=(0, 0)))
            self._in_full.discard(key)

    def edge_left(self, site: int) -> None:
        self._ordered = {key: at for key, at in self._ordered.items() if at[0] != site}
        self._in_full.intersection_update(self._ordered)

    def _fits(self, gateway: int, unit: Unit) -> bool:
        return unit.size_bytes <= self._replicas.spare_bytes(gateway)
