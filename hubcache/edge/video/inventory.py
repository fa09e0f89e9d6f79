"""Which units the edge holds whole, which are pinned, and telling the controller of both."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pydantic import ValidationError

from hubcache._messages import REPORTS, FillFailed, Holding, Lost, Report, Segment, Unit
from hubcache.edge.http.origins import Origins, Resource
from hubcache.edge.http.protocol import ByteRange, Span
from hubcache.edge.storage.disk import Directory
from hubcache.edge.storage.store import Piece, Store, Stored
from hubcache.edge.video.catalogue import Catalogue, lone_unit
from hubcache.edge.video.slicing import is_slice_unit

MAX_UNIT_SEGMENTS = 1024

_NOTES = "units"

log = logging.getLogger(__name__)


class Part(NamedTuple):
    """A segment of a unit, as the store knows it."""

    key: str
    byte_range: tuple[int, int] | None


@dataclass(slots=True, eq=False)
class _Tracked:
    """A unit that is whole, pinned or being prefetched."""

    unit: Unit
    parts: dict[Part, Segment] = field(default_factory=dict)
    pinned: bool = False
    prefetching: bool = False
    whole: bool = False
    pieces: set[Piece] = field(default_factory=set)
    """Those that this unit has pinned in the store."""
    saved: Holding | None = None


class Inventory:
    """Follows the store, and reports each unit that becomes whole or stops being so."""

    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        origins: Origins,
        directory: Directory,
        report: Callable[[Report], None],
    ) -> None:
        self.keep_passing = True
        self._store = store
        self._catalogue = catalogue
        self._origins = origins
        self._directory = directory
        self._report = report
        self._units: dict[str, _Tracked] = {}
        self._by_key: dict[str, set[_Tracked]] = {}
        self._restore()

    def reports(self) -> Iterator[Holding]:
        """Every unit that is whole or pinned."""
        for tracked in list(self._units.values()):
            if tracked.whole or tracked.pinned:
                yield Holding(tracked.unit, tracked.whole, tracked.pinned)
        for stored in self._store:
            if holding := self._lone_holding(stored):
                yield holding

    def keeps(self, key: str, unit_key: str) -> bool:
        """Whether an object that is passing by should be stored."""
        return self.keep_passing or self.pins(key, unit_key)

    def pins(self, key: str, unit_key: str) -> bool:
        """Whether an object is in a pinned unit, or is joining one that is live."""
        if is_slice_unit(unit_key):  # the file's other units say nothing of this one
            return self.is_pinned(unit_key) or self.is_pinned(key)
        return self.is_pinned(unit_key) or any(t.pinned for t in self._by_key.get(key, ()))

    def is_pinned(self, unit_key: str) -> bool:
        return unit_key in self._units and self._units[unit_key].pinned

    def is_arriving(self, unit_key: str) -> bool:
        return self.is_pinned(unit_key) and not self._units[unit_key].whole

    def unit_with(self, key: str) -> Unit | None:
        """A followed unit that has the whole object as a segment."""
        whole = Part(key, None)
        return next((t.unit for t in self._by_key.get(key, ()) if whole in t.parts), None)

    def holds(self, resource: Resource, byte_range: tuple[int, int] | None) -> bool:
        return self._held(Part(resource.key, byte_range)) is not None

    def set_keep_passing(self, keep_passing: bool) -> None:
        self.keep_passing = keep_passing
        self._drop_unwanted()

    def pin(self, unit: Unit) -> None:
        tracked = self._track(unit)
        tracked.pinned = True
        self._settle(tracked, announce=True)

    def start_prefetch(self, unit: Unit) -> None:
        """Follow a unit that this edge may know from no manifest."""
        tracked = self._track(unit)
        tracked.prefetching = True
        self._settle(tracked)

    def end_prefetch(self, unit_key: str) -> None:
        if tracked := self._units.get(unit_key):
            tracked.prefetching = False
            self._settle(tracked)

    def release(self, unit_key: str) -> None:
        if tracked := self._units.get(unit_key):
            tracked.pinned = tracked.prefetching = False
            self._settle(tracked)
            self._drop_unwanted()

    def fit(self) -> None:
        """Shrink to a capacity that has been lowered, giving up pins only as a last resort."""
        for tracked in list(self._units.values()):
            if self._store.make_room(0):
                return
            if tracked.pinned:
                self.release(tracked.unit.key)
                self._report(FillFailed(tracked.unit.key, "no room"))
        self._store.make_room(0)

    def notice(self, unit: Unit) -> None:
        """Report a listed unit if it has become whole, or has grown as a live one does."""
        tracked = self._units.get(unit.key)
        if tracked is None:
            if (parts := self._parts(unit)) and all(map(self._held, parts)):
                self._settle(self._track(unit))
            return
        # Only what is held is added, so a live unit does not stop being whole as it grows.
        new = {p: s for p, s in self._parts(unit).items() if p not in tracked.parts}
        if new := {part: segment for part, segment in new.items() if self._held(part)}:
            self._set_parts(tracked, tracked.parts | new)
            self._settle(tracked, announce=True)

    def _changed(self, stored: Stored, span: Span, added: bool) -> None:
        for tracked in list(self._by_key.get(stored.key, ())):
            if any(_touches(part, stored.key, span) for part in tracked.parts):
                self._settle(tracked)
        if not added:
            if stored.reported:
                stored.reported = False
                self._report(Lost(stored.key))
            return
        if location := self._catalogue.locate(stored.key, ByteRange(span[0], span[1] - 1)):
            self._catalogue.saw(location, stored.key, stored.size)
            self.notice(next(self._catalogue.units(location)))
        elif (slicing := self._catalogue.slicing).divides(stored):
            for offset in range(
                span[0] - span[0] % slicing.unit_bytes, span[1], slicing.unit_bytes
            ):
                self.notice(slicing.unit(stored.key, stored.key, stored.size, offset))
        self._drop_unwanted()
        if not stored.reported and (holding := self._lone_holding(stored)):
            self._report(holding)

    def _lone_holding(self, stored: Stored) -> Holding | None:
        """Unlisted objects may be very many, so they are not tracked unless they are pinned."""
        if stored.metadata.kind != "object" or stored.key in self._units:
            return None
        if not stored.cover(0, stored.size) or self._catalogue.locate(stored.key):
            return None
        if self._catalogue.slicing.divides(stored):
            return None
        stored.reported = True
        return Holding(lone_unit(stored.key, stored.key, stored.size), whole=True, pinned=False)

    def _drop_unwanted(self) -> None:
        if not self.keep_passing:
            self._store.drop_spare()

    def _track(self, unit: Unit) -> _Tracked:
        tracked = self._units.setdefault(unit.key, _Tracked(unit))
        # A live manifest drops a unit's first segments while viewers still need them.
        kept = {part: segment for part, segment in tracked.parts.items() if self._held(part)}
        tracked.unit = unit
        self._set_parts(tracked, kept | self._parts(unit))
        for stored in self._store.variants(unit.key):
            stored.reported = False
        return tracked

    def _parts(self, unit: Unit) -> dict[Part, Segment]:
        return {
            Part(resource.key, segment.byte_range): segment
            for segment in unit.segments
            if (resource := self._origins.for_url(segment.url))
        }

    def _set_parts(self, tracked: _Tracked, parts: dict[Part, Segment]) -> None:
        for key in {part.key for part in tracked.parts}:
            self._by_key[key].remove(tracked)
            if not self._by_key[key]:
                del self._by_key[key]
        tracked.parts = dict(list(parts.items())[-MAX_UNIT_SEGMENTS:])
        tracked.unit = replace(tracked.unit, segments=tuple(tracked.parts.values()))
        for part in tracked.parts:
            self._by_key.setdefault(part.key, set()).add(tracked)

    def _held(self, part: Part) -> tuple[int, list[Piece]] | None:
        """The size of a part and the pieces that hold it, in any of the object's variants."""
        size, pieces = None, []
        for stored in self._store.variants(part.key):
            span = ByteRange(*part.byte_range).within(stored.size) if part.byte_range else None
            if part.byte_range and not span:
                continue
            start, stop = span or (0, stored.size)
            if covering := stored.cover(start, stop):
                size = stop - start
                pieces += covering
        return None if size is None else (size, pieces)

    def _settle(self, tracked: _Tracked, announce: bool = False) -> None:
        """Bring a unit's pins, its note on disk and the hub's view in line with the store."""
        held = [found for part in tracked.parts if (found := self._held(part))]
        pieces = {piece for _, covering in held for piece in covering} if tracked.pinned else set()
        for piece in pieces - tracked.pieces:
            self._store.pin(piece)
        for piece in tracked.pieces - pieces:
            self._store.unpin(piece)
        tracked.pieces = pieces

        was_whole, key = tracked.whole, tracked.unit.key
        tracked.whole = 0 < len(held) == len(tracked.parts)
        if tracked.whole:
            tracked.unit = replace(tracked.unit, size_bytes=sum(size for size, _ in held))
        holding = Holding(tracked.unit, tracked.whole, tracked.pinned)
        if tracked.whole and (announce or not was_whole):
            self._report(holding)
        elif was_whole and not tracked.whole:
            self._report(Lost(key))

        if tracked.whole or tracked.pinned:
            if holding != tracked.saved:
                self._directory.save_note(_NOTES, key, REPORTS.dump_json([holding]))
            tracked.saved = holding
            return
        if tracked.saved:
            self._directory.delete_note(_NOTES, key)
            tracked.saved = None
        if not tracked.prefetching:
            self._set_parts(tracked, {})
            self._units.pop(key, None)

    def _restore(self) -> None:
        for note in self._directory.notes(_NOTES):
            try:
                saved = REPORTS.validate_json(note)
            except ValidationError:
                log.warning("ignored a damaged record of a unit in %s", self._directory.path)
                continue
            for holding in saved:
                if isinstance(holding, Holding):
                    tracked = self._track(holding.unit)
                    tracked.pinned, tracked.saved = holding.pinned, holding
                    self._settle(tracked)
        self._store.on_change = self._changed
        self.fit()


def _touches(part: Part, key: str, span: Span) -> bool:
    if part.key != key:
        return False
    return not part.byte_range or (part.byte_range[0] < span[1] and span[0] <= part.byte_range[1])
