"""From a survey's edges to a cluster's links: their ways, delays, rates and shared radios."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import networkx as nx

from hubcache.topologies._importing._survey import Edge, Node, counted

Ways = dict[tuple[str, str], list[Edge]]
"""The edges that run from each sender to each receiver, the best first."""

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


def by_way(edges: Sequence[Edge], weights: Mapping[Edge, float], keep_parallel: bool) -> Ways:
    """Only the best edge each way, or with `keep_parallel` all that are links of their own."""
    ways: Ways = {}
    for edge in _without_mirrors(edges) if keep_parallel else edges:
        ends = (edge.source, edge.target)
        for way in (ends,) if edge.directed else (ends, ends[::-1]):
            ways.setdefault(way, []).append(edge)
    most = None if keep_parallel else 1
    return {way: sorted(found, key=weights.__getitem__)[:most] for way, found in ways.items()}


def _without_mirrors(edges: Sequence[Edge]) -> list[Edge]:
    """A two-way link that is listed again from its other end, with the same values, counts once."""
    unmatched: Counter[Edge] = Counter()
    kept = []
    for edge in edges:
        mirror = replace(edge, source=edge.target, target=edge.source, radios=edge.radios[::-1])
        if unmatched[mirror] and not edge.directed:
            unmatched[mirror] -= 1
        else:
            unmatched[edge] += 1
            kept.append(edge)
    return kept


def add_ways_back(ways: Ways) -> int:
    """Make one-way links two-way where they leave a site without a round trip. Returns how many."""
    graph: nx.DiGraph[str] = nx.DiGraph(list(ways))
    part = {n: i for i, names in enumerate(nx.strongly_connected_components(graph)) for n in names}
    dead_ends = [(a, b) for a, b in ways if part[a] != part[b]]
    for a, b in dead_ends:
        ways[b, a] = ways[a, b]
    return sum(len(ways[way]) for way in dead_ends)


def links_of(ways: Ways, estimates: Estimates) -> list[Edge]:
    """The links of each way, or one set for both ways where they are alike."""
    links: Ways = {}
    for (a, b), edges in ways.items():
        forth = [
            replace(
                edge,
                source=a,
                target=b,
                directed=True,
                delay_ms=estimates.delay_ms(edge),
                rate_mbps=estimates.rate_mbps(edge),
            )
            for edge in edges
        ]
        back = links.get((b, a), [])
        if [(k.delay_ms, k.rate_mbps) for k in back] == [(k.delay_ms, k.rate_mbps) for k in forth]:
            links[b, a] = [replace(link, directed=False) for link in back]
        else:
            links[a, b] = forth
    return [link for found in links.values() for link in found]


def share_airtime(links: Sequence[Edge]) -> tuple[list[Edge], list[str]]:
    """Leave each link the one radio, if any, that it shares with others, and say what was done."""
    ways = Counter((link.source, link.target) for link in links)
    # A cluster file can share only the airtime of a link that has a rate and no parallel one.
    able = [bool(link.rate_mbps) and ways[link.source, link.target] == 1 for link in links]
    uses = Counter(r for link, ok in zip(links, able, strict=True) if ok for r in link.radios)
    busiest = [
        max(link.radios, key=uses.__getitem__) if ok and link.radios else None
        for link, ok in zip(links, able, strict=True)
    ]
    sharers = Counter(filter(None, busiest))
    result = [
        replace(
            link,
            radios=(radio,) if radio and sharers[radio] > 1 else (),
            half_duplex=ok and link.half_duplex,
        )
        for link, radio, ok in zip(links, busiest, able, strict=True)
    ]
    notes = []
    if shared := [count for count in sharers.values() if count > 1]:
        notes.append(f"Radios: {sum(shared):,} links share {counted(len(shared), 'radio')}.")
    if halved := sum(link.half_duplex for link in result):
        notes.append(f"Radios: half duplex on {counted(halved, 'Wi-Fi link')}.")
    named = Counter(radio for link in links for radio in link.radios)
    if partly := sum(
        any(named[radio] > 1 and radio not in kept.radios for radio in link.radios)
        for link, kept in zip(links, result, strict=True)
    ):
        notes.append(
            f"Radios: some sharing is lost on {counted(partly, 'link')}, as a link can name only "
            "one radio, the busier, and a parallel link none."
        )
    return result, notes
