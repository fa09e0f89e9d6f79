"""Finds what something else has changed on a switch, a little at a time.

A round reads the groups, the meter and the few rules that are not bulk, and counts all the rules.
Between rounds the bulk rules are read in slices. A rule that was added or edited shows in a read,
and one that was deleted shows in the count.
"""

from collections.abc import Iterator, Mapping

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import Entry, Group, Key
from hubcache.controller.openflow.sharing import MAX_SLICES, NOT_BULK, bulk_slice
from hubcache.controller.switches.reconciler import Reconciler

ROUND_S = 8.0
_SLICE_RULES = 128
_DEAR_RULES_PER_S = 50  # about 40 kbit/s
_GIVE_UP_S = 30.0


class Audit:
    """Compares each answer with what was installed when the question was sent."""

    def __init__(
        self, reconciler: Reconciler, tokens: Iterator[int], meters: Mapping[int, int], phase: float
    ) -> None:
        self.reads_are_dear = False
        self.finding: str | None = None
        """The first difference found."""
        self._reconciler, self._tokens, self._meters = reconciler, tokens, meters
        self._phase = phase
        self._round_at: float | None = None
        self._sliced_at = self._asked_at = 0.0
        self._slice = 0
        self._expected: dict[Key, Entry] | None = None
        self._unsure: set[Key] = set()
        self._token = -1
        self._in_round = False

    def restart(self) -> None:
        """The switch is being read afresh."""
        self.finding = self._expected = self._round_at = None

    def hurry(self) -> None:
        self._round_at = 0.0

    def questions(self, now: float, groups: bool, meters: bool) -> list[of.Command]:
        """What is due. A round ends in `CountRules`."""
        installed = self._reconciler.installed
        if installed is None or (self._expected is not None and now < self._asked_at + _GIVE_UP_S):
            return []
        slices = min(1 << (len(installed) // _SLICE_RULES).bit_length(), MAX_SLICES)
        step_s = max(ROUND_S, self.reads_are_dear * len(installed) / _DEAR_RULES_PER_S) / slices
        if self._round_at is None:
            self._round_at = now + ROUND_S * (1 + self._phase) / 2
            self._sliced_at = now - step_s * self._phase
        if now < min(self._round_at, self._sliced_at + step_s):
            return []
        self._expected, self._unsure = dict(installed), set(self._reconciler.refused)
        self._token, self._asked_at = next(self._tokens), now
        self._in_round = now >= self._round_at
        if self._in_round:
            self._round_at = now + ROUND_S
            return [
                *([of.ReadGroups()] if groups else []),
                *([of.ReadMeters()] if meters else []),
                of.ReadRules(self._token, cookies=NOT_BULK),
                of.CountRules(),
            ]
        self._sliced_at = max(self._sliced_at + step_s, now - step_s / 2)
        self._slice += 1
        return [of.ReadRules(self._token, cookies=bulk_slice(self._slice, slices))]

    def hear(self, event: of.Event) -> None:
        if (expected := self._expected) is None:
            return
        match event:
            case of.RulesRead(self._token, rules):
                for rule, _ in rules:
                    if expected.get(rule.key) != rule and rule.key not in self._unsure:
                        self._find(f"the rule {rule.match} of table {rule.table} is not ours")
                        break
                self._end_slice()
            case of.ErrorReply(of.ReadRules(self._token)):
                self._end_slice()
            case of.GroupsRead(groups):
                held = {group.key: group for group in groups}
                ours = {key for key in expected if isinstance(key, int)}
                for key in (ours | held.keys()) - self._unsure:
                    if held.get(key) != expected.get(key):
                        self._find(f"group {key} differs")
            case of.MetersRead(rates) if not self._meters.items() <= rates.items():
                self._find("the meter differs")
            case of.RulesCounted(count) if self._in_round:
                wanted = sum(not isinstance(entry, Group) for entry in expected.values())
                if count not in (wanted, None):
                    self._find(f"it has {count} rules, not {wanted}")
                self._expected = None
            case of.ErrorReply(of.Install(entry, replaces)) if expected.get(entry.key) == entry:
                if replaces:
                    self._unsure.add(entry.key)
                else:
                    del expected[entry.key]

    def _end_slice(self) -> None:
        if not self._in_round:
            self._expected = None
            if self.finding:
                self.hurry()

    def _find(self, difference: str) -> None:
        self.finding = self.finding or difference
