"""Learns users from their packets and from the mobile core, and answers ARP."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv4Address

from hubcache._errors import InputError
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import TABLE_PORT, Rule
from hubcache.controller.switches.switch import PACKET_INS_PER_S, CountedRules, Switch
from hubcache.controller.users.frames import HostFrame, arp_reply, read_host_frame
from hubcache.controller.users.rules import read_user, user_rules
from hubcache.controller.users.users import User, Users
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import Cluster

_log = logging.getLogger(__name__)


class HostTracker:
    """Learns where users are attached from their frames, and gives each its rules."""

    def __init__(
        self,
        cluster: Cluster,
        switches: Mapping[str, Switch],
        metrics: ControllerMetrics,
        on_attach: Callable[[float, User], None],
    ) -> None:
        self.users = Users()
        self._cluster = cluster
        self._switches = switches
        self._metrics = metrics
        self._on_attach = on_attach
        self._allowance: dict[str, tuple[float, float]] = {}

    def attach(self, now: float, user: User) -> None:
        """Raises InputError for a user that cannot be there."""
        before = self.users.get(user.address)
        if user.site not in self._switches:
            raise InputError(f"unknown site {user.site!r}")
        if user.port in self._switches[user.site].wiring.fixed_ports:
            raise InputError(f"port {user.port} of {user.site} is not an access port")
        if IPv4Address(user.address) not in (prefix := self._cluster.addressing.user_prefix):
            raise InputError(f"{user.address} is outside addressing.user_prefix, {prefix}")
        if before is None and len(self.users) >= self._cluster.controller.max_users:
            raise InputError("the cluster already has controller.max_users users")
        if user == before:
            return
        self.users.put(now, user)
        home = self._switches[user.site].wiring
        for site, switch in self._switches.items():
            rules = user_rules(self._cluster, home, user, site)
            switch.reconciler.declare(("user", user.address), rules, force=True)
        _log.debug("user %s is at %s, port %d", user.address, user.site, user.port)
        self._metrics.user_events.labels("handover" if before else "attach").inc()
        self._on_attach(now, user)

    def detach(self, address: str) -> None:
        self.users.remove(address)
        for switch in self._switches.values():
            switch.reconciler.declare(("user", address), (), force=True)
        self._metrics.user_events.labels("detach").inc()

    def problems(self) -> Iterator[str]:
        if len(self.users) >= (most := self._cluster.controller.max_users):
            yield f"the cluster has controller.max_users users, {most}, so no more can attach"

    def port_down(self, site: str, port: int) -> None:
        for user in self.users:
            if (user.site, user.port) == (site, port) and not user.announced:
                self.detach(user.address)

    def recall(self, now: float, site: str, rules: Iterable[Rule]) -> None:
        """Take back the users that a switch's rules admit, unless they have been seen since."""
        for rule in rules:
            if (user := read_user(rule, site)) and self.users.get(user.address) is None:
                self._try_attach(now, user)

    def expire(self, now: float, site: str, rules: CountedRules) -> None:
        for rule, packets in rules:
            user = read_user(rule, site)
            if user and not user.announced and self.users.get(user.address) == user:
                silence_s = self.users.silence_s(now, user.address, packets)
                if silence_s >= self._cluster.controller.user_timeout_s:
                    self.detach(user.address)

    def packet_in(self, now: float, switch: Switch, event: of.PacketIn) -> None:
        if not self._within_rate(now, switch.wiring.name):
            outcome = "limited"
        elif (frame := read_host_frame(event.frame)) and self._accept(now, switch, event, frame):
            outcome = "handled"
            if frame.asks_for and self._answers_for(frame.asks_for, frame.address):
                switch.send(of.PacketOut(arp_reply(frame, frame.asks_for), [event.port]))
        else:
            outcome = "rejected"
        self._metrics.packet_ins.labels(outcome).inc()

    def _accept(self, now: float, switch: Switch, event: of.PacketIn, frame: HostFrame) -> bool:
        here = switch.wiring
        for host in (here.edge, here.router):
            if host and host.port == event.port:
                return True
        known = self.users.get(frame.address)
        if known and known.mac != frame.mac:
            return False  # an address stays with its MAC until that user leaves
        user = User(
            frame.address, frame.mac, here.name, event.port, bool(known and known.announced)
        )
        if user == known:
            return True
        if not self._try_attach(now, user):
            return False
        # The rules go first, so that the packet which follows the answer finds them.
        switch.flush()
        if not frame.is_arp:
            switch.send(of.PacketOut(event.frame, [TABLE_PORT], in_port=event.port))
        return True

    def _try_attach(self, now: float, user: User) -> bool:
        try:
            self.attach(now, user)
        except InputError as error:
            _log.debug("not a user: %s", error)
            return False
        return True

    def _answers_for(self, address: str, asker: str) -> bool:
        """The gateway stands in for every host but absent users, so that nothing floods."""
        if IPv4Address(address) in self._cluster.addressing.user_prefix:
            return address != asker and self.users.get(address) is not None
        return address != asker

    def _within_rate(self, now: float, site: str) -> bool:
        """A token bucket behind the switch's meter, for switches that have none."""
        tokens, then = self._allowance.get(site, (PACKET_INS_PER_S, now))
        tokens = min(tokens + (now - then) * PACKET_INS_PER_S, PACKET_INS_PER_S)
        self._allowance[site] = (tokens - 1 if tokens >= 1 else tokens, now)
        return tokens >= 1
