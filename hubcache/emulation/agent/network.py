"""The Mininet network: a bridge for each site, and the hosts plugged into them."""

import shlex
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from mininet.cli import CLI
from mininet.link import Intf, Link
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController, Switch

from hubcache.emulation.agent import in_band
from hubcache.emulation.agent.links import Wires
from hubcache.emulation.agent.programs import batch, run
from hubcache.emulation.agent.spec import HOST_INTERFACE, OPENFLOW_PORT, Host, Port, TestbedSpec

_HOST_SETTINGS = (
    "net.ipv6.conf.all.disable_ipv6=1",
    # The origin host answers on one backhaul what it was asked on another.
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
    "net.ipv4.conf.all.arp_announce=2",
    # Lets a host announce itself after a handover, as a terminal does.
    "net.ipv4.conf.all.arp_notify=1",
)
_VSCTL = ["ovs-vsctl", "--timeout=120"]


class _MadeLink(Link):  # type: ignore[misc]
    """Tells Mininet of interfaces that were made in a batch, which is many times quicker."""

    @classmethod
    def makeIntfPair(cls, *args: Any, **kwargs: Any) -> None:
        pass


class _MadeIntf(Intf):  # type: ignore[misc]
    def config(self, **params: Any) -> dict[str, Any]:
        return {}

    def updateIP(self) -> str | None:
        """The prompt puts this in place of a host's name. The origin's is not on its link."""
        address: str | None = self.ip
        return address


