"""The network half of the controller: switches, links, routes and users."""

import logging
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial

from hubcache.controller.network.compiler import (
    FabricState,
    Gateways,
    base_entries,
    read_reported_rates,
)
from hubcache.controller.network.frames import TRAIN_FRAME_BYTES, Probes, is_of_train, is_probe
from hubcache.controller.network.host_tracker import HostTracker
from hubcache.controller.network.links import DirectedLink, Links
from hubcache.controller.network.routing import Routes
from hubcache.controller.network.switch import Switch
from hubcache.controller.network.users import User
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import Group, Rule
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._wiring import wire

_log = logging.getLogger(__name__)

_AUDIT_INTERVAL_S = 30.0
_PROBE_LIFETIME_S = 5.0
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
        self.host_tracker = HostTracker(cluster, self.switches, metrics, on_attach)
        self.state = FabricState(
            cluster,
            wiring,
            Routes(list(wiring), self.links.forwarding_weights()),
            live_edges=frozenset(wiring),
            gateways={name: [(cluster.hub, 1.0)] for name in wiring},
        )
        self.recovering = True
        """While set, what the switches already hold is left as it is."""
        self.unknown_switches: dict[int, of.SwitchChannel] = {}
        self.miswired: dict[tuple[str, int], str] = {}
        """The site whose probes arrive on a port where they should not, by site and port."""
        self._by_dpid = {switch.wiring.dpid: switch for switch in self.switches.values()}
        self._probes = Probes()
        self._stale = set(wiring)
        self._waiting: list[tuple[dict[str, int], Callable[[], None]]] = []
        self._ticked_at = now
        self._audit_s = min(_AUDIT_INTERVAL_S, self._settings.user_timeout_s / 3)
        self._audit_at = {
            name: now + self._audit_s * (1 + index / len(wiring))
            for index, name in enumerate(wiring)
        }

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
            self._fail_links(switch, "a switch is not connected")
            self._wake()

    def handle(self, now: float, channel: of.SwitchChannel, event: of.Event) -> None:
        if (switch := self._switch_of(channel)) is None:
            return
        site, capabilities = switch.wiring.name, switch.capabilities
        switch.handle(now, event)
        match event:
            case of.PacketIn() if is_probe(event.frame):
                self._probe_in(now, switch, event)
            case of.PacketIn() if switch.programmed:
                self.host_tracker.packet_in(now, switch, event)
            case of.PortsRead(received_bytes):
                for sender, port in switch.wiring.link_ports.items():
                    if self._is_probed(way := (sender, site)):
                        self.links.counted(now, way, received_bytes.get(port, 0))
            case of.PortDown(port):
                self._fail_links(switch, "its port is down", port)
                self.host_tracker.port_down(site, port)
                self.miswired.pop((site, port), None)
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
        for index, (name, switch) in enumerate(self.switches.items()):
            phase = (index + 0.5) / len(self.switches)
            if not _turn_has_come(before, now, self._settings.probe_interval_s, phase):
                continue
            for sender in switch.wiring.link_ports:
                if (way := (sender, name)) in self.links.states and not self._is_probed(way):
                    self.links.expect_probes(now, way)
            if switch.channel is None:
                continue
            if ports := list(switch.wiring.link_ports.values()):
                switch.send(of.PacketOut(self._probes.write(switch.wiring.dpid, now), ports))
            self._send_trains(now, switch)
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
                self._fail_links(switch, "a switch has not connected")

    def follow_links(self) -> bool:
        """Route on the links as they now are, and say whether they had changed."""
        if not self.links.changed:
            return False
        self.links.changed = False
        routes = Routes(list(self.switches), self.links.forwarding_weights())
        rates = self.links.reported_rates_mbps()
        self._set_state(replace(self.state, routes=routes, reported_rates_mbps=rates))
        return True

    def set_edges(self, live: Set[str], gateways: Mapping[str, Gateways]) -> None:
        if live != self.state.live_edges or gateways != self.state.gateways:
            self._set_state(replace(self.state, live_edges=live, gateways=gateways))

    def flush(self) -> int:
        """Send each switch what has changed, and count it."""
        sent = 0
        for name, switch in self.switches.items():
            if name in self._stale and switch.programmed:
                self._stale.remove(name)
                switch.reconciler.declare(
                    "base", base_entries(self.state, name, switch.capabilities)
                )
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

    def _send_trains(self, now: float, switch: Switch) -> None:
        for receiver, port in switch.wiring.link_ports.items():
            way = (switch.wiring.name, receiver)
            if self._is_probed(way) and (frames := self.links.start_train(now, way)):
                frame = self._probes.write(switch.wiring.dpid, now, TRAIN_FRAME_BYTES)
                switch.send(of.PacketOut(frame, [port] * frames))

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
        switch.reconciler.read([*rules, *groups], keep_existing=self.recovering)
        if self.recovering:
            for sender, rate_mbps in read_reported_rates(rules, switch.wiring).items():
                if (sender, site) in self.links.states:
                    self.links.report_rate((sender, site), rate_mbps)
        self.host_tracker.recall(self._ticked_at, site, rules)

    def _is_probed(self, way: DirectedLink) -> bool:
        return way in self.links.states and all(self.switches[end].programmed for end in way)

    def _fail_links(self, switch: Switch, cause: str, only_port: int | None = None) -> None:
        site = switch.wiring.name
        for neighbour, port in switch.wiring.link_ports.items():
            if only_port in (None, port):
                for way in self.links.states.keys() & {(site, neighbour), (neighbour, site)}:
                    self.links.fail(way, cause)

    def _probe_in(self, now: float, switch: Switch, event: of.PacketIn) -> None:
        probe = self._probes.read(event.frame)
        if probe is None or now - probe[1] > _PROBE_LIFETIME_S:
            return
        sender, site = self._by_dpid[probe[0]], switch.wiring.name
        if switch.wiring.link_ports.get(sender.wiring.name) != event.port:
            if (site, event.port) not in self.miswired:
                _log.warning("port %d of %s leads to %s", event.port, site, sender.wiring.name)
            self.miswired[site, event.port] = sender.wiring.name
            self._fail_links(switch, "it is miswired", event.port)
            return
        self.miswired.pop((site, event.port), None)
        if (way := (sender.wiring.name, site)) in self.links.states:
            delay_s = now - probe[1] - sender.control_delay_s - switch.control_delay_s
            if is_of_train(event.frame):
                self.links.train_arrived(way, probe[1], delay_s * 1000)
            else:
                lag_ms = max(sender.lag_s, switch.lag_s) * 1000
                self.links.probe_arrived(now, way, delay_s * 1000, lag_ms)


def _turn_has_come(before: float, now: float, interval_s: float, phase: float) -> bool:
    return (now / interval_s - phase) // 1 > (before / interval_s - phase) // 1
