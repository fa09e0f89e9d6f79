"""Turns what one switch should hold into the commands that get it there."""

from collections.abc import Hashable, Iterable, Mapping
from enum import IntEnum

from hubcache.controller.openflow.messages import Barrier, Command, Install, Remove
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import Entry, Group, Key, Rule, ToGroup


class _Stage(IntEnum):
    """The order of a flush. Groups go in before what refers to them, and out after it. Units'
    rules, which traffic can do without, come after the removals that make room for them."""

    PORT_GROUPS = 0
    FAILOVER_GROUPS = 1
    SELECT_GROUPS = 2
    RULES = 3
    REMOVE_RULES = 4
    UNIT_RULES = 5
    REMOVE_GROUPS = 6


def is_unit_rule(entry: Entry) -> bool:
    return isinstance(entry, Rule) and entry.table == Table.STEER and entry.goto == Table.TALLY


class Reconciler:
    """Entries are declared in sections, and the work done is that of the sections that changed."""

    def __init__(self) -> None:
        self.desired: dict[Key, Entry] = {}
        self.installed: dict[Key, Entry] | None = None
        """None until the switch's tables have been read."""
        self.refused: dict[Key, Entry] = {}
        self.sent_serial = 0
        self.confirmed_serial = 0
        self._sections: dict[Hashable, tuple[Key, ...]] = {}
        self._dirty: set[Key] = set()
        self._kept: set[Key] = set()

    @property
    def confirmed(self) -> bool:
        quiet = not self._dirty and self.confirmed_serial == self.sent_serial
        return self.installed is not None and quiet

    def declare(self, section: Hashable, entries: Iterable[Entry], force: bool = False) -> None:
        """Replace a section. Only with `force` does it override what `read` kept."""
        wanted: Mapping[Key, Entry] = {entry.key: entry for entry in entries}
        for key in self._sections.pop(section, ()):
            if key not in wanted:
                del self.desired[key]
                self._touch(key, force)
        for key, entry in wanted.items():
            if self.desired.get(key) != entry:
                self._touch(key, force)
            self.desired[key] = entry
        if wanted:
            self._sections[section] = tuple(wanted)

    def put(self, rule: Rule) -> None:
        """Declare a rule that is in no section. Units' rules are too many to give each its own."""
        self.desired[rule.key] = rule
        self._dirty.add(rule.key)

    def withdraw(self, rule: Rule) -> None:
        del self.desired[rule.key]
        self._dirty.add(rule.key)

    def read(self, entries: Iterable[Entry], keep_existing: bool) -> None:
        """Start from what the switch holds. With `keep_existing`, leave that until `stop_keeping`,
        because a controller that has just started cannot yet tell stale from correct."""
        self.installed = {entry.key: entry for entry in entries}
        self._kept = set(self.installed) if keep_existing else set()
        self._dirty = {*self.desired, *self.installed}
        self.refused.clear()

    def stop_keeping(self) -> None:
        self._dirty |= self._kept
        self._kept.clear()

    def lose_track(self) -> None:
        self.installed = None
        self.confirmed_serial = self.sent_serial

    def note_refusal(self, install: Install) -> None:
        """The entry is not sent again until `retry_refused` or until it changes."""
        key = install.entry.key
        if self.installed is None or self.installed.get(key) != install.entry:
            return
        self.refused[key] = install.entry
        if install.replaces:
            self._dirty.add(key)  # the switch still has the old entry, which is wrong
        else:
            del self.installed[key]

    def retry_refused(self) -> None:
        if self.installed is not None:
            self._dirty |= self.refused.keys() - self.installed.keys()
            self.refused = {k: e for k, e in self.refused.items() if k in self.installed}

    def flush(self) -> list[Command]:
        """The difference, ending in a barrier."""
        if self.installed is None or not self._dirty:
            return []
        stages: list[list[Command]] = [[] for _ in _Stage]
        for key in self._dirty - self._kept if self._kept else self._dirty:
            want, have = self.desired.get(key), self.installed.get(key)
            if self.refused and key in self.refused:
                if self.refused[key] == want:
                    want = None
                else:
                    del self.refused[key]
            if want is None and have is not None:
                del self.installed[key]
                stage = _Stage.REMOVE_GROUPS if isinstance(have, Group) else _Stage.REMOVE_RULES
                stages[stage].append(Remove(have))
            elif want is not None and (have is None or want != have):
                self.installed[key] = want
                stages[_stage(want)].append(Install(want, have is not None))
        self._dirty.clear()
        return self._with_barriers(stages)

    def _touch(self, key: Key, force: bool) -> None:
        self._dirty.add(key)
        if force:
            self._kept.discard(key)

    def _with_barriers(self, stages: list[list[Command]]) -> list[Command]:
        # A switch may reorder whatever no barrier separates.
        commands: list[Command] = []
        for stage in filter(None, stages):
            self.sent_serial += 1
            commands += [*stage, Barrier(self.sent_serial)]
        return commands


def _stage(entry: Entry) -> _Stage:
    if isinstance(entry, Group):
        if not any(isinstance(a, ToGroup) for bucket in entry.buckets for a in bucket.actions):
            return _Stage.PORT_GROUPS
        return _Stage.FAILOVER_GROUPS if entry.kind == "failover" else _Stage.SELECT_GROUPS
    return _Stage.UNIT_RULES if is_unit_rule(entry) else _Stage.RULES