class _Controller(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Mininet's check needs telnet, and the controller may be down on purpose."""


@dataclass(frozen=True)
class _Dialled:
    """All that Mininet asks of a controller when it starts a switch."""

    address: str
    port: int
    name: str = "controller"
    protocol: str = "tcp"

    def IP(self) -> str:
        return self.address


class Network:
    """The ports of the layout's wires must exist already."""

    def __init__(self, spec: TestbedSpec, datapath: str, wires: Wires) -> None:
        self._wires = wires
        # Mininet's own initialisation raises limits of the whole machine, and never lowers them.
        Mininet.inited = True
        self.mininet = Mininet(
            switch=OVSSwitch, controller=_Controller, link=_MadeLink, intf=_MadeIntf
        )
        self.mininet.addController("controller", ip="127.0.0.1", port=OPENFLOW_PORT)
        self._in_band = spec.in_band
        if spec.in_band:
            in_band.separate_routes(spec.in_band.values())
        self._running: set[str] = set()
        for name, dpid in spec.switches.items():
            self.mininet.addSwitch(
                name, dpid=f"{dpid:016x}", datapath=datapath, protocols="OpenFlow13"
            )
        self._plugs: dict[str, Any] = {}
        self._make_hosts(spec.hosts)
        for name, port in spec.multipoint.items():
            legs = [end for wire in spec.wires for end in wire.ends if end.node == name]
            self._make_multipoint(name, port, legs)
        for wire in spec.wires:
            near, far = wire.ends
            for end in (near, far):
                if end.node not in {*spec.switches, *spec.multipoint}:
                    batch("ip", [f"link set dev {end.interface} netns {self._pid(end.node)}"])
            self._record(near, near.interface, far, far.interface)
        self._configure(spec.hosts)

    def entry(self, host: str) -> list[str]:
        """The prefix of a command that runs in a host."""
        return ["mnexec", "-a", str(self._pid(host))]

    def prompt(self) -> None:
        """Mininet's command line, until the user leaves it."""
        setLogLevel("output")
        CLI(self.mininet)

    def start_switches(self, names: Sequence[str]) -> None:
        switches = [self.mininet[name] for name in names]
        for switch in switches:
            switch.batch, switch.commands = True, []
            switch.start([self._controller_of(switch.name)])
            switch.batch = False
        # Mininet's batch start ignores failures.
        commands = " ".join(command for switch in switches for command in switch.commands)
        own = [(name, self._in_band[name]) for name in names if name in self._in_band]
        settings = (word for bridge in own for word in in_band.bridge_settings(*bridge))
        run([*_VSCTL, *shlex.split(commands), *settings])
        for bridge in own:
            in_band.connect(*bridge)
        self._running.update(names)

    def stop_switch(self, name: str) -> None:
        """Its rules and groups are lost, and its neighbours see their ports stay up."""
        run([*_VSCTL, "del-br", name])
        self._running.discard(name)

    def add_host(self, host: Host) -> None:
        self._make_hosts([host])
        self._configure([host])
        assert host.port
        self._attach(host.port)

    def move_host(self, name: str, port: Port) -> None:
        """Unplug a host, and plug it into another port."""
        link = self._plugs[name]
        old = link.intf2
        batch("ip", [f"link set dev {old} down"])
        run([*_VSCTL, "--if-exists", "del-port", old.name])
        batch("ip", [f"link set dev {old} name {port.interface} up"])
        old.node.delIntf(old)
        link.intf2 = _MadeIntf(port.interface, self.mininet[port.node], port.number, link)
        self._attach(port)
        # Setting its MAC anew makes the host send a gratuitous ARP, now that the switch listens.
        announce = ["ip", "link", "set", HOST_INTERFACE, "address", link.intf1.updateMAC()]
        run([*self.entry(name), *announce])

    def _controller_of(self, bridge: str) -> _Dialled:
        if own := self._in_band.get(bridge):
            return _Dialled(own.controller, own.dialled_port)
        return _Dialled("127.0.0.1", OPENFLOW_PORT)

    def _make_multipoint(self, name: str, port: Port, legs: Sequence[Port]) -> None:
        uplink = Port(name, 0)
        self.mininet.addSwitch(name, cls=Switch, dpid="0")
        run(["sysctl", "-qew", "net.bridge.bridge-nf-call-iptables=0"])
        lines = [
            f"link add name {name} up type bridge mcast_snooping 0",
            f"link add name {port.interface} up type veth peer name {uplink.interface}",
            *(f"link set dev {leg.interface} master {name} up" for leg in (uplink, *legs)),
        ]
        batch("ip", lines)
        self._record(port, port.interface, uplink, uplink.interface)

    def _attach(self, port: Port) -> None:
        if port.node not in self._running:
            return  # It takes up all of its ports when it starts.
        add = ["add-port", port.node, port.interface]
        number = ["set", "Interface", port.interface, f"ofport_request={port.number}"]
        run([*_VSCTL, *add, "--", *number])

    def _pid(self, node: str) -> int:
        return int(self.mininet[node].pid)

    def _make_hosts(self, hosts: Sequence[Host]) -> None:
        lines = []
        for host in hosts:
            self.mininet.addHost(host.name, ip=None)
            if host.port:
                lines += self._plug(host, host.port)
                self._plugs[host.name] = self._record(
                    Port(host.name, 0), HOST_INTERFACE, host.port, host.port.interface
                )
        batch("ip", lines)

    def _plug(self, host: Host, port: Port) -> list[str]:
        inside = f"name {HOST_INTERFACE} netns {self._pid(host.name)}"
        if not host.shaped:
            return [f"link add name {port.interface} up type veth peer {inside}"]
        near, far = self._wires.add_access(host.name)
        return [f"link set dev {near} {inside}", f"link set dev {far} name {port.interface} up"]

    def _record(self, near: Port, near_name: str, far: Port, far_name: str) -> Any:
        ends = (near.node, far.node, near.number, far.number)
        return self.mininet.addLink(*ends, intfName1=near_name, intfName2=far_name)

    def _configure(self, hosts: Sequence[Host]) -> None:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self._configure_host, hosts))

    def _configure_host(self, host: Host) -> None:
        node = self.mininet[host.name]
        node.defaultIntf().ip = host.address
        commands: list[Sequence[str]] = [
            ["sysctl", "-qew", *_HOST_SETTINGS],
            ["ip", "link", "set", "lo", "up"],
        ]
        for interface in node.intfNames():
            # Neither the userspace datapath nor wirefilter finishes an offloaded checksum.
            commands.append(["ethtool", "-K", interface, "tx", "off"])
            commands.append(["ip", "link", "set", interface, "up"])
        script = "\n".join(map(shlex.join, [*commands, *host.commands]))
        run([*self.entry(host.name), "sh", "-ec", script])
