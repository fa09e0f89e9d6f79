"""Datapath ids, ports and addresses of a running cluster, with defaults for those left out."""

import hashlib
import itertools
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address
from typing import TypeVar

from hubcache._errors import InputError
from hubcache.topologies._cluster import Cluster, Link, Site, reachable, ways_of
from hubcache.topologies._settings import split_endpoint

VIRTUAL_GATEWAY_MAC = "02:48:43:00:00:01"
LOCAL_PORT = 0xFFFFFFFE
"""OpenFlow's number for the port to a switch's own network stack."""

_CONTROLLER = "controller.openflow"
_CONTROLLER_PORT, _CONTROLLER_MAC = "controller.in_band.port", "controller.in_band.mac"

_Value = TypeVar("_Value", bound=Hashable)


@dataclass(frozen=True)
class Host:
    """A fixed machine on a switch port."""

    port: int
    address: IPv4Address
    mac: str


@dataclass(frozen=True)
class Cable:
    """One link, as one of its ends sees it. Both directions share its ports."""

    port: int
    mac: str
    """What frames over the link are addressed to, so that a radio that bridges can learn it."""
    peer_port: int
    peer_mac: str
    sends: Link | None
    receives: Link | None
    """The cluster file's link for each direction, where it has one."""


@dataclass(frozen=True)
class SiteWiring:
    """A site's switch, and what is plugged into each of its ports."""

    name: str
    number: int
    dpid: int
    label_mac: str
    """Labels packets for this site's users or backhaul while they cross the cluster."""
    edge: Host | None
    router: Host | None
    """The next hop on the site's backhaul. The hub always has one."""
    cables: Mapping[str, tuple[Cable, ...]]
    """The links to each neighbour. A point-to-multipoint port is in those of several."""
    local: Host | None = None
    """Under in-band control, the switch's own interface."""
    controller: Host | None = None
    """Under in-band control, at the hub. It is `local` if it runs on the switch's machine."""

    @cached_property
    def link_ports(self) -> Mapping[str, int]:
        """The first port toward each neighbour."""
        return {neighbour: cables[0].port for neighbour, cables in self.cables.items()}

    @cached_property
    def neighbours_by_port(self) -> Mapping[int, list[str]]:
        neighbours: dict[int, list[str]] = {}
        for neighbour, cables in self.cables.items():
            for cable in cables:
                neighbours.setdefault(cable.port, []).append(neighbour)
        return neighbours

    @property
    def fixed_ports(self) -> set[int]:
        """Every other port is an access port, where users attach."""
        hosts = (self.edge, self.router, self.local, self.controller)
        return {*self.neighbours_by_port, *(host.port for host in hosts if host)}


def edges_of(wiring: Mapping[str, SiteWiring]) -> dict[str, Host]:
    """The edge of each site that has one."""
    return {name: site.edge for name, site in wiring.items() if site.edge}


@dataclass
class _Line:
    """The links of the file that share one pair of ports: one, or two directed ones."""

    links: dict[tuple[str, str], Link] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    """By site, the field that holds its port."""
    given: dict[str, int | None] = field(default_factory=dict)


def wire(cluster: Cluster, source: object = "cluster") -> dict[str, SiteWiring]:
    """Each site's wiring, in the file's order. Errors name `source`."""
    try:
        return _wire(cluster)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _wire(cluster: Cluster) -> dict[str, SiteWiring]:
    heard = reachable(cluster.hub, [(b, a) for a, b, _ in cluster.directions()])
    for index, site in enumerate(cluster.sites):
        if site.name not in heard:
            raise ValueError(
                f"sites[{index}]: no chain of links leads from {site.name!r} back to the hub, "
                "so its requests could not be sent"
            )
    dpids = _assign(
        "dpid",
        {f"sites[{i}].dpid": s.dpid for i, s in enumerate(cluster.sites)},
        itertools.count(1),
    )
    addresses, macs = _addresses(cluster)
    lines: dict[str, list[_Line]] = {site.name: [] for site in cluster.sites}
    for line in _lines(cluster):
        for name in line.fields:
            lines[name].append(line)
    ports: dict[str, int] = {}
    for index, site in enumerate(cluster.sites):
        ports |= _ports(cluster, index, lines[site.name])
    dpid_of = dict(zip(lines, dpids.values(), strict=True))

    def host(port: str, address: str, mac: str) -> Host | None:
        if address not in addresses:
            return None
        return Host(ports.get(port, LOCAL_PORT), addresses[address], macs[mac])

    wiring = {}
    for index, (name, dpid) in enumerate(dpid_of.items()):
        edge, router = f"sites[{index}].edge", _backhaul_field(cluster, index)
        cables: dict[str, tuple[Cable, ...]] = {}
        for line in lines[name]:
            [peer] = line.fields.keys() - {name}
            near, far = ports[line.fields[name]], ports[line.fields[peer]]
            ends = (near, _port_mac(dpid, near), far, _port_mac(dpid_of[peer], far))
            cable = Cable(*ends, line.links.get((name, peer)), line.links.get((peer, name)))
            cables[peer] = (*cables.get(peer, ()), cable)
        own = addresses.get(f"sites[{index}].switch_address")
        controller = (
            host(_CONTROLLER_PORT, _CONTROLLER, _CONTROLLER_MAC) if name == cluster.hub else None
        )
        wiring[name] = SiteWiring(
            name=name,
            number=index,
            dpid=dpid,
            label_mac=_local_mac(0x06, index),
            edge=host(f"{edge}.port", f"{edge}.address", f"{edge}.mac"),
            router=host(f"{router}.port", f"{router}.router_address", f"{router}.router_mac"),
            cables=cables,
            local=Host(LOCAL_PORT, own, _port_mac(dpid, LOCAL_PORT)) if own else controller,
            controller=controller,
        )
    return wiring


