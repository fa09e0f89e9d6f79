"""Makes each bridge's OpenFlow connection leave by that bridge's own LOCAL port.

One ovs-vswitchd dials for all bridges, and cannot bind a socket. So each bridge dials a TCP port of
its own, which selects a routing table of its own, and NAT then puts the controller's real port
back. The connection is still one TCP connection from the switch to the controller.
"""

import shlex
from collections.abc import Iterable

from hubcache.emulation.agent.programs import batch, run
from hubcache.emulation.agent.spec import OPENFLOW_PORT, InBandSwitch

_SETTINGS = (
    # The kernel sees the frames on the ports of a userspace datapath too, and must not answer.
    "net.ipv4.conf.all.arp_ignore=1",
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
)


def separate_routes(switches: Iterable[InBandSwitch]) -> None:
    """Once, since these outlast the bridges."""
    rules = []
    nft = [
        "add table ip control",
        "add chain ip control dial { type nat hook output priority 0 ; }",
    ]
    for switch in switches:
        port = switch.dialled_port
        rules += [
            f"rule add ipproto tcp dport {port} table {port}",
            f"rule add from {switch.address} table {port}",
        ]
        nft.append(
            f"add rule ip control dial tcp dport {port} dnat to {switch.controller}:{OPENFLOW_PORT}"
        )
    run(["sysctl", "-qew", *_SETTINGS])
    batch("ip", rules)
    run(["nft", " ; ".join(nft)])


def bridge_settings(bridge: str, switch: InBandSwitch) -> list[str]:
    """For the `ovs-vsctl` call that makes the bridge."""
    return ["--", "set", "bridge", bridge, f"other-config:hwaddr={switch.mac}"]


def connect(bridge: str, switch: InBandSwitch) -> None:
    """Each time that the bridge has been made. It has no route to dial until it has its rules."""
    run(["ovs-ofctl", "-O", "OpenFlow13", "add-flows", bridge, "-"], "\n".join(switch.flows))
    table = ("table", str(switch.dialled_port))
    commands = [
        ("ethtool", "-K", bridge, "tx", "off"),
        *((*argv, *table) if argv[:2] == ("ip", "route") else argv for argv in switch.commands),
    ]
    run(["sh", "-ec", "\n".join(map(shlex.join, commands))])
