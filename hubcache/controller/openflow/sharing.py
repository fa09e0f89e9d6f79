"""Where hubcache's tables, cookies, groups and meters lie on a switch.

The rest of the controller numbers them as if the switch were its own. On the switch, a cookie is:

    bits 48-63  `shared_switches.cookie`
    bit  47     set in the rules that come by the thousand: those of units, and routes to hosts
    bits 42-46  in those, a hash of the match, by which they can be read back a slice at a time
    the rest    the rule's own cookie
"""

from dataclasses import dataclass
from zlib import crc32

from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import Rule
from hubcache.topologies._settings import SharedSwitches

MAX_SLICES = 32
_OWNER_SHIFT, _SLICE_SHIFT = 48, 42
_BULK = 1 << 47
_BULK_TABLES = (Table.STEER, Table.ROUTE)
_GROUP_IDS = 1 << 16
_FIRST_METER = 1000  # clear of the ids that people pick, and low enough for hardware

CookieFilter = tuple[int, int]
"""A value and its mask."""
NOT_BULK: CookieFilter = (0, _BULK)


def bulk_slice(index: int, slices: int) -> CookieFilter:
    """`slices` is a power of two, up to `MAX_SLICES`."""
    return _BULK | index % slices << _SLICE_SHIFT, _BULK | (slices - 1) << _SLICE_SHIFT


def on_switch(rule: Rule, shared: SharedSwitches | None) -> tuple[int, int]:
    """A rule's table number and cookie on the switch."""
    return Share.of(shared).place(rule)


@dataclass(frozen=True, slots=True)
class Share:
    """The part of a switch that is hubcache's. With no `owner`, it is all of it."""

    first_table: int = 0
    owner: int = 0

    @classmethod
    def of(cls, shared: SharedSwitches | None) -> "Share":
        return cls(shared.first_table, shared.cookie) if shared else cls()

    @property
    def cookies(self) -> CookieFilter:
        return self.owner << _OWNER_SHIFT, 0xFFFF << _OWNER_SHIFT if self.owner else 0

    @property
    def group_offset(self) -> int:
        return self.owner * _GROUP_IDS

    @property
    def meter_offset(self) -> int:
        return _FIRST_METER + self.first_table if self.owner else 0

    def place(self, rule: Rule) -> tuple[int, int]:
        value, mask = self.cookies
        cookie = rule.cookie & ~mask | value
        if rule.table in _BULK_TABLES and rule.priority == Priority.HOST:
            cookie |= bulk_slice(crc32(repr(rule.match).encode()), MAX_SLICES)[0]
        return self.first_table + rule.table, cookie

    def recall(self, table: int, cookie: int) -> tuple[int, int] | None:
        """The inverse of `place`, or None for another application's rule."""
        table -= self.first_table
        if self.owner:
            if cookie >> _OWNER_SHIFT != self.owner or not 0 <= table < len(Table):
                return None
            cookie &= (1 << _OWNER_SHIFT) - 1
        if cookie & _BULK and table in _BULK_TABLES:
            cookie &= (1 << _SLICE_SHIFT) - 1
        return table, cookie

    def has_group(self, number: int) -> bool:
        return not self.owner or number // _GROUP_IDS == self.owner


WHOLE_SWITCH = Share()
