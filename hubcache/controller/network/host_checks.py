"""Checks over the data plane that each edge and each backhaul's router is there."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hubcache.controller.openflow import messages as of
from hubcache.controller.switches.switch import Switch
from hubcache.controller.users.frames import arp_request, read_host_frame
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._wiring import Host

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Kind:
    name: str
    interval_s: float
    tries: int
    hint: str


# Players wait on a lost edge, so it is found quickly. A backhaul may be slow and lossy.
_EDGE = _Kind("the edge", 0.5, 3, "check its cable, and that `hubcache edge-setup` has run")
_ROUTER = _Kind("the backhaul's router", 1.0, 6, "check the backhaul and `router_address`")


@dataclass
class _Check:
    kind: _Kind
    host: Host
    asked_at: float = -math.inf
    unanswered: int = 0
    mac: str | None = None
    """The one that it last used."""


class HostChecks:
    """Asks each by ARP, on the port where the cluster file has it."""

    def __init__(self, cluster: Cluster, switches: Mapping[str, Switch]) -> None:
        self.lost_edges: frozenset[str] = frozenset()
        """The sites whose edge no packet can reach."""
        self._gateway = str(cluster.addressing.virtual_gateway)
        self._switches = switches
        self._checks = {
            name: [
                _Check(kind, host)
                for kind, host in ((_EDGE, switch.wiring.edge), (_ROUTER, switch.wiring.router))
                if host
            ]
            for name, switch in switches.items()
        }

    def ask(self, now: float, switch: Switch) -> None:
        """Call when the switch has just answered, so that its own silence is no one else's."""
        for check in self._checks[switch.wiring.name]:
            if now - check.asked_at >= check.kind.interval_s:
                check.asked_at = now
                check.unanswered += 1
                frame = arp_request(str(check.host.address), self._gateway)
                switch.send(of.PacketOut(frame, [check.host.port]))
        self.review(switch)

    def packet_in(self, switch: Switch, event: of.PacketIn) -> bool:
        """Whether the frame was an answer, which is for no one else."""
        for check in self._checks[switch.wiring.name]:
            frame = read_host_frame(event.frame) if check.host.port == event.port else None
            if frame and frame.is_arp and frame.address == str(check.host.address):
                check.mac, check.unanswered = frame.mac, 0
                self.review(switch)
                return frame.asks_for is None
        return False

    def forget(self, switch: Switch) -> None:
        """Nothing can be known of a switch that has gone."""
        for check in self._checks[switch.wiring.name]:
            check.mac, check.unanswered = None, 0
        self.lost_edges -= {switch.wiring.name}

    def review(self, switch: Switch) -> None:
        name = switch.wiring.name
        faults = [_fault(switch, check) for check in self._checks[name] if check.kind is _EDGE]
        if any(faults) != (name in self.lost_edges):
            self.lost_edges ^= {name}
            if faults[0]:
                _log.warning("%s", faults[0])

    def problems(self) -> Iterator[str]:
        for name, switch in self._switches.items():
            if switch.channel:
                yield from filter(None, (_fault(switch, check) for check in self._checks[name]))


def port_fault(switch: Switch, port: int) -> str | None:
    if switch.channel is None or switch.ports is None or switch.ports.get(port):
        return None
    if port in switch.ports:
        return f"port {port} of {switch.wiring.name} is down"
    return f"the switch of {switch.wiring.name} has no port {port}"


def _fault(switch: Switch, check: _Check) -> str | None:
    site, host, kind = switch.wiring.name, check.host, check.kind
    if cause := port_fault(switch, host.port):
        return f"{kind.name} of {site} cannot be reached: {cause}"
    if check.unanswered > kind.tries:
        return (
            f"{kind.name} of {site}, {host.address}, does not answer on port {host.port}; "
            f"{kind.hint}"
        )
    if check.mac not in (None, host.mac):
        return (
            f"the host on port {host.port} of {site} has the MAC {check.mac}, "
            f"not the cluster file's {host.mac}"
        )
    return None
