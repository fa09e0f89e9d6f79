"""Recognises a default Mininet network, whose hosts would otherwise just lose every packet."""

import re
from ipaddress import IPv4Address

from hubcache.controller.network.fabric import Fabric
from hubcache.controller.openflow import messages as of
from hubcache.controller.users.frames import read_host_frame
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC

_PORT_NAME = re.compile(r"s\d+-eth\d+")
_FIRST_HOSTS = ("10.0.0.1", "10.0.0.2")


def mininet_hint(fabric: Fabric, dpid: int, event: of.Event) -> str | None:
    if isinstance(event, of.PortsDescribed) and dpid in fabric.unknown_switches:
        if any(map(_PORT_NAME.fullmatch, event.names.values())):
            return _hint(
                fabric, "a switch that is not in the cluster file has Mininet's port names"
            )
    elif isinstance(event, of.PacketIn) and event.frame[12:14] == b"\x08\x06":
        frame = read_host_frame(event.frame)
        if frame and frame.address in _FIRST_HOSTS and frame.mac != VIRTUAL_GATEWAY_MAC:
            address, state = IPv4Address(frame.address), fabric.state
            hosts = (
                h for s in state.wiring.values() for h in (s.edge, s.router, s.local, s.controller)
            )
            listed = any(host and host.address == address for host in hosts)
            if not listed and address not in state.cluster.addressing.user_prefix:
                return _hint(fabric, "a host uses 10.0.0.1 or 10.0.0.2")
    return None


def _hint(fabric: Fabric, sign: str) -> str:
    plan = fabric.state.cluster.addressing
    return (
        f"{sign}, as in a default Mininet network; hubcache is not a learning switch, so switches "
        f"and ports must be as in the cluster file, and hosts in {plan.user_prefix} with the "
        f"gateway {plan.virtual_gateway}: see examples/mininet"
    )
