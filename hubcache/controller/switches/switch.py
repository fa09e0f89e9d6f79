"""One site's switch: its connection, and keeping its tables as declared."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import PACKET_IN_METER, Capabilities, Priority, Table
from hubcache.controller.openflow.rules import ETH_PROBE, DecrementTtl, Group, Rule, match
from hubcache.controller.switches.audit import Audit
from hubcache.controller.switches.features import missing_for, missing_options
from hubcache.controller.switches.load import Load
from hubcache.controller.switches.reconciler import Reconciler, is_unit_rule
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._wiring import SiteWiring

_log = logging.getLogger(__name__)

PACKET_INS_PER_S = 200
_METER = of.AddMeter(PACKET_IN_METER, PACKET_INS_PER_S)
_SILENT_S = 3.0
_UNRESPONSIVE_S = 10.0
_CONTESTED_REPAIRS = 3
_CONTESTED_S = 30.0
# No packet meets it. A switch that takes it has room for another unit's rule.
ROOM_TEST = Rule(Table.STEER, Priority.DEFAULT, match(eth_type=ETH_PROBE), (), Table.TALLY)

CountedRules = Sequence[tuple[Rule, int]]

# Shared, so that an answer to a read from before a reload cannot match a newer one.
_tokens = itertools.count()


class Switch:
    """Sends the reconciler's commands, matches replies to reads, and notes what is refused."""

    def __init__(self, wiring: SiteWiring, rule_budget: int, metrics: ControllerMetrics) -> None:
        self.wiring = wiring
        self.reconciler = Reconciler()
        self.channel: of.SwitchChannel | None = None
        self.capabilities = Capabilities()
        self.budget = rule_budget
        """Most unit rules. A full table lowers it until there is room again."""
        self.flow_mods = 0
        self.control_delay_s = 0.0
        self.answered_at = 0.0
        self.lag_s = 0.0
        """How much longer than at best the switch last took to answer."""
        self.backhaul_load = Load()
        self.ports: dict[int, bool] | None = None
        """Whether each port that it has is up. None until it has said."""
        self._configured_budget = rule_budget
        self._flow_mods_metric = metrics.flow_mods.labels(wiring.name)
        self._errors_metric = metrics.openflow_errors.labels(wiring.name)
        self._groups: Sequence[Group] = ()
        self._readers: dict[int, Callable[[CountedRules], None]] = {}
        # The golden ratio spreads any number of switches' audits evenly.
        meters, phase = {_METER.id: _METER.packets_per_s}, wiring.number * 0.618 % 1
        self._audit = Audit(self.reconciler, _tokens, meters, phase)
        self._described = of.SwitchDescribed()
        self._tables: Mapping[int, of.TableFeatures] = {}
        self._errors: dict[str, None] = {}
        self._unreadable = self._silent = self._has_room = False
        self._rounds_unreached: int | None = 0
        self._repaired_at: deque[float] = deque(maxlen=_CONTESTED_REPAIRS)
        self._polled_at = 0.0
        self._polling = False
        self._round_trips_s: deque[float] = deque(maxlen=300)

    @property
    def programmed(self) -> bool:
        return self.reconciler.installed is not None

    def problems(self) -> Iterator[str]:
        name = f"the switch of {self.wiring.name}"
        if self.channel is None:
            yield f"{name} (datapath id {self.wiring.dpid:#x}) is not connected"
            return
        if self._silent:
            yield f"{name} is connected but does not answer"
        first = self._described.first_table
        if missing := self._described.missing_tables:
            needed = first + len(Table)
            yield f"{name} has {needed - missing} tables, and needs tables {first} to {needed - 1}"
        elif first and (self._rounds_unreached or 0) > 0:
            yield (
                f"no packet has reached table {first} of {name}; with `shared_switches`, "
                "another application's rule must send the cluster's traffic there"
            )
        if refused := self.reconciler.refused:
            rules = (entry for entry in refused.values() if isinstance(entry, Rule))
            lacks = {lack: None for r in rules for lack in missing_for(r, self._tables, first)}
            causes = ", ".join(list(lacks or self._errors)[-6:])
            yield f"{name} refused {len(refused)} rules: {causes}"
        if self.budget < self._configured_budget:
            yield f"{name} has a full table, so it keeps only {self.budget} steering rules"
        if options := list(missing_options(self.capabilities)):
            yield f"{name} lacks {'; and '.join(options)}"
        if self._unreadable:
            yield f"{name} will not list its rules, so stale or altered ones are not found"
        repairs = self._repaired_at
        if len(repairs) == repairs.maxlen and self._polled_at - repairs[0] < _CONTESTED_S:
            yield (
                f"something else keeps changing the rules of {name}; "
                "beside another application, set `controller.shared_switches`"
            )

    def send(self, *commands: of.Command) -> None:
        if self.channel:
            self.channel.send(commands)

    def connect(self, channel: of.SwitchChannel) -> None:
        self.disconnect()
        self.channel = channel
        self.capabilities, self.budget = Capabilities(), self._configured_budget
        self._described, self._tables, self._errors = of.SwitchDescribed(), {}, {}
        self._unreadable, self._rounds_unreached = False, 0
        self.send(of.DescribeSwitch(), of.DescribePorts())

    def disconnect(self) -> None:
        self.channel, self._polling, self.ports = None, False, None
        self._silent = self._has_room = False
        self._readers.clear()
        self.reconciler.lose_track()

    def read_rules(self, done: Callable[[CountedRules], None], table: int | None = None) -> None:
        token = next(_tokens)
        self._readers[token] = done
        self.send(of.ReadRules(token, table))

    def read_everything(self, done: Callable[[list[Rule], Sequence[Group]], None]) -> None:
        """Nothing is changed on the switch until `done` hands the result to the reconciler."""
        self.reconciler.installed, self._groups = None, ()
        self._audit.restart()
        if self.capabilities.meters:
            self.send(_METER)
        self.send(of.ReadGroups(), of.Barrier(self.reconciler.sent_serial))
        self.read_rules(lambda rules: done([rule for rule, _ in rules], self._groups))

    def count_rules(self) -> None:
        """Bring forward the audit's next round, which ends in a count."""
        self._audit.hurry()

    def has_drifted(self, counted: of.RulesCounted) -> bool:
        """Whether the round that this count ends found anything that we did not put there."""
        return self._audit.finding is not None

    def forget_delay(self) -> None:
        """Its connection may now take another path."""
        self._round_trips_s.clear()

    def poll_ports(self, now: float, interval_s: float) -> None:
        """Ask for the counters, and for whatever the audit wants next."""
        waited_s = now - self._polled_at
        if not self._polling and waited_s >= interval_s:
            self._polled_at, self._polling = now, True
            self.send(of.ReadPorts())
        elif self._polling and self.channel and waited_s > _UNRESPONSIVE_S:
            self.channel.close()
        elif self._polling and waited_s > _SILENT_S and not self._silent:
            _log.warning("the switch of %s does not answer", self.wiring.name)
            self._silent = True
        able = self.capabilities
        if questions := self._audit.questions(now, able.groups, able.meters):
            # Barriers keep later changes out of the answers.
            barrier = of.Barrier(self.reconciler.sent_serial)
            if of.CountRules() in questions and self.budget < self._configured_budget:
                self._has_room = True
                self.send(of.Install(ROOM_TEST), barrier, of.Remove(ROOM_TEST), barrier)
            self.send(*questions, barrier)

    def flush(self) -> int:
        if not (commands := self.reconciler.flush()):
            return 0
        changes = sum(not isinstance(command, of.Barrier) for command in commands)
        self.flow_mods += changes
        self._flow_mods_metric.inc(changes)
        self.send(*commands)
        return changes

    def handle(self, now: float, event: of.Event) -> None:
        if isinstance(event, of.PacketIn):
            self._rounds_unreached = None
            return
        self._audit.hear(event)
        match event:
            case of.BarrierReply(serial):
                self.reconciler.confirmed_serial = min(serial, self.reconciler.sent_serial)
            case of.GroupsRead(groups):
                self._groups = groups
            case of.RulesRead(token, rules) if token in self._readers:
                self._readers.pop(token)(rules)
            case of.PortsRead(received_bytes) if self._polling:
                if router := self.wiring.router:
                    self.backhaul_load.read(now, received_bytes.get(router.port, 0))
                self._round_trips_s.append(now - self._polled_at)
                self.control_delay_s = min(self._round_trips_s) / 2
                self.lag_s = now - self._polled_at - 2 * self.control_delay_s
                self._polling, self._silent, self.answered_at = False, False, now
            case of.RulesCounted():
                self._end_round(now)
            case of.SwitchDescribed():
                self._described, self._audit.reads_are_dear = event, event.reads_are_dear
                if not self.programmed:  # after that, its refusals tell
                    able = self.capabilities
                    self.capabilities = replace(
                        able, groups=event.groups, meters=able.meters and event.meters
                    )
            case of.TablesDescribed(tables):
                self._tables = tables
            case of.PortsDescribed(up):
                self.ports = dict(up)
            case of.PortDown(port, deleted=True) if self.ports is not None:
                self.ports.pop(port, None)
            case of.PortUp(port) | of.PortDown(port) if self.ports is not None:
                self.ports[port] = isinstance(event, of.PortUp)
            case of.ErrorReply():
                self._degrade(event)

    def _end_round(self, now: float) -> None:
        if self._rounds_unreached is not None:
            self._rounds_unreached += 1
        if self._has_room:
            self._has_room, self.budget = False, self._configured_budget
        if self._audit.finding:
            _log.info("on the switch of %s, %s", self.wiring.name, self._audit.finding)
            self._repaired_at.append(now)
        else:
            self.reconciler.retry_refused()

    def _degrade(self, refusal: of.ErrorReply) -> None:
        command = refusal.command
        if command == of.Install(ROOM_TEST):
            self._has_room = False
            return
        self._errors_metric.inc()
        if refusal.error not in self._errors and not refusal.table_full:
            _log.warning(
                "the switch of %s refused %s: %s", self.wiring.name, command, refusal.error
            )
        self._errors[refusal.error] = None
        match command:
            case of.ReadRules(token) if token in self._readers and refusal.retry:
                self.send(command)
            case of.ReadRules(token, table) if token in self._readers:
                self._unreadable |= table is None
                self._readers.pop(token)(())
            case of.AddMeter():
                self.capabilities = replace(self.capabilities, meters=False)
            case of.ReadPorts():
                self._polling = self._silent = False
            case of.Install(entry):
                self.reconciler.note_refusal(command)
                if refusal.vanished:
                    return  # the audit puts it back
                if isinstance(entry, Group):
                    self.capabilities = replace(self.capabilities, groups=False)
                elif refusal.table_full:
                    self._shrink_budget(needs_room=not is_unit_rule(entry))
                elif DecrementTtl() in entry.actions and not self._described.missing_tables:
                    self.capabilities = replace(self.capabilities, dec_ttl=False)

    def _shrink_budget(self, needs_room: bool) -> None:
        held = sum(map(is_unit_rule, (self.reconciler.installed or {}).values()))
        budget = max(min(self.budget, held) - needs_room, 0)
        if self.budget == self._configured_budget:
            _log.warning("a table of the switch of %s is full", self.wiring.name)
        self.budget = budget
