"""From a scenario to the network to build and the cluster file that runs on it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from pathlib import Path

from hubcache._documents import validate
from hubcache._errors import InputError
from hubcache.controller.switch_setup import control_host_commands
from hubcache.edge.host_setup import host_commands
from hubcache.emulation.agent.spec import (
    HOST_INTERFACE,
    ORIGIN,
    SWITCHES,
    Host,
    Port,
    Shape,
    TestbedSpec,
    Wire,
)
from hubcache.emulation.scenario.control import in_band_switch, with_control
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.scenario.schedule import viewers
from hubcache.topologies import Cluster
from hubcache.topologies._cluster import ETHERNET_MTU, Backhaul, Link
from hubcache.topologies._files import cluster_data
from hubcache.topologies._wiring import LOCAL_PORT, wire

_LAST_OVS_PORT = 0xFEFF
_FIRST_ACCESS_PORT = 10
# Addresses set aside for documentation. The first outside the cluster's prefixes is the origin's.
_ORIGIN_ADDRESSES = ("198.51.100.10", "203.0.113.10", "192.0.2.10")
# Short enough for an interface's name with a port number, and no name of another node.
_BRIDGE_NAME = re.compile(r"(?!(lo|origin|probe|u\d+)$)[A-Za-z][A-Za-z0-9]{0,7}")

PUBLIC_AUTHORITY, EDGE_AUTHORITY = "public-ca", "edge-ca"
"""Folders in the testbed's directory. Players trust the first, and edges the second."""
TOKEN_FILE = "api.token"
_ORIGIN_FILES = {
    "cert_file": f"{PUBLIC_AUTHORITY}/origin.pem",
    "key_file": f"{PUBLIC_AUTHORITY}/origin.key",
    "ca_file": f"{PUBLIC_AUTHORITY}/ca.pem",
}
_EDGE_FILES = {
    "cert_file": f"{EDGE_AUTHORITY}/edge.pem",
    "key_file": f"{EDGE_AUTHORITY}/edge.key",
    "ca_file": f"{EDGE_AUTHORITY}/ca.pem",
}


@dataclass(frozen=True)
class Lane:
    """One direction of one of the links between two sites."""

    start: Port
    end: Port
    shape: Shape


