"""A network as a foreign file describes it, before anything is assumed or left out."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import networkx as nx

_EARTH_RADIUS_M = 6_371_000


@dataclass(frozen=True)
class Reading:
    """What the user says about how to read a file, where the file leaves it open."""

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    separator: str | None = None
    header: bool | None = None
    sheet: str | None = None
    link_ends: Literal["id", "index"] | None = None


@dataclass(frozen=True)
class Place:
    x: float
    y: float
    unit: Literal["degrees", "metres", "unknown"]

    def distance_km(self, other: "Place") -> float | None:
        if self.unit != other.unit or self.unit == "unknown":
            return None
        if self.unit == "metres":
            return math.hypot(self.x - other.x, self.y - other.y) / 1000
        east, north, here, there = map(
            math.radians, (other.x - self.x, other.y - self.y, self.y, other.y)
        )
        chord = (
            math.sin(north / 2) ** 2 + math.cos(here) * math.cos(there) * math.sin(east / 2) ** 2
        )
        return 2 * math.asin(math.sqrt(min(chord, 1))) * _EARTH_RADIUS_M / 1000


@dataclass(frozen=True)
class Node:
    name: str
    aliases: tuple[str, ...] = ()
    """Its other ids and labels, which --hub takes too."""
    place: Place | None = None
    cache: float | None = None
    tier: str | None = None
    zone: str | None = None
    is_hub: bool = False
    is_pop: bool = False
    """A point of presence, which has a link to the core."""


@dataclass(frozen=True)
class Edge:
    source: str
    target: str
    directed: bool = False
    delay_ms: float | None = None
    rate_mbps: float | None = None
    length_km: float | None = None
    quality: float | None = None
    """The share of its nominal rate that it delivers, from 0 to 1."""
    type: str = ""
    radios: tuple[str, ...] = ()
    """The radios at its ends, where the file names them."""
    half_duplex: bool = False


@dataclass(frozen=True)
class Survey:
    source: str
    format: str
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]
    notes: tuple[str, ...]
    """What had to be assumed in reading the file, and what in it was not used."""
    described: str = ""
    """The format in words."""
    fields: tuple[str, ...] = ()
    """Where each field came from, and in what unit."""

    def understood(self) -> list[str]:
        """The format, the counts, the columns and their units, in a line or two."""
        held = f"{counted(len(self.nodes), 'site')} and {counted(len(self.edges), 'link')}"
        lines = [f"Read {self.described or self.format}: {held}."]
        return [*lines, f"Fields: {'; '.join(self.fields)}."] if self.fields else lines

    def component_sizes(self) -> list[int]:
        return [len(part) for part in components([n.name for n in self.nodes], self.edges)]


def components(names: Sequence[str], edges: Iterable[Edge]) -> list[set[str]]:
    """The parts that links join, whichever way they run, the largest first."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from((edge.source, edge.target) for edge in edges)
    return sorted(nx.connected_components(graph), key=len, reverse=True)


def positions_m(nodes: Sequence[Node]) -> dict[str, tuple[float, float]]:
    """Positions on one plane. Those in another unit than most are left out."""
    places = {node.name: node.place for node in nodes if node.place}
    if not places:
        return {}
    unit = statistics.mode(place.unit for place in places.values())
    places = {name: place for name, place in places.items() if place.unit == unit}
    if unit != "degrees":
        return {name: (place.x, place.y) for name, place in places.items()}
    longitude = statistics.median_low(place.x for place in places.values())
    latitude = statistics.median_low(place.y for place in places.values())
    north_m = math.radians(1) * _EARTH_RADIUS_M
    east_m = north_m * math.cos(math.radians(latitude))
    return {
        name: (((place.x - longitude + 180) % 360 - 180) * east_m, (place.y - latitude) * north_m)
        for name, place in places.items()
    }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Iterable[str], most: int = 4) -> str:
    """The first few of a list, for a message."""
    listed = list(names)
    return ", ".join(listed[:most]) + (", ..." if len(listed) > most else "")
