"""Datapath ids, ports and addresses of a running cluster, with defaults for those left out."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import TypeVar

from hubcache._errors import InputError
from hubcache.topologies._cluster import Cluster, Site, reachable

VIRTUAL_GATEWAY_MAC = "02:48:43:00:00:01"

_Value = TypeVar("_Value", bound=Hashable)


@dataclass(frozen=True)
class Host:
    """A fixed machine on a switch port."""

    port: int
    address: IPv4Address
    mac: str


@dataclass(frozen=True)
class SiteWiring:
    """A site's switch, and what is plugged into each of its ports."""

    name: str
    dpid: int
    label_mac: str
    """Labels packets for this site's users or backhaul while they cross the cluster."""
    edge: Host
    router: Host | None
    """The next hop on the site's backhaul. The hub always has one."""
    link_ports: Mapping[str, int]
    """The port toward each neighbour. Both directions of a link share it."""

    @property
    def fixed_ports(self) -> set[int]:
        """Every other port is an access port, where users attach."""
        hosts = (self.edge, self.router) if self.router else (self.edge,)
        return {*self.link_ports.values(), *(host.port for host in hosts)}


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
    wiring = {}
    for index, site in enumerate(cluster.sites):
        edge, router = f"sites[{index}].edge", _backhaul_field(cluster, index)
        ports, toward = _ports(cluster, site, edge, router)
        dpid = dpids[f"sites[{index}].dpid"]
        wiring[site.name] = SiteWiring(
            name=site.name,
            dpid=dpid,
            label_mac=_local_mac(0x06, index),
            edge=Host(ports[f"{edge}.port"], addresses[f"{edge}.address"], macs[f"{edge}.mac"]),
            router=Host(
                ports[f"{router}.port"],
                addresses[f"{router}.router_address"],
                macs[f"{router}.router_mac"],
            )
            if router
            else None,
            link_ports={neighbour: ports[field] for neighbour, field in toward.items()},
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
    for index, site in enumerate(cluster.sites):
        field = f"sites[{index}].edge"
        if site.edge.address and site.edge.address not in prefix:
            raise ValueError(
                f"{field}.address: {site.edge.address} is outside "
                f"addressing.infrastructure_prefix, {prefix}"
            )
        addresses[f"{field}.address"] = site.edge.address
        macs[f"{field}.mac"] = site.edge.mac
    for index, site in enumerate(cluster.sites):
        if router := _backhaul_field(cluster, index):
            backhaul = cluster.backhaul_of(site)
            addresses[f"{router}.router_address"] = backhaul.router_address if backhaul else None
            macs[f"{router}.router_mac"] = backhaul.router_mac if backhaul else None
    free_addresses = itertools.islice(prefix.hosts(), 9, None)
    free_macs = (_local_mac(0x02, number) for number in itertools.count(10))
    return _assign("address", addresses, free_addresses), _assign("MAC", macs, free_macs)


def _ports(
    cluster: Cluster, site: Site, edge: str, router: str | None
) -> tuple[dict[str, int], dict[str, str]]:
    """The site's ports by field, and the field that holds the port toward each neighbour."""
    ports = {f"{edge}.port": site.edge.port}
    if router:
        backhaul = cluster.backhaul_of(site)
        ports[f"{router}.port"] = backhaul.port if backhaul else None
    toward: dict[str, str] = {}
    for index, link in enumerate(cluster.links):
        if site.name == link.source:
            neighbour, field, port = link.target, f"links[{index}].from_port", link.from_port
        elif site.name == link.target:
            neighbour, field, port = link.source, f"links[{index}].to_port", link.to_port
        else:
            continue
        first = toward.setdefault(neighbour, field)
        if port and ports.get(first) not in (None, port):
            raise ValueError(f"{field}: both directions of a link share a port; see {first}")
        ports[first] = ports.get(first) or port
    return _assign(f"port of {site.name!r}", ports, itertools.count(1)), toward


def _assign(
    kind: str, wanted: Mapping[str, _Value | None], pool: Iterable[_Value]
) -> dict[str, _Value]:
    """Keep the values given, which must differ, and fill the gaps with unused ones from `pool`."""
    owners: dict[_Value, str] = {}
    for field, value in wanted.items():
        if value is not None and owners.setdefault(value, field) != field:
            raise ValueError(f"{field}: {value} is the same {kind} as {owners[value]}")
    free = (value for value in pool if value not in owners)
    assigned = {}
    for field, value in wanted.items():
        if value is None and (value := next(free, None)) is None:
            raise ValueError(f"{field}: addressing.infrastructure_prefix has no free {kind} left")
        assigned[field] = value
    return assigned


def _local_mac(first_byte: int, number: int) -> str:
    return (bytes([first_byte, 0x48, 0x43]) + number.to_bytes(3)).hex(":")
