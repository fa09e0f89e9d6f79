"""An OpenFlow switch in memory."""

from collections import deque

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import (
    DecrementTtl,
    Group,
    Rule,
    ToGroup,
)
from hubcache.controller.openflow.sharing import on_switch
from hubcache.controller.switches.reconciler import is_unit_rule
from hubcache.controller.switches.switch import ROOM_TEST
from tests.controller.walk import Table


class FakeSwitch(Table):
    def __init__(self, lab, wiring):
        super().__init__()
        self.lab, self.wiring, self.dpid = lab, wiring, wiring.dpid
        self.inbox = deque()
        self.changes = []
        self.frames = []
        self.packets = {}
        self.received_bytes = {}
        self.paused = False
        self.max_unit_rules = None
        self.unsupported = ()
        self.description = of.SwitchDescribed()
        self.meters = {}
        self.missing_ports = set()
        """Ports of its wiring that it does not have."""

    def send(self, commands):
        self.inbox.extend(commands)

    def close(self):
        self.inbox.clear()
        self.lab.controller.fabric.disconnected(self)

    def tell(self, event):
        self.lab.controller.fabric.handle(self.lab.now, self, event)

    def set_port(self, port, up):
        (self.down_ports.discard if up else self.down_ports.add)(port)
        self.tell(of.PortUp(port) if up else of.PortDown(port))

    def work(self):
        while self.inbox and not self.paused:
            if event := self._run(self.inbox.popleft()):
                self.tell(event)

    def _run(self, command):
        rules = [entry for entry in self.entries.values() if isinstance(entry, Rule)]
        match command:
            case of.Install():
                return self._install(command)
            case of.Remove(entry):
                self._record(command)
                self.entries.pop(entry.key, None)
            case of.AddMeter() if "meters" in self.unsupported:
                return of.ErrorReply(command, "no meters")
            case of.Barrier(serial):
                return of.BarrierReply(serial)
            case of.ReadGroups():
                return of.GroupsRead([e for e in self.entries.values() if isinstance(e, Group)])
            case of.AddMeter(meter, rate):
                self.meters[meter] = rate
            case of.ReadMeters():
                return of.MetersRead(dict(self.meters))
            case of.DescribeSwitch():
                return self.description
            case of.ReadRules() if "reads" in self.unsupported:
                return of.ErrorReply(command, "no reads")
            case of.ReadRules(token, table, (value, mask)):
                chosen = [rule for rule in rules if table in (None, rule.table)]
                chosen = [rule for rule in chosen if on_switch(rule, None)[1] & mask == value]
                return of.RulesRead(token, [(r, self.packets.get(r.key, 0)) for r in chosen])
            case of.CountRules():
                return of.RulesCounted(len(rules))
            case of.ReadPorts():
                return of.PortsRead(dict(self.received_bytes))
            case of.DescribePorts():
                ports = self.wiring.fixed_ports - self.missing_ports
                return of.PortsDescribed({port: port not in self.down_ports for port in ports})
            case of.PacketOut(frame, ports):
                for port in ports:
                    self.lab.transmit(self, port, frame)
        return None

    def _record(self, change):
        if change.entry != ROOM_TEST:
            self.changes.append(change)

    def _install(self, command):
        entry = command.entry
        self._record(command)
        if isinstance(entry, Group):
            if "groups" in self.unsupported:
                return of.ErrorReply(command, "no groups")
            if command.replaces and entry.key not in self.entries:
                return of.ErrorReply(command, "no such group", vanished=True)
            assert command.replaces == (entry.key in self.entries)
        else:
            groups = [action.group for action in entry.actions if isinstance(action, ToGroup)]
            if not self.entries.keys() >= set(groups):
                return of.ErrorReply(command, "no such group", vanished=True)
            if entry.meter and ("meters" in self.unsupported or entry.meter not in self.meters):
                return of.ErrorReply(command, "no such meter", vanished=True)
            if DecrementTtl() in entry.actions and "dec_ttl" in self.unsupported:
                return of.ErrorReply(command, "no dec_ttl")
            full = sum(map(is_unit_rule, self.entries.values())) == self.max_unit_rules
            if full and is_unit_rule(entry) and entry.key not in self.entries:
                return of.ErrorReply(command, "full", table_full=True)
        self.entries[entry.key] = entry
        return None
