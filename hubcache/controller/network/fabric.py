"""The network half of the controller: switches, links, routes and users."""

import logging
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address

from hubcache.controller.network.compiler import base_entries, read_reported_rates
from hubcache.controller.network.host_checks import HostChecks
from hubcache.controller.network.in_band import ControlPaths
from hubcache.controller.network.links import Links
from hubcache.controller.network.probes import is_probe
from hubcache.controller.network.probing import Probing
from hubcache.controller.network.routing import Routes
from hubcache.controller.network.state import CableWay, FabricState, Gateways
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import Group, Rule
from hubcache.controller.switches.switch import Switch
from hubcache.controller.users.host_tracker import HostTracker
from hubcache.controller.users.users import User
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._wiring import edges_of, wire

_log = logging.getLogger(__name__)

_AUDIT_INTERVAL_S = 30.0
_MAX_UNKNOWN_SWITCHES = 64


class Fabric:
    """Takes every switch event, and keeps each switch's rules true to the links and the users."""

    def __init__(
        self,
        now: float,
        cluster: Cluster,
        metrics: ControllerMetrics,
        on_attach: Callable[[float, User], None],
    ) -> None:
        wiring = wire(cluster)
        self._settings = cluster.controller
        self.switches = {
            name: Switch(site, self._settings.rule_budget, metrics) for name, site in wiring.items()
        }
        self.links = Links(now, cluster)
        self.probing = Probing(now, cluster, self.switches, self.links)
        self.host_checks = HostChecks(cluster, self.switches)
        self.host_tracker = HostTracker(cluster, self.switches, metrics, on_attach)
        self.state = FabricState(
            cluster,
            wiring,
            Routes(list(wiring), self.links.forwarding_weights()),
            live_edges=frozenset(edges_of(wiring)),
            gateways={name: [(cluster.hub, 1.0)] for name in wiring},
        )
        self.recovering = True
        """While set, what the switches already hold is left as it is."""
        self.unknown_switches: dict[int, of.SwitchChannel] = {}
        self._by_dpid = {switch.wiring.dpid: switch for switch in self.switches.values()}
        self._stale = set(wiring)
        self._waiting: list[tuple[dict[str, int], Callable[[], None]]] = []
        self._ticked_at = now
        self._audit_s = min(_AUDIT_INTERVAL_S, self._settings.user_timeout_s / 3)
        self._audit_at = {
            name: now + self._audit_s * (1 + index / len(wiring))
            for index, name in enumerate(wiring)
        }
        self._control = ControlPaths(cluster, wiring) if self._settings.in_band else None
        self._broken: frozenset[CableWay] = frozenset()
        self._to_repath: dict[str, None] = {}
        for name in wiring if self._control else ():
            self._declare_control(name, force=False)

    @property
    def mtu(self) -> int:
        """The largest packet that every link carries."""
        return self.probing.least_mtu

    def connected(self, now: float, channel: of.SwitchChannel) -> None:
        switch = self._by_dpid.get(channel.dpid)
        if switch is None:
            _log.warning("the switch with datapath id %#x is not in the cluster", channel.dpid)
            if len(self.unknown_switches) < _MAX_UNKNOWN_SWITCHES:
                self.unknown_switches[channel.dpid] = channel
            else:
                channel.close()
            return
        _log.info("the switch of %s has connected", switch.wiring.name)
        previous = switch.channel
        switch.connect(channel)
        if previous:
            previous.close()
        self._stale.add(switch.wiring.name)
        switch.read_everything(partial(self._recall, switch))

    def disconnected(self, channel: of.SwitchChannel) -> None:
        if self.unknown_switches.get(channel.dpid) is channel:
            del self.unknown_switches[channel.dpid]
        elif switch := self._switch_of(channel):
            _log.warning("the switch of %s has disconnected", switch.wiring.name)
            switch.disconnect()
            self.probing.fail(switch, "a switch is not connected")
            self.host_checks.forget(switch)
            self._wake()

    def handle(self, now: float, channel: of.SwitchChannel, event: of.Event) -> None:
        if (switch := self._switch_of(channel)) is None:
            return
        site, capabilities = switch.wiring.name, switch.capabilities
        switch.handle(now, event)
        match event:
            case of.PacketIn() if is_probe(event.frame):
                self.probing.probe_in(now, switch, event)
            case of.PacketIn() if switch.programmed:
                if not self.host_checks.packet_in(switch, event):
                    self.host_tracker.packet_in(now, switch, event)
            case of.PortsRead():
                self.probing.counted(now, switch, event)
                if switch.programmed:
                    self.host_checks.ask(now, switch)
            case of.PortDown(port):
                self.probing.fail(switch, "its port is down", port)
                self.host_checks.review(switch)
                self.host_tracker.port_down(site, port)
            case of.BarrierReply():
                self._wake()
            case of.ErrorReply() if switch.capabilities != capabilities:
                self._stale.add(site)
            case of.RulesCounted() if switch.has_drifted(event):
                _log.warning("something else changed the rules of %s; reading them again", site)
                switch.read_everything(partial(self._recall, switch))

    def tick(self, now: float) -> None:
        """Call several times in each `probe_interval_s`. The switches take turns, because probes
        that all came back at once would measure the controller's own queue."""
        before, self._ticked_at = self._ticked_at, now
        self.host_tracker.tick(now, lambda: self.mtu)
        if site := next(iter(self._to_repath), None):  # one a call, so that no turn is long
            del self._to_repath[site]
            self._declare_control(site, force=True)
        for index, (name, switch) in enumerate(self.switches.items()):
            phase = (index + 0.5) / len(self.switches)
            if not _turn_has_come(before, now, self._settings.probe_interval_s, phase):
                continue
            self.probing.send(now, switch)
            if switch.channel is None:
                continue
            switch.poll_ports(now, self._settings.link_timeout_s / 4)
            if now >= self._audit_at[name] and switch.programmed:
                self._audit_at[name] = now + self._audit_s
                switch.count_rules()
                switch.read_rules(partial(self.host_tracker.expire, now, name), Table.CLASSIFY)

    def end_recovery(self) -> None:
        self.recovering = False
        for switch in self.switches.values():
            switch.reconciler.stop_keeping()
            if switch.channel is None:
                self.probing.fail(switch, "a switch has not connected")

    def follow_links(self) -> bool:
        """Route on the links as they now are, and say whether they had changed."""
        if not self.links.changed:
            return False
        self.links.changed = False
        routes = Routes(list(self.switches), self.links.forwarding_weights())
        rates = self.links.reported_rates_mbps()
        dead = self.probing.dead_cables
        self._set_state(
            replace(self.state, routes=routes, reported_rates_mbps=rates, dead_cables=dead)
        )
        if (broken := self.probing.broken_cables) != self._broken:
            self._broken = broken
            if self._control:
                self._to_repath |= dict.fromkeys(self.switches)
                for switch in self.switches.values():
                    switch.forget_delay()
        return True

    def set_edges(self, live: Set[str], gateways: Mapping[str, Gateways]) -> None:
        if live != self.state.live_edges or gateways != self.state.gateways:
            self._set_state(replace(self.state, live_edges=live, gateways=gateways))

    def set_origins(self, resolved: Mapping[str, Sequence[IPv4Address]]) -> None:
        """By URL, the addresses of the origins that the cluster file gives by name."""
        if resolved != self.state.resolved:
            self._set_state(replace(self.state, resolved=resolved))

    def flush(self) -> int:
        """Send each switch what has changed, and count it."""
        sent = 0
        for name, switch in self.switches.items():
            if name in self._stale and switch.programmed:
                self._stale.remove(name)
                entries = base_entries(self.state, name, switch.capabilities)
                # What a restart found may lead into a link that has failed since.
                switch.reconciler.declare("base", entries, force=bool(self._broken))
            sent += switch.flush()
        return sent

    def when_confirmed(self, callback: Callable[[], None]) -> None:
        """Call back once every connected switch has confirmed all that has been flushed."""
        serials = {
            name: switch.reconciler.sent_serial
            for name, switch in self.switches.items()
            if switch.reconciler.confirmed_serial < switch.reconciler.sent_serial
        }
        if serials:
            self._waiting.append((serials, callback))
        else:
            callback()

    def _declare_control(self, site: str, force: bool) -> None:
        assert self._control
        rules = self._control.rules(site, self._broken, self.switches[site].channel is not None)
        for name, switch in self.switches.items():
            switch.reconciler.declare(("control", site), rules.get(name, ()), force)

    def _wake(self) -> None:
        while self._waiting:
            serials, callback = self._waiting[0]
            for name in list(serials):
                if self.switches[name].reconciler.confirmed_serial < serials[name]:
                    return
                del serials[name]
            del self._waiting[0]
            callback()

    def _set_state(self, state: FabricState) -> None:
        self.state = state
        self._stale.update(self.switches)

    def _switch_of(self, channel: of.SwitchChannel) -> Switch | None:
        switch = self._by_dpid.get(channel.dpid)
        return switch if switch and switch.channel is channel else None

    def _recall(self, switch: Switch, rules: list[Rule], groups: Sequence[Group]) -> None:
        site = switch.wiring.name
        # A release with fewer tables left rules that cannot work beside ours.
        ours = any(rule.goto == Table.DELIVER for rule in rules)
        switch.reconciler.read([*rules, *groups], keep_existing=self.recovering and ours)
        if self.recovering:
            for sender, rate_mbps in read_reported_rates(rules, switch.wiring).items():
                if (sender, site) in self.links.states:
                    self.links.report_rate((sender, site), rate_mbps)
        self.host_tracker.recall(self._ticked_at, site, rules)


def _turn_has_come(before: float, now: float, interval_s: float, phase: float) -> bool:
    return (now / interval_s - phase) // 1 > (before / interval_s - phase) // 1
