"""One site's switch: its connection, and keeping its tables as declared."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import PACKET_IN_METER, Capabilities
from hubcache.controller.openflow.rules import Group, Rule
from hubcache.controller.switches.load import Load
from hubcache.controller.switches.reconciler import Reconciler, is_unit_rule
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._wiring import SiteWiring

_log = logging.getLogger(__name__)

PACKET_INS_PER_S = 200
_UNRESPONSIVE_S = 10.0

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
        """Most unit rules. A full table lowers it until the switch reconnects."""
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
        self._counted_at_serial: int | None = None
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
        if self.reconciler.refused:
            yield f"{name} refused {len(self.reconciler.refused)} rules"
        if self.budget < self._configured_budget:
            yield f"{name} has a full table, so it keeps only {self.budget} steering rules"
        if not self.capabilities.groups:
            yield f"{name} refused a group, so it has no fast failover and does not split misses"

    def send(self, *commands: of.Command) -> None:
        if self.channel:
            self.channel.send(commands)

    def connect(self, channel: of.SwitchChannel) -> None:
        self.disconnect()
        self.channel = channel
        self.capabilities, self.budget = Capabilities(), self._configured_budget
        self.send(of.AddMeter(PACKET_IN_METER, PACKET_INS_PER_S), of.DescribePorts())

    def disconnect(self) -> None:
        self.channel, self._polling, self.ports = None, False, None
        self._readers.clear()
        self.reconciler.lose_track()

    def read_rules(self, done: Callable[[CountedRules], None], table: int | None = None) -> None:
        token = next(_tokens)
        self._readers[token] = done
        self.send(of.ReadRules(token, table))

    def read_everything(self, done: Callable[[list[Rule], Sequence[Group]], None]) -> None:
        """Nothing is changed on the switch until `done` hands the result to the reconciler."""
        self.reconciler.installed, self._groups = None, ()
        self.send(of.ReadGroups(), of.Barrier(self.reconciler.sent_serial))
        self.read_rules(lambda rules: done([rule for rule, _ in rules], self._groups))

    def count_rules(self) -> None:
        """A cheap audit: reading thousands of rules would stall the controller."""
        if self.reconciler.confirmed:
            self._counted_at_serial = self.reconciler.sent_serial
            self.send(of.CountRules())

    def has_drifted(self, counted: of.RulesCounted) -> bool:
        installed = self.reconciler.installed
        if installed is None or self._counted_at_serial != self.reconciler.sent_serial:
            return False
        return counted.count != sum(isinstance(entry, Rule) for entry in installed.values())

    def forget_delay(self) -> None:
        """Its connection may now take another path."""
        self._round_trips_s.clear()

    def poll_ports(self, now: float, interval_s: float) -> None:
        if not self._polling and now - self._polled_at >= interval_s:
            self._polled_at, self._polling = now, True
            self.send(of.ReadPorts())
        elif self._polling and self.channel and now - self._polled_at > _UNRESPONSIVE_S:
            _log.warning("the switch of %s does not answer", self.wiring.name)
            self.channel.close()

    def flush(self) -> int:
        if not (commands := self.reconciler.flush()):
            return 0
        changes = sum(not isinstance(command, of.Barrier) for command in commands)
        self.flow_mods += changes
        self._flow_mods_metric.inc(changes)
        self.send(*commands)
        return changes

    def handle(self, now: float, event: of.Event) -> None:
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
                self._polling, self.answered_at = False, now
            case of.PortsDescribed(up):
                self.ports = dict(up)
            case of.PortDown(port, deleted=True) if self.ports is not None:
                self.ports.pop(port, None)
            case of.PortUp(port) | of.PortDown(port) if self.ports is not None:
                self.ports[port] = isinstance(event, of.PortUp)
            case of.ErrorReply():
                self._degrade(event)

    def _degrade(self, refusal: of.ErrorReply) -> None:
        self._errors_metric.inc()
        command = refusal.command
        if not refusal.table_full:
            _log.warning(
                "the switch of %s refused %s: %s", self.wiring.name, command, refusal.error
            )
        if isinstance(command, of.AddMeter):
            self.capabilities = replace(self.capabilities, meters=False)
        elif isinstance(command, of.ReadPorts):
            self._polling = False
        elif isinstance(command, of.Install):
            self.reconciler.note_refusal(command)
            if isinstance(command.entry, Group):
                self.capabilities = replace(self.capabilities, groups=False)
            elif refusal.table_full:
                self._shrink_budget(needs_room=not is_unit_rule(command.entry))

    def _shrink_budget(self, needs_room: bool) -> None:
        held = sum(map(is_unit_rule, (self.reconciler.installed or {}).values()))
        budget = max(min(self.budget, held) - needs_room, 0)
        if self.budget == self._configured_budget:
            _log.warning("a table of the switch of %s is full", self.wiring.name)
        self.budget = budget