class Blueprint:
    """Names, ports and addresses of a scenario's testbed. Errors name `source`."""

    def __init__(self, scenario: Scenario, source: object = "scenario") -> None:
        self._scenario = scenario
        self._source = source
        self._cluster = cluster = with_control(scenario, f"{source}: cluster")
        self.wiring = wire(cluster, f"{source}: cluster")
        plain = all(_BRIDGE_NAME.fullmatch(name) for name in self.wiring)
        self.bridges = {name: name if plain else f"s{i}" for i, name in enumerate(self.wiring)}
        self.hub = cluster.hub
        self.edge_hosts = {self.edge_host(n): n for n, site in self.wiring.items() if site.edge}
        """The site of each."""
        self.in_band = scenario.control == "in-band"
        self.controller_host = f"{self.bridges[cluster.hub]}_ctl" if self.in_band else SWITCHES
        self.origin_address = self._free_origin_address()
        self.origin_host = str(self.origin_address)
        self.origin_settings: dict[str, object] = {}
        """More keys for the origin's entry in the cluster file."""
        for name, site in self.wiring.items():
            if (last := max(site.fixed_ports - {LOCAL_PORT})) > _LAST_OVS_PORT:
                raise InputError(
                    f"{source}: cluster: {name!r} has the port {last}, "
                    f"but Open vSwitch numbers its ports up to {_LAST_OVS_PORT}"
                )
        airtime = {
            way: f"radio:{name}" for name, ways in cluster.shared_airtime().items() for way in ways
        }
        self.shapes = {
            (sender, receiver): _shape(link, airtime.get((sender, receiver)))
            for sender, receiver, link in cluster.directions()
        }
        """Each direction that carries traffic, as configured. Parallel links count as one."""
        self._multipoint: dict[str, Port] = {}
        self.lanes = {
            (name, peer): list(self._lanes(name, peer, airtime.get((name, peer))))
            for name, site in self.wiring.items()
            for peer in site.cables
        }
        """By sender and receiver. One that the cluster's links leave out is silent."""
        self.backhauls: dict[str, Wire] = {}
        """By site. The first end is the site's, and the second the origin's."""
        for name, site in self.wiring.items():
            if site.router:
                backhaul = cluster.backhaul_of(cluster.site(name))
                ends = Port(self.bridges[name], site.router.port), Port(ORIGIN, len(self.backhauls))
                shape = _shape(backhaul) if backhaul else Shape()
                self.backhauls[name] = Wire(dict.fromkeys(ends, shape))
        self.users: dict[str, Host] = {}
        self.shaped_users: dict[str, str] = {}
        """The site at which each user with a shaped link is now."""
        self._ports_taken = {name: site.fixed_ports for name, site in self.wiring.items()}
        groups = (group for group in scenario.players for _ in range(group.count))
        for viewer, group in zip(viewers(scenario), groups, strict=True):
            self.add_user(viewer.site, group.shaped)

    @property
    def origin_url(self) -> str:
        return f"{'https' if self._scenario.https else 'http'}://{self.origin_host}"

    def edge_host(self, site: str) -> str:
        return f"{self.bridges[site]}_edge"

    def link_port(self, site: str, neighbour: str) -> Port:
        return Port(self.bridges[site], self.wiring[site].link_ports[neighbour])

    def _lanes(self, site: str, peer: str, airtime: str | None) -> Iterator[Lane]:
        for index, cable in enumerate(self.wiring[site].cables[peer]):
            shape = Shape(silent=True)
            if link := cable.sends:
                # Parallel links have a channel each.
                shape = _shape(link, f"{airtime}:{index}" if airtime and index else airtime)
                shape = replace(shape, mtu=link.mtu if link.mtu < ETHERNET_MTU else None)
            ends = self._end(site, cable.port, peer), self._end(peer, cable.peer_port, site)
            yield Lane(*ends, shape)

    def _end(self, site: str, number: int, peer: str) -> Port:
        """Where a link meets a site: at the switch, or at the radio on a port that links share."""
        port, peers = Port(self.bridges[site], number), self.wiring[site].neighbours_by_port[number]
        if len(peers) == 1:
            return port
        known = {plug: name for name, plug in self._multipoint.items()}
        self._multipoint[name := known.get(port, f"radio_{len(known)}")] = port
        return Port(name, peers.index(peer) + 1)

    def access_port(self, site: str) -> Port:
        """A port of the site's switch that no one has used yet."""
        number = _FIRST_ACCESS_PORT
        while number in self._ports_taken[site]:
            number += 1
        self._ports_taken[site].add(number)
        return Port(self.bridges[site], number)

    def add_user(self, site: str, shaped: bool = False) -> Host:
        addressing = self._scenario.cluster.addressing
        number = len(self.users) + 1
        address = addressing.user_prefix[number]
        mac = (b"\x02\x55" + address.packed).hex(":")
        commands = self._commands(
            f"ip link set {HOST_INTERFACE} address {mac}",
            f"ip address add {address}/32 dev {HOST_INTERFACE}",
            f"ip route add default via {addressing.virtual_gateway} dev {HOST_INTERFACE} onlink",
        )
        host = Host(f"u{number}", str(address), self.access_port(site), commands, shaped)
        self.users[host.name] = host
        if shaped:
            self.shaped_users[host.name] = site
        return host

    def cluster(self, strategy: str, directory: Path) -> Cluster:
        """The scenario's cluster, with the testbed's own origin, paths and endpoints."""
        scenario = self._scenario
        data = cluster_data(self._cluster)
        data.setdefault("segment_size", scenario.catalogue.segment_bytes)
        ignored = {name for origin in scenario.cluster.origins for name in origin.ignore_query}
        origin: dict[str, object] = {"url": self.origin_url, "ignore_query": sorted(ignored)}
        if self.origin_host != str(self.origin_address):
            origin["addresses"] = [self.origin_address]
        if self._scenario.https:
            origin |= {key: directory / path for key, path in _ORIGIN_FILES.items()}
        data["origins"] = [origin | self.origin_settings]
        for site, wiring in zip(data["sites"], self.wiring.values(), strict=True):
            site["dpid"] = wiring.dpid
            if wiring.edge is None:
                continue
            site["edge"] = {
                "port": wiring.edge.port,
                "address": wiring.edge.address,
                "mac": wiring.edge.mac,
                "directory": directory / "caches" / self.bridges[wiring.name],
            }
            if scenario.https:
                site["edge"]["tls"] = {key: directory / path for key, path in _EDGE_FILES.items()}
        data["controller"] = data.get("controller", {}) | {
            "socket": directory / "controller.sock",
            "token_file": directory / TOKEN_FILE if self.in_band else None,
            "strategy": scenario.choice(strategy).name,
            "options": scenario.options_of(strategy),
        }
        return validate(Cluster, data, self._source)

    def spec(self, cluster: Cluster) -> TestbedSpec:
        """`cluster` is what `cluster()` gave."""
        edges = [
            Host(
                self.edge_host(name),
                str(site.edge.address),
                Port(self.bridges[name], site.edge.port),
                self._with_congestion_control(host_commands(cluster, site, HOST_INTERFACE)),
            )
            for name, site in self.wiring.items()
            if site.edge
        ]
        pairs = {frozenset(ends): ends for ends in self.shapes}.values()
        radios = [
            Wire({lane.start: lane.shape for lane in both})
            for a, b in pairs
            for both in zip(self.lanes[a, b], self.lanes[b, a], strict=True)
        ]
        return TestbedSpec(
            switches={self.bridges[name]: site.dpid for name, site in self.wiring.items()},
            hosts=(self._core(cluster), *self._controller(cluster), *edges, *self.users.values()),
            wires=(*self.backhauls.values(), *radios),
            seed=self._scenario.seed,
            multipoint=self._multipoint,
            in_band={
                bridge: in_band_switch(cluster, self.wiring, name, bridge)
                for name, bridge in self.bridges.items()
                if self.in_band
            },
        )

    def _controller(self, cluster: Cluster) -> Iterator[Host]:
        """Its own host, under in-band control."""
        if host := self.wiring[cluster.hub].controller:
            commands = [
                ["ip", "link", "set", HOST_INTERFACE, "address", host.mac],
                *control_host_commands(cluster, host, HOST_INTERFACE),
            ]
            yield Host(
                self.controller_host,
                str(host.address),
                Port(self.bridges[cluster.hub], host.port),
                self._with_congestion_control(commands),
            )

    def _core(self, cluster: Cluster) -> Host:
        """The origin host, which is also the router at the far end of every backhaul."""
        plan = cluster.addressing
        lines = [f"ip address add {self.origin_address}/32 dev lo"]
        for site in cluster.sites:
            wiring = self.wiring[site.name]
            if wiring.router is None or wiring.edge is None:
                continue
            _, far = self.backhauls[site.name].ends
            prefixes = (plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix)
            behind = prefixes if site.name == cluster.hub else (wiring.edge.address,)
            lines += [
                f"ip link set {far.interface} address {wiring.router.mac}",
                f"ip address add {wiring.router.address}/32 dev {far.interface}",
                *(
                    f"ip route add {to} via {plan.virtual_gateway} dev {far.interface} onlink "
                    f"src {self.origin_address}"
                    for to in behind
                ),
            ]
        return Host(ORIGIN, str(self.origin_address), None, self._commands(*lines))

    def _commands(self, *lines: str) -> tuple[tuple[str, ...], ...]:
        return self._with_congestion_control(line.split() for line in lines)

    def _with_congestion_control(
        self, commands: Iterable[Sequence[str]]
    ) -> tuple[tuple[str, ...], ...]:
        """A route may name any algorithm. A namespace's sysctl takes only those that the machine
        allows to every user."""
        name = self._scenario.congestion_control
        return tuple(
            (*argv, "congctl", name) if name and tuple(argv[:2]) == ("ip", "route") else tuple(argv)
            for argv in commands
        )

    def _free_origin_address(self) -> IPv4Address:
        plan = self._scenario.cluster.addressing
        prefixes = (plan.infrastructure_prefix, plan.user_prefix, plan.service_prefix)
        for address in map(IPv4Address, _ORIGIN_ADDRESSES):
            if not any(address in prefix for prefix in prefixes):
                return address
        raise InputError(
            f"{self._source}: cluster.addressing: the prefixes leave the origin none of "
            + ", ".join(_ORIGIN_ADDRESSES)
        )


def _shape(link: Link | Backhaul, airtime: str | None = None) -> Shape:
    return Shape(
        link.delay_ms,
        link.rate_mbps,
        jitter_ms=link.jitter_ms,
        loss_percent=link.loss_percent,
        airtime=airtime,
    )
