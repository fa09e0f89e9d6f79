"""Tells the controller what players are fetching, at a bounded rate."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic

from hubcache._messages import DEMAND_REPEAT_S, Demand, Report, Unit
from hubcache.edge.fetch.upstream import CacheRequest
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.origins import Resource
from hubcache.edge.http.protocol import FROM_START, ByteRange
from hubcache.edge.storage.store import Stored
from hubcache.edge.video.catalogue import Catalogue, Location, lone_unit
from hubcache.edge.video.inventory import Inventory

NEW_VISIT_S = 30.0
"""A player who comes back to a unit after this long is asking for it anew."""
MAX_REPORTS_PER_S = 1_000
MAX_USER_REPORTS_PER_S = 100

_MAX_VISITS = 20_000


@dataclass(frozen=True, slots=True)
class _Run:
    """The segments that a player has taken one after another from one rendition of a ladder."""

    rendition: tuple[str, str]
    period: str | None
    slot: int
    length: int

    @property
    def reach(self) -> int:
        """The segments worth fetching ahead. A switch wastes them, so they are at most a quarter
        of the run, and an ever smaller share of a long one."""
        return math.isqrt(self.length) - 1


class DemandReporter:
    """Reports a player as it enters a unit or a rendition, and now and then while it stays."""

    def __init__(
        self,
        catalogue: Catalogue,
        inventory: Inventory,
        units_ahead: int,
        report: Callable[[Report], None],
        learn: Callable[[str], None],
    ) -> None:
        self.connected = False
        self._catalogue = catalogue
        self._inventory = inventory
        self._units_ahead = units_ahead
        self._report = report
        self._learn = learn
        self._reported_at: LruDict[tuple[str, str], float] = LruDict(_MAX_VISITS)
        self._near: LruDict[str, float] = LruDict(_MAX_VISITS)
        self._runs: LruDict[tuple[str, str], _Run] = LruDict(_MAX_VISITS)
        self._sent: dict[str, int] = {}
        self._sent_total = 0
        self._second_ends = 0.0

    def set_connected(self, connected: bool) -> None:
        """A hub that has just connected knows of no viewer yet."""
        self.connected = connected
        self._reported_at.clear()

    def is_near(self, unit_key: str) -> bool:
        """Whether a viewer at this edge is in a unit, or about to be."""
        return monotonic() - self._near.get(unit_key, -1e9) < NEW_VISIT_S

    def hit(
        self, user: str, resource: Resource, stored: Stored, wanted: ByteRange | None, now: float
    ) -> None:
        """Most hits cost one look-up here, since the object remembers its unit. On a ladder it
        does not, as each segment tells whether the player has switched."""
        whole = wanted is None or wanted is FROM_START
        known = whole and stored.unit_generation == self._catalogue.generation
        if known and now - self._reported_at.get((user, stored.unit_key), -1e9) < DEMAND_REPEAT_S:
            return
        if stored.metadata.kind == "manifest" or not self._allowed(user, now):
            return
        location = self._catalogue.locate(resource.key, wanted)
        if whole and not (location and self._catalogue.ladder(location.track)):
            stored.unit_key = self._catalogue.unit_key(location) if location else resource.key
            stored.unit_generation = self._catalogue.generation
        if location:
            self._in_video(user, resource, location)
        elif self._catalogue.slicing.divides(stored):
            start, _ = (wanted or FROM_START).within(stored.size) or (0, 0)
            self.sliced(user, resource, stored.size, start)
        else:
            self.unlisted(user, resource, stored.metadata)

    def listed(self, user: str, ask: CacheRequest) -> None:
        if self.connected and (
            location := self._catalogue.locate(ask.resource.key, ask.byte_range)
        ):
            self._in_video(user, ask.resource, location)

    def unlisted(self, user: str, resource: Resource, metadata: Metadata) -> None:
        if not metadata.storable or metadata.kind == "manifest" or metadata.size is None:
            return
        url = resource.lend_tokens(resource.key)
        unit: Unit | None = lone_unit(resource.key, url, metadata.size)
        # A manifest lists it, though not one that this edge knows. It is no unit by itself.
        if metadata.kind == "segment" and (unit := self._inventory.unit_with(resource.key)):
            self._learn(unit.video)
        if unit and (repeat := self._due(user, unit.key)) is not None:
            self._report(Demand(user, unit, (), repeat))

    def sliced(self, user: str, resource: Resource, size: int, offset: int) -> None:
        """No unit ahead is named: a player of a large file keeps a long buffer of its own."""
        slicing = self._catalogue.slicing
        if (repeat := self._due(user, slicing.unit_key(resource.key, offset))) is not None:
            unit = slicing.unit(resource.key, resource.lend_tokens(resource.key), size, offset)
            self._inventory.notice(unit)
            self._near[unit.key] = monotonic()
            self._report(Demand(user, unit, (), repeat))

    def _in_video(self, user: str, resource: Resource, location: Location) -> None:
        track, position, segment = location
        # An init segment is read wherever a player joins. Only live is it a unit of its own.
        if position is None and not track.live:
            return
        ladder = None if position is None else self._catalogue.ladder(track)
        reach, news = self._follow(user, ladder, location) if ladder else (0, False)
        if (repeat := self._due(user, self._catalogue.unit_key(location), news)) is None:
            return
        following = self._catalogue.units(location)
        units, span = [next(following)], None
        if ladder:
            listed = units[0].segments
            start = listed.index(segment) + 1 if segment in listed else len(listed)
            span = start, start + reach
        for unit in itertools.islice(following, self._units_ahead if reach or not span else 0):
            if span and span[1] <= sum(len(before.segments) for before in units):
                break
            units.append(unit)
        self._inventory.notice(units[0])
        for unit in units:
            self._near[unit.key] = monotonic()
        if resource.url != resource.key:  # a fill needs the viewer's tokens to get past the origin
            units = [_with_tokens(unit, resource) for unit in units]
        ahead = tuple(unit for unit in units[1:] if unit.segments)
        self._report(Demand(user, units[0], ahead, repeat, ladder=ladder or "", span=span))

    def _follow(self, user: str, ladder: str, location: Location) -> tuple[int, bool]:
        """How far ahead to fetch, and whether the controller should hear of this segment."""
        track, position, _ = location
        assert track.rendition.segments and position is not None
        rendition, slot = (track.video, track.rendition.id), track.rendition.segments.slot(position)
        period, before, length = track.rendition.period, self._runs.get((user, ladder)), 1
        if before and before.rendition == rendition:
            if (period, slot) == (before.period, before.slot):
                return before.reach, False
            # Where segments vary in length, slots may skip one.
            if 0 < slot - before.slot <= 2 if period == before.period else position == 0:
                length = before.length + 1
        run = self._runs[user, ladder] = _Run(rendition, period, slot, length)
        return run.reach, length == 1 or bool(run.reach and self._units_ahead)

    def _due(self, user: str, unit_key: str, news: bool = False) -> bool | None:
        """Whether a report would be a repeat, or None if none is due."""
        now = monotonic()
        since_s = now - self._reported_at.get((user, unit_key), -1e9)
        recent = since_s < DEMAND_REPEAT_S and not news
        if not self.connected or recent or not self._allowed(user, now):
            return None
        self._sent[user] = self._sent.get(user, 0) + 1
        self._sent_total += 1
        self._reported_at[user, unit_key] = now
        return since_s < NEW_VISIT_S

    def _allowed(self, user: str, now: float) -> bool:
        """One player cannot flood the hub, nor use up the other players' reports."""
        if now >= self._second_ends:
            self._sent.clear()
            self._sent_total, self._second_ends = 0, now + 1
        own = self._sent.get(user, 0)
        return own < MAX_USER_REPORTS_PER_S and self._sent_total < MAX_REPORTS_PER_S


def _with_tokens(unit: Unit, viewer: Resource) -> Unit:
    segments = (replace(segment, url=viewer.lend_tokens(segment.url)) for segment in unit.segments)
    return replace(unit, segments=tuple(segments))