def _backhaul_field(cluster: Cluster, index: int) -> str | None:
    site = cluster.sites[index]
    if site.backhaul:
        return f"sites[{index}].backhaul"
    return "backhaul" if site.name == cluster.hub else None


def _addresses(cluster: Cluster) -> tuple[dict[str, IPv4Address], dict[str, str]]:
    plan = cluster.addressing
    prefix = plan.infrastructure_prefix
    addresses: dict[str, IPv4Address | None] = {
        "the virtual gateway": plan.virtual_gateway,
        "the mirror address": plan.hairpin,
    }
    macs: dict[str, str | None] = {"the virtual gateway": VIRTUAL_GATEWAY_MAC}
    inside: dict[str, IPv4Address | None] = {}
    for index, site in enumerate(cluster.sites):
        if site.has_edge:
            inside[f"sites[{index}].edge.address"] = site.edge.address
            macs[f"sites[{index}].edge.mac"] = site.edge.mac
    addresses |= inside
    for index, site in enumerate(cluster.sites):
        if router := _backhaul_field(cluster, index):
            backhaul = cluster.backhaul_of(site)
            addresses[f"{router}.router_address"] = backhaul.router_address if backhaul else None
            macs[f"{router}.router_mac"] = backhaul.router_mac if backhaul else None
    if in_band := cluster.controller.in_band:
        inside[_CONTROLLER] = _controller_address(cluster)
        macs[_CONTROLLER_MAC] = in_band.mac or _local_mac(0x02, 2)
        for index, site in enumerate(cluster.sites):
            if site.name != cluster.hub or in_band.port:
                inside[f"sites[{index}].switch_address"] = site.switch_address
    for name, address in inside.items():
        if address and address not in prefix:
            raise ValueError(
                f"{name}: {address} is outside addressing.infrastructure_prefix, {prefix}"
            )
    addresses |= inside
    free_addresses = itertools.islice(prefix.hosts(), 9, None)
    free_macs = (_local_mac(0x02, number) for number in itertools.count(10))
    return _assign("address", addresses, free_addresses), _assign("MAC", macs, free_macs)


def _controller_address(cluster: Cluster) -> IPv4Address:
    host, _ = split_endpoint(cluster.controller.openflow)
    if split_endpoint(cluster.controller.api)[0] != host:
        raise ValueError(f"controller.api: in-band, edges can reach the controller only at {host}")
    with suppress(ValueError):
        return IPv4Address(host)
    raise ValueError(f"{_CONTROLLER}: in-band control needs an IPv4 address, not {host!r}")


def _lines(cluster: Cluster) -> list[_Line]:
    by_pair: dict[frozenset[str], list[_Line]] = {}
    lines = []
    for index, link in enumerate(cluster.links):
        ways = ways_of(link)
        parallel = by_pair.setdefault(frozenset(ways[0]), [])
        line = next((line for line in parallel if line.links.keys().isdisjoint(ways)), None)
        if line is None:
            parallel.append(line := _Line())
            lines.append(line)
        line.links |= dict.fromkeys(ways, link)
        for site, key in ((link.source, "from_port"), (link.target, "to_port")):
            name, port = f"links[{index}].{key}", getattr(link, key)
            first = line.fields.setdefault(site, name)
            if port and line.given.get(site) not in (None, port):
                raise ValueError(f"{name}: both directions of a link share a port; see {first}")
            line.given[site] = line.given.get(site) or port
    return lines


def _ports(cluster: Cluster, index: int, lines: Iterable[_Line]) -> dict[str, int]:
    """A site's ports, by field. Links to different sites may name the same one."""
    site: Site = cluster.sites[index]
    ports = {f"sites[{index}].edge.port": site.edge.port} if site.has_edge else {}
    if router := _backhaul_field(cluster, index):
        backhaul = cluster.backhaul_of(site)
        ports[f"{router}.port"] = backhaul.port if backhaul else None
    in_band = cluster.controller.in_band
    if site.name == cluster.hub and in_band and in_band.port:
        ports[_CONTROLLER_PORT] = in_band.port
    reached: dict[int, list[set[str]]] = {}
    again: dict[str, int] = {}
    for line in lines:
        name, port, pair = line.fields[site.name], line.given[site.name], set(line.fields)
        if port and port in reached and pair not in reached[port]:
            again[name] = port
        else:
            ports[name] = port
        if port:
            reached.setdefault(port, []).append(pair)
    return _assign(f"port of {site.name!r}", ports, itertools.count(1)) | again


def _assign(
    kind: str, wanted: Mapping[str, _Value | None], pool: Iterable[_Value]
) -> dict[str, _Value]:
    """Keep the values given, which must differ, and fill the gaps with unused ones from `pool`."""
    owners: dict[_Value, str] = {}
    for name, value in wanted.items():
        if value is not None and owners.setdefault(value, name) != name:
            raise ValueError(f"{name}: {value} is the same {kind} as {owners[value]}")
    free = (value for value in pool if value not in owners)
    assigned = {}
    for name, value in wanted.items():
        if value is None and (value := next(free, None)) is None:
            raise ValueError(f"{name}: addressing.infrastructure_prefix has no free {kind} left")
        assigned[name] = value
    return assigned


def _port_mac(dpid: int, port: int) -> str:
    """It stays the same when sites are added, as in-band control must outlive a reload."""
    digest = hashlib.blake2b(dpid.to_bytes(8) + port.to_bytes(4), digest_size=4).digest()
    return (b"\x0e\x00" + digest).hex(":")


def _local_mac(first_byte: int, number: int) -> str:
    return (bytes([first_byte, 0x48, 0x43]) + number.to_bytes(3)).hex(":")
