"""The Open vSwitch set-up of a site, as a shell script."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache.controller.network.in_band import first_rules
from hubcache.controller.openflow.rules import IN_PORT, Action, Output, Rule, SetField
from hubcache.controller.openflow.sharing import on_switch
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._files import load_cluster
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import LOCAL_PORT, Host, SiteWiring, wire

_CONTROL_MTU = 1200
"""Control must cross a radio before the controller can find out that its MTU is small."""
_LAST_OVS_PORT = 0xFEFF
_FIELDS = {"ipv4_src": "ip_src", "ipv4_dst": "ip_dst"}
_PORTS = {IN_PORT: "IN_PORT", LOCAL_PORT: "LOCAL"}


def switch_script(path: Path, site: str, bridge: str, interfaces: Mapping[int, str]) -> list[str]:
    """Running it again does no harm. A port with no entry in `interfaces` is taken to be ethN."""
    cluster = load_cluster(path)
    wiring = wire(cluster, path)
    if site not in wiring:
        raise InputError(f"{path}: there is no site {site!r}{suggestion(site, wiring)}")
    here = wiring[site]
    ports = {port: f"eth{port}" for port in here.fixed_ports - {LOCAL_PORT}} | dict(interfaces)
    _check(path, cluster, bridge, ports)
    settings = cluster.controller
    lines = [
        "set -e",
        "datapath=$([ -d /sys/module/openvswitch ] && echo system || echo netdev)",
        "# Secure mode keeps the rules, and so the video, while the controller is away.",
        "# The switch's own in-band control would flood, and swallow ARP for the gateway.",
        f"ovs-vsctl --may-exist add-br {bridge} -- set bridge {bridge} datapath_type=$datapath "
        "protocols=OpenFlow13 fail-mode=secure other-config:disable-in-band=true "
        f"other-config:datapath-id={here.dpid:016x}"
        + (f" other-config:hwaddr={here.local.mac}" if here.local else ""),
    ]
    for port, interface in sorted(ports.items()):
        lines += [
            f"# Port {port}: {_purpose(here, port)}",
            f"ip link set {interface} up",
            f"ovs-vsctl --may-exist add-port {bridge} {interface} -- "
            f"set interface {interface} ofport_request={port}",
        ]
    if settings.tls:
        authority = shlex.quote(settings.tls.ca_file.name)
        lines.append(f'ovs-vsctl set-ssl "$PWD"/switch.key "$PWD"/switch.pem "$PWD"/{authority}')
    target = shlex.quote(f"{'ssl' if settings.tls else 'tcp'}:{settings.openflow}")
    lines.append(
        f"ovs-vsctl set-controller {bridge} {target} -- set controller {bridge} max_backoff=1000"
    )
    if here.local:
        lines += map(shlex.join, control_host_commands(cluster, here.local, bridge))
        lines += [
            "# Open vSwitch forgets its rules when it restarts, so run this script at each start.",
            f"ovs-ofctl -O OpenFlow13 add-flows {bridge} - <<END",
            *first_flows(cluster, wiring, site),
            "END",
        ]
    if here.controller and here.controller != here.local:
        lines += [
            "# On the controller's machine, with its own interface's name:",
            f"#   ip link set dev eth1 address {here.controller.mac}",
            *(
                f"#   {shlex.join(c)}"
                for c in control_host_commands(cluster, here.controller, "eth1")
            ),
        ]
    return lines


def control_host_commands(cluster: Cluster, host: Host, interface: str) -> list[list[str]]:
    """Put a switch's own interface, or the controller's, on the data plane."""
    plan = cluster.addressing
    mtu = min([_CONTROL_MTU, *(link.mtu for link in cluster.links)])
    via = f"via {plan.virtual_gateway} dev {interface} onlink mtu {mtu}"
    return [
        f"ip link set dev {interface} up".split(),
        f"ip address replace {host.address}/32 dev {interface}".split(),
        f"ip route replace {plan.infrastructure_prefix} {via} src {host.address}".split(),
    ]


def first_flows(cluster: Cluster, wiring: Mapping[str, SiteWiring], site: str) -> list[str]:
    """The rules that in-band control starts from, for `ovs-ofctl add-flows`."""
    return [",".join(_flow(rule, cluster)) for rule in first_rules(cluster, wiring, site)]


def _check(path: Path, cluster: Cluster, bridge: str, ports: Mapping[int, str]) -> None:
    names = [bridge, *ports.values()]
    for name in names:
        if not re.fullmatch(r"\w[\w.@-]{0,14}", name, re.ASCII):
            raise InputError(f"{name!r} is not an interface's name")
        if names.count(name) > 1:
            raise InputError(
                f"the interface {name} is named twice; give each port its own with --port"
            )
    if wrong := [port for port in ports if not 0 < port <= _LAST_OVS_PORT]:
        raise InputError(
            f"port {wrong[0]}: Open vSwitch numbers its ports from 1 to {_LAST_OVS_PORT}"
        )
    host, _ = split_endpoint(cluster.controller.openflow)
    with suppress(ValueError):
        if not ip_address(host).is_unspecified:
            return
    raise InputError(
        f"{path}: controller.openflow: a switch needs the controller's address, not {host}"
    )


def _purpose(here: SiteWiring, port: int) -> str:
    if peers := here.neighbours_by_port.get(port):
        return "the link to " + ", ".join(map(ascii, peers))
    hosts = {"the edge": here.edge, "the backhaul": here.router, "the controller": here.controller}
    return next((name for name, host in hosts.items() if host and host.port == port), "users")


def _flow(rule: Rule, cluster: Cluster) -> Iterator[str]:
    table, cookie = on_switch(rule, cluster.controller.shared_switches)
    yield f"table={table:d},priority={rule.priority:d},cookie={cookie:#x}"
    for name, value in rule.match:
        yield f"{_FIELDS.get(name, name)}={'LOCAL' if value == LOCAL_PORT else value}"
    yield "actions=" + ",".join(map(_action, rule.actions))


def _action(action: Action) -> str:
    match action:
        case SetField(name, value):
            return f"set_field:{value}->{name}"
        case Output(port):
            return _PORTS.get(port, f"output:{port}")
    raise TypeError(action)
