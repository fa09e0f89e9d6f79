"""From a survey's edges to a cluster's links: one for each way, with a delay and a rate."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import networkx as nx

from hubcache.topologies._importing._survey import Edge, Node, counted

HOP_MS = 1.0
RATE_MBPS = 100.0

_KM_PER_MS = 200  # Light in fibre. Radio is faster, by microseconds over a hop.
_LONGEST_RADIO_KM = 200
_WIRED_TIMES = 10
_LEAST_QUALITY = 0.01
_WIRED = re.compile(r"fib(er|re)|optic|ethernet|cable|\bwired", re.IGNORECASE)
_RADIO = re.compile(r"wi-?fi|wireless|radio|microwave|ghz", re.IGNORECASE)


class Estimates:
    """Fills in the delays and rates that a file leaves out."""

    def __init__(
        self, nodes: Sequence[Node], edges: Sequence[Edge], hop_ms: float, rate_mbps: float | None
    ) -> None:
        self._places = {node.name: node.place for node in nodes}
        self._hop_ms = hop_ms
        # A made-up rate would outweigh measured delays, so a file of delays alone stays that way.
        delays_alone = all(
            edge.delay_ms is not None and edge.rate_mbps is None and edge.quality is None
            for edge in edges
        )
        self._rate_mbps = rate_mbps or (None if delays_alone else RATE_MBPS)

    def delay_ms(self, edge: Edge) -> float:
        if edge.delay_ms is not None:
            return _tidy(edge.delay_ms)
        return round(self._hop_ms + (self._length_km(edge) or 0) / _KM_PER_MS, 3)

    def rate_mbps(self, edge: Edge) -> float | None:
        if edge.rate_mbps is not None:
            return _tidy(edge.rate_mbps)
        if self._rate_mbps is None:
            return None
        quality = 1 if edge.quality is None else max(edge.quality, _LEAST_QUALITY)
        wired = _WIRED_TIMES if _WIRED.search(edge.type) else 1
        return _tidy(self._rate_mbps * wired * round(quality, 3))

    def weight_ms(self, edge: Edge, segment_size: float) -> float:
        return self.delay_ms(edge) + segment_size * 8 / 1000 / (self.rate_mbps(edge) or math.inf)

    def _length_km(self, edge: Edge) -> float | None:
        if edge.length_km is not None:
            return edge.length_km
        here, there = self._places[edge.source], self._places[edge.target]
        length_km = here.distance_km(there) if here and there else None
        # No radio reaches that far, so one of the positions is wrong.
        if length_km and length_km > _LONGEST_RADIO_KM and _RADIO.search(edge.type):
            return None
        return length_km

    def describe(self, edges: Sequence[Edge]) -> list[str]:
        """What was assumed for these edges."""
        notes = []
        if bare := [edge for edge in edges if edge.delay_ms is None]:
            note = f"Delays: {self._hop_ms:g} ms for {counted(len(bare), 'link')} without one"
            if measured := sum(self._length_km(edge) is not None for edge in bare):
                note += f", plus 1 ms per {_KM_PER_MS} km on the {measured:,} of known length"
            notes.append(f"{note} (--delay-ms).")
        bare = [edge for edge in edges if edge.rate_mbps is None]
        if bare and self._rate_mbps is None:
            notes.append("Rates: unlimited, as the file gives delays alone (--rate-mbps).")
        elif bare and self._rate_mbps:
            note = f"Rates: {self._rate_mbps:g} Mbit/s for {counted(len(bare), 'link')} without one"
            if wired := sum(bool(_WIRED.search(edge.type)) for edge in bare):
                note += f", times {_WIRED_TIMES} on the {wired:,} wired"
            if graded := sum(edge.quality is not None for edge in bare):
                note += f", times the link quality on the {graded:,} that state it"
            notes.append(f"{note} (--rate-mbps).")
        return notes


def _tidy(value: float) -> float:
    """Without the noise that a change of unit leaves in the last digits."""
    return float(f"{value:.12g}")


def lightest(edges: Sequence[Edge], weights: Mapping[Edge, float]) -> dict[tuple[str, str], Edge]:
    """The best edge for each sender and receiver. A switch sends a transfer down one link."""
    best: dict[tuple[str, str], Edge] = {}
    for edge in edges:
        ends = (edge.source, edge.target)
        for way in (ends,) if edge.directed else (ends, ends[::-1]):
            if way not in best or weights[edge] < weights[best[way]]:
                best[way] = edge
    return best


def add_ways_back(ways: dict[tuple[str, str], Edge]) -> int:
    """Make one-way links two-way where they leave a site without a round trip. Returns how many."""
    graph: nx.DiGraph[str] = nx.DiGraph(list(ways))
    part = {n: i for i, names in enumerate(nx.strongly_connected_components(graph)) for n in names}
    dead_ends = [(a, b) for a, b in ways if part[a] != part[b]]
    for a, b in dead_ends:
        ways[b, a] = ways[a, b]
    return len(dead_ends)


def links_of(ways: Mapping[tuple[str, str], Edge], estimates: Estimates) -> list[Edge]:
    """A link for each way, or one for both where they are alike."""
    links: dict[tuple[str, str], Edge] = {}
    for (a, b), edge in ways.items():
        link = Edge(a, b, True, estimates.delay_ms(edge), estimates.rate_mbps(edge))
        back = links.get((b, a))
        if back and (back.delay_ms, back.rate_mbps) == (link.delay_ms, link.rate_mbps):
            links[b, a] = replace(back, directed=False)
        else:
            links[a, b] = link
    return list(links.values())
