"""Relays users' DHCP to the operator's server, through the controller."""

from collections.abc import Mapping
from dataclasses import dataclass

from hubcache.controller.openflow import messages as of
from hubcache.controller.switches.switch import Switch
from hubcache.controller.users.complaints import Cause, Complaints
from hubcache.controller.users.dhcp import CLIENT_PORT, SERVER_PORT, Kind, Message, Option
from hubcache.controller.users.frames import BROADCAST_MAC, NO_ADDRESS, HostFrame, udp_frame
from hubcache.controller.users.users import User, Users, address_fault
from hubcache.topologies._cluster import ETHERNET_MTU, Cluster

_PENDING_S = 10.0
"""With the limit on each site's packet-ins, this bounds the requests that are remembered."""


@dataclass(frozen=True, slots=True)
class _Pending:
    site: str
    port: int
    vlan: int | None
    asked_at: float


class Relay:
    """Every site has the same relay address, so a lease holds wherever its user goes."""

    def __init__(
        self, cluster: Cluster, switches: Mapping[str, Switch], users: Users, complaints: Complaints
    ) -> None:
        self._plan = cluster.addressing
        self._address, self._server = str(self._plan.user_gateway), str(self._plan.dhcp_server)
        self._hub = switches[cluster.hub]
        self._switches = switches
        self._users = users
        self._complaints = complaints
        self._pending: dict[tuple[str, bytes], _Pending] = {}

    def tick(self, now: float) -> None:
        while self._pending:
            oldest = next(iter(self._pending))
            if now - self._pending[oldest].asked_at < _PENDING_S:
                return
            del self._pending[oldest]

    def from_client(
        self, now: float, site: str, port: int, frame: HostFrame, message: Message
    ) -> bool:
        """Whether it was passed on."""
        if not self._speaks_for_itself(site, port, frame, message):
            return False
        wants_lease = message.kind in (Kind.DISCOVER, Kind.REQUEST)
        if self._plan.dhcp_server is None:
            if wants_lease and not self._users.has_mac(frame.mac):
                text = "asks for DHCP, and the cluster file has no addressing.dhcp_server"
                self._complaints.add(now, Cause.NO_DHCP_SERVER, site, port, frame.mac, text)
            return False
        if wants_lease:
            text = (
                f"gets no answer from the DHCP server {self._server}; check that it runs, has free "
                f"addresses in {self._plan.user_prefix} and a route to {self._address}"
            )
            self._complaints.add(now, Cause.DHCP_UNANSWERED, site, port, frame.mac, text)
        self._pending.pop(message.transaction, None)  # so that the oldest stays first
        self._pending[message.transaction] = _Pending(site, port, frame.vlan, now)
        router = self._hub.wiring.router
        assert router
        ends = (self._address, SERVER_PORT), (self._server, SERVER_PORT)
        relayed = udp_frame(router.mac, None, *ends, bytes(message.relayed_by(self._address)))
        self._hub.send(of.PacketOut(relayed, [router.port]))
        return True

    def from_server(self, now: float, frame: HostFrame, message: Message) -> User | None:
        """Whom a frame from the hub's backhaul is for, if it is an answer that may be passed on."""
        asked = self._pending.get(message.transaction)
        ends = (frame.address, frame.to_address)
        if asked is None or not message.is_reply or ends != (self._server, self._address):
            return None
        self._complaints.mended(Cause.DHCP_UNANSWERED)
        address = message.leased_address
        if address != NO_ADDRESS and (fault := address_fault(self._plan, address)):
            text = f"cannot use its lease from the DHCP server {self._server}: {fault}"
            self._complaints.add(now, Cause.BAD_LEASE, asked.site, asked.port, message.mac, text)
            return None
        return User(address, message.mac, asked.site, asked.port, vlan=asked.vlan)

    def to_client(self, client: User, message: Message, mtu: int) -> None:
        if message.kind is not Kind.NAK:
            assert self._plan.user_gateway
            message = message.with_option(Option.ROUTER, self._plan.user_gateway.packed)
            if mtu < (int.from_bytes(message.options.get(Option.MTU, b"")[:2]) or ETHERNET_MTU):
                message = message.with_option(Option.MTU, mtu.to_bytes(2))
        mac, address = client.mac, message.client_address
        if address == NO_ADDRESS and not message.wants_broadcast:
            address = client.address
        if address == NO_ADDRESS or message.kind is Kind.NAK:
            mac, address = BROADCAST_MAC, "255.255.255.255"
        ends = (self._address, SERVER_PORT), (address, CLIENT_PORT)
        frame = udp_frame(mac, client.vlan, *ends, bytes(message))
        self._switches[client.site].send(of.PacketOut(frame, [client.port]))

    def _speaks_for_itself(self, site: str, port: int, frame: HostFrame, message: Message) -> bool:
        if message.is_reply or message.mac != frame.mac or message.relay_address != NO_ADDRESS:
            return False
        if message.kind not in (Kind.RELEASE, Kind.DECLINE):
            return True
        # These end a lease, so they count only from where its user is.
        holders = map(self._users.get, (message.client_address, message.requested_address or ""))
        return all((h.mac, h.site, h.port) == (frame.mac, site, port) for h in holders if h)
