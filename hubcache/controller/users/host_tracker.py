"""Learns users from their packets and from the mobile core, and answers as their gateway."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network

from hubcache._errors import InputError
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import TABLE_PORT, Rule
from hubcache.controller.switches.switch import PACKET_INS_PER_S, CountedRules, Switch
from hubcache.controller.users.challenges import ASKS, Challenge, Challenges
from hubcache.controller.users.complaints import Cause, Complaints
from hubcache.controller.users.dhcp import SERVER_PORT, Kind, read_message
from hubcache.controller.users.frames import (
    NO_ADDRESS,
    HostFrame,
    arp_reply,
    echo_reply,
    read_host_frame,
    read_ipv6,
)
from hubcache.controller.users.relay import Relay
from hubcache.controller.users.rules import gateway_addresses, read_user, user_rules
from hubcache.controller.users.users import User, Users, address_fault
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import ETHERNET_MTU, Cluster
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC

_log = logging.getLogger(__name__)

_GUARD_S = 60.0
"""How long after a copy of a user was last seen its moves wait for a challenge."""
_MININET_HOSTS = IPv4Network("10.0.0.0/24")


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
        self._allowance: dict[tuple[str, bool], tuple[float, float]] = {}
        self._gateways = gateway_addresses(cluster)
        self._edges = {str(s.wiring.edge.address) for s in switches.values() if s.wiring.edge}
        self._complaints = Complaints()
        self._relay = Relay(cluster, switches, self.users, self._complaints)
        self._challenges = Challenges(self._gateways[-1], switches, self._settle)
        self._guarded_until: dict[str, float] = {}
        self._mtu: Callable[[], int] = lambda: ETHERNET_MTU

    def attach(self, now: float, user: User) -> None:
        """On the mobile core's word, which ends any dispute. Raises InputError for a user that
        cannot be there."""
        self._place(now, user)
        self._end_dispute(user.address)

    def detach(self, address: str) -> None:
        self._end_dispute(address)
        self._remove(address)

    def tick(self, now: float, mtu: Callable[[], int]) -> None:
        """`mtu` gives the largest packet that every link carries."""
        self._mtu = mtu
        self._relay.tick(now)
        self._challenges.tick(now)
        self._complaints.tick(now)

    def problems(self) -> Iterator[str]:
        return self._complaints.lines(notes=False)

    def notes(self) -> Iterator[str]:
        return self._complaints.lines(notes=True)

    def port_down(self, site: str, port: int) -> None:
        self._complaints.port_down(site, port)
        for user in self.users:
            if (user.site, user.port) == (site, port) and not user.announced:
                self._remove(user.address)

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
        router = switch.wiring.router
        from_backhaul = router is not None and router.port == event.port
        if not self._within_rate(now, (switch.wiring.name, from_backhaul)):
            outcome = "limited"
        else:
            outcome = "handled" if self._handle(now, switch, event, from_backhaul) else "rejected"
        self._metrics.packet_ins.labels(outcome).inc()

    def _handle(self, now: float, switch: Switch, event: of.PacketIn, from_backhaul: bool) -> bool:
        here, frame = switch.wiring, read_host_frame(event.frame)
        if event.port not in here.fixed_ports:
            if frame:
                return self._from_access_port(now, switch, event, frame)
            self._note_ipv6(now, here.name, event)
        elif frame and (from_backhaul or (here.edge and here.edge.port == event.port)):
            if data := frame.udp_data(SERVER_PORT):
                at_hub = from_backhaul and here.name == self._cluster.hub
                return at_hub and self._from_dhcp_server(now, frame, data)
            self._answer(switch, event.port, frame, from_backhaul)
            return True
        return False

    def _from_access_port(
        self, now: float, switch: Switch, event: of.PacketIn, frame: HostFrame
    ) -> bool:
        site, known = switch.wiring.name, self.users.get(frame.address)
        dhcp = frame.udp_data(SERVER_PORT)
        for_gateway = dhcp is not None or (frame.is_ping and frame.to_address in self._gateways)
        at_home = known and (known.mac, known.site, known.port) == (frame.mac, site, event.port)
        if known and at_home and for_gateway and frame.vlan is None:
            frame = replace(frame, vlan=known.vlan)  # the switch has taken the tag off
        user = User(frame.address, frame.mac, site, event.port, vlan=frame.vlan)
        if dhcp is not None and (
            self._cluster.addressing.dhcp_server or user.address == NO_ADDRESS
        ):
            return self._from_dhcp_client(now, user, frame, dhcp)
        if fault := address_fault(self._cluster.addressing, frame.address):
            self._note_bad_address(now, user, frame, fault)
            return False
        if not self._claim(now, user):
            return False
        if for_gateway or frame.is_arp:
            self._answer(switch, event.port, frame, from_backhaul=False)
        elif self.users.get(user.address) != known:
            switch.send(of.PacketOut(event.frame, [TABLE_PORT], in_port=event.port))
        return True

    def _from_dhcp_client(self, now: float, user: User, frame: HostFrame, data: bytes) -> bool:
        if (message := read_message(data)) is None:
            return False
        leaving = self.users.get(message.client_address) if message.kind is Kind.RELEASE else None
        if message.kind in (Kind.RELEASE, Kind.DECLINE):
            # Or a host could copy a user, and end its lease before it is found out.
            addresses = (message.client_address, message.requested_address or "")
            if any(c and c.moved for c in map(self._challenges.get, addresses)):
                return False
        if not self._relay.from_client(now, user.site, user.port, frame, message):
            return False
        if leaving and not leaving.announced:
            self.detach(leaving.address)
        return True

    def _from_dhcp_server(self, now: float, frame: HostFrame, data: bytes) -> bool:
        message = read_message(data)
        if not (message and (client := self._relay.from_server(now, frame, message))):
            return False
        if message.kind is Kind.ACK and client.address != NO_ADDRESS:
            self._claim(now, client)
        self._relay.to_client(client, message, self._mtu())
        return True

    def _claim(self, now: float, user: User) -> bool:
        """Whether the host now has the address that it uses."""
        holder, dispute = self.users.get(user.address), self._challenges.get(user.address)
        if holder and holder.mac == user.mac:
            user = replace(user, announced=holder.announced)
        if user == holder:
            return True
        if holder and holder.mac != user.mac and holder.announced:
            self._refuse(now, user, f"the mobile core gave it to {holder.mac}")
            return False
        if holder and (holder.mac != user.mac or now < self._guarded_until.get(user.address, 0)):
            self._challenges.start(now, holder, user, moved=False)
            return False
        if not self._try_attach(now, user):
            return False
        if dispute and dispute.moved:
            dispute.claims += user != dispute.holder
        else:
            self._challenges.cancel(user.address)
            if holder and (holder.site, holder.port) != (user.site, user.port):
                self._challenges.start(now, holder, user, moved=True)
        # The rules go first, so that the packet which follows the answer finds them.
        self._switches[user.site].flush()
        return True

    def _settle(self, now: float, challenge: Challenge) -> None:
        holder, claimant, answers = challenge.holder, challenge.claimant, challenge.answers
        if challenge.moved:
            # A device that goes to and fro misses some questions. One that was copied never left.
            contested = challenge.claims > 1 or self.users.get(holder.address) != holder
            if (answers or 0) >= (ASKS - 1 if contested else ASKS) and self._try_attach(
                now, holder
            ):
                self._guard(now, holder, claimant)
        elif answers is None:
            self._refuse(now, claimant, f"the switch of {holder.site} cannot ask its holder")
        elif not (answers or challenge.sending):
            self._guarded_until.pop(holder.address, None)
            self._try_attach(now, claimant)
        elif claimant.mac == holder.mac:
            self._guard(now, holder, claimant)
        else:
            where = f"on port {holder.port} of {holder.site}"
            self._refuse(now, claimant, f"{holder.mac} {where} has it and still answers")

    def _guard(self, now: float, holder: User, copy: User) -> None:
        if self.users.get(holder.address):
            self._guarded_until[holder.address] = now + _GUARD_S
        text = (
            f"copies the MAC and address of {holder.address}, "
            f"who still answers on port {holder.port} of {holder.site}"
        )
        self._complain(now, Cause.COPIED, copy, text)

    def _refuse(self, now: float, user: User, reason: str) -> None:
        self._complain(now, Cause.REFUSED_CLAIM, user, f"is refused {user.address}: {reason}")

    def _end_dispute(self, address: str) -> None:
        self._challenges.cancel(address)
        self._guarded_until.pop(address, None)

    def _place(self, now: float, user: User) -> None:
        before = self.users.get(user.address)
        if user.site not in self._switches:
            raise InputError(f"unknown site {user.site!r}")
        if user.port in self._switches[user.site].wiring.fixed_ports:
            raise InputError(f"port {user.port} of {user.site} is not an access port")
        if fault := address_fault(self._cluster.addressing, user.address):
            raise InputError(fault)
        if before is None and len(self.users) >= (most := self._cluster.controller.max_users):
            full = f"the cluster already has controller.max_users users, {most}"
            self._complain(now, Cause.NO_ROOM, user, f"cannot attach: {full}")
            raise InputError(full)
        if user == before:
            return
        self.users.put(now, user)
        self._complaints.attached(user.site, user.mac)
        home = self._switches[user.site].wiring
        for site, switch in self._switches.items():
            rules = user_rules(self._cluster, home, user, site)
            switch.reconciler.declare(("user", user.address), rules, force=True)
        _log.debug("user %s is at %s, port %d", user.address, user.site, user.port)
        moved = before and before.mac == user.mac
        self._metrics.user_events.labels("handover" if moved else "attach").inc()
        self._on_attach(now, user)

    def _remove(self, address: str) -> None:
        self.users.remove(address)
        self._guarded_until.pop(address, None)
        self._complaints.mended(Cause.NO_ROOM)
        for switch in self._switches.values():
            switch.reconciler.declare(("user", address), (), force=True)
        self._metrics.user_events.labels("detach").inc()

    def _try_attach(self, now: float, user: User) -> bool:
        try:
            self._place(now, user)
        except InputError as error:
            _log.debug("not a user: %s", error)
            return False
        return True

    def _answer(self, switch: Switch, port: int, frame: HostFrame, from_backhaul: bool) -> None:
        if frame.is_ping and frame.to_address in self._gateways:
            switch.send(of.PacketOut(echo_reply(frame), [port]))
        elif frame.asks_for and frame.is_question and self._owns(frame.asks_for, from_backhaul):
            switch.send(of.PacketOut(arp_reply(frame, frame.asks_for), [port]))

    def _owns(self, address: str, from_backhaul: bool) -> bool:
        """Inside the cluster the gateway stands in for every host but absent users, so that nothing
        floods. On a backhaul's LAN other addresses are other people's."""
        if address in self._gateways or address in self._edges or self.users.get(address):
            return True
        return not (from_backhaul or IPv4Address(address) in self._cluster.addressing.user_prefix)

    def _note_bad_address(self, now: float, host: User, frame: HostFrame, fault: str) -> None:
        """Only of a host that tries to reach someone. Phones that work leak other addresses too."""
        tries = frame.is_question or (not frame.is_arp and frame.to_mac == VIRTUAL_GATEWAY_MAC)
        address, plan = IPv4Address(host.address), self._cluster.addressing
        if tries and not (address.is_unspecified or self.users.has_mac(host.mac)):
            hint = ""
            if address in _MININET_HOSTS:
                hint = f"; in Mininet, set ipBase='{plan.user_prefix}'"
            elif address.is_link_local:
                hint = "; a host takes such an address when DHCP fails"
            self._complain(now, Cause.BAD_ADDRESS, host, f"is dropped: {fault}{hint}")

    def _note_ipv6(self, now: float, site: str, event: of.PacketIn) -> None:
        if found := read_ipv6(event.frame):
            mac, target = found
            cause, text = Cause.IPV6, f"sends IPv6 to {target}, and the cluster carries only IPv4"
            if target.is_multicast or target.is_link_local:
                cause, text = Cause.IPV6_ENABLED, "has IPv6 on, and the cluster carries only IPv4"
            self._complaints.add(now, cause, site, event.port, mac, text)

    def _complain(self, now: float, cause: Cause, host: User, text: str) -> None:
        self._complaints.add(now, cause, host.site, host.port, host.mac, text)

    def _within_rate(self, now: float, source: tuple[str, bool]) -> bool:
        """A token bucket behind the switch's meter, for switches that have none."""
        tokens, then = self._allowance.get(source, (PACKET_INS_PER_S, now))
        tokens = min(tokens + (now - then) * PACKET_INS_PER_S, PACKET_INS_PER_S)
        self._allowance[source] = (tokens - 1 if tokens >= 1 else tokens, now)
        return tokens >= 1
