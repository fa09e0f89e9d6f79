"""Makes a cluster of a survey, and keeps account of what that assumes and leaves out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx

from hubcache._documents import collector_paused, suggestion, validate
from hubcache._errors import InputError
from hubcache.topologies._cluster import Cluster
from hubcache.topologies._importing._demand import Demand, add_demand, describe_size
from hubcache.topologies._importing._links import (
    HOP_MS,
    Estimates,
    add_ways_back,
    by_way,
    links_of,
    share_airtime,
)
from hubcache.topologies._importing._survey import (
    Edge,
    Node,
    Survey,
    components,
    counted,
    positions_m,
    some,
)

_SEGMENT_SIZE = Cluster.model_fields["segment_size"].default


@dataclass(frozen=True)
class Choices:
    """What the user says about the things that a foreign file does not."""

    hub: str | None = None
    sites: int | None = None
    """Keep this many: the hub and those nearest to it."""
    skip_types: tuple[str, ...] = ()
    delay_ms: float = HOP_MS
    rate_mbps: float | None = None
    cache: float = 1e9
    hub_cache: float | None = None
    backhaul_delay_ms: float = 30
    backhaul_mbps: float = 50
    demand: Demand | None = None
    keep_parallel: bool = False
    """Take repeated links as parallel ones, whose rates add up, instead of keeping the best."""


@dataclass(frozen=True)
class Imported:
    cluster: Cluster
    assumed: tuple[str, ...]
    left_out: tuple[str, ...]
    dropped_sites: tuple[str, ...]
    dropped_links: Mapping[str, int]
    """By reason. With the links that were kept, they add up to the file's."""

    def summary(self) -> dict[str, Any]:
        return {
            "hub": self.cluster.hub,
            "sites": len(self.cluster.sites),
            "links": len(self.cluster.links),
            "assumed": list(self.assumed),
            "left_out": list(self.left_out),
            "dropped_sites": list(self.dropped_sites),
            "dropped_links": dict(self.dropped_links),
        }


@collector_paused()
def convert(survey: Survey, choices: Choices | None = None) -> Imported:
    choices = choices or Choices()
    names = [node.name for node in survey.nodes]
    typed = _without_types(survey, choices.skip_types)
    edges = [edge for edge in typed if edge.source != edge.target]
    estimates = Estimates(survey.nodes, edges, choices.delay_ms, choices.rate_mbps)
    weights = {edge: estimates.weight_ms(edge, _SEGMENT_SIZE) for edge in edges}
    parts = components(names, edges)
    hub, assumed = _choose_hub(survey, edges, parts[0], choices.hub)
    joined = next(part for part in parts if hub in part)
    kept = _nearest(hub, weights, choices.sites) if choices.sites else joined

    inside = [edge for edge in edges if edge.source in kept and edge.target in kept]
    ways = by_way(inside, weights, choices.keep_parallel)
    if turned := add_ways_back(ways):
        assumed.append(
            f"Directions: {counted(turned, 'one-way link')} now both ways, for want of a way back."
        )
    links, on_radios = share_airtime(links_of(ways, estimates))
    assumed += estimates.describe(list({id(e): e for way in ways.values() for e in way}.values()))
    assumed += on_radios
    if extra := len(links) - len({(link.source, link.target) for link in links}):
        assumed.append(f"Parallel links: kept {extra:,} beside another, so their rates add up.")
    nodes = [node for node in survey.nodes if node.name in kept]
    backhaul = {"delay_ms": choices.backhaul_delay_ms, "rate_mbps": choices.backhaul_mbps}
    pops = {node.name: backhaul for node in nodes if node.is_pop and node.name != hub}
    sites = _sites(nodes, hub, choices, assumed)
    data = {
        "hub": hub,
        "backhaul": backhaul,
        "sites": [site | {"backhaul": pops.get(site["name"])} for site in sites],
        "links": [_link(link) for link in links],
    }
    assumed.append(
        f"Backhaul: {choices.backhaul_delay_ms:g} ms and {choices.backhaul_mbps:g} Mbit/s "
        f"at the hub{f' and at the PoPs {some(pops)}' if pops else ''} "
        "(--backhaul-delay-ms, --backhaul-mbps)."
    )
    if choices.demand:
        assumed.append(add_demand(data, choices.demand))

    dropped = {
        "type": len(survey.edges) - len(typed),
        "loop": len(typed) - len(edges),
        "outside": len(edges) - len(inside),
        "parallel": max(len(inside) - len(links), 0),
    }
    left_out = _sites_left_out(names, parts, joined, kept) + _links_left_out(dropped, choices)
    if choices.sites and choices.sites > len(joined):
        assumed.append(
            f"Sites: only {len(joined):,} reach the hub, not the {choices.sites:,} asked."
        )
    return Imported(
        validate(Cluster, data, survey.source),
        (*survey.notes, *assumed),
        tuple(left_out),
        tuple(name for name in names if name not in kept),
        dropped,
    )


def _without_types(survey: Survey, types: Sequence[str]) -> list[Edge]:
    present = sorted({edge.type.casefold() for edge in survey.edges} - {""})
    skipped = [type.casefold() for type in types]
    for type in skipped:
        if type not in present:
            known = f"its types are {some(present, 20)}" if present else "it gives no types"
            raise InputError(f"--skip-type: {survey.source} has no {type!r} links; {known}")
    return [edge for edge in survey.edges if edge.type.casefold() not in skipped]


def _choose_hub(
    survey: Survey, edges: Sequence[Edge], largest: set[str], wanted: str | None
) -> tuple[str, list[str]]:
    names = [node.name for node in survey.nodes]
    if wanted in names:
        return str(wanted), []
    if wanted is not None:
        found = [
            node.name
            for node in survey.nodes
            if wanted.casefold() in (name.casefold() for name in (node.name, *node.aliases))
        ]
        if len(found) == 1:
            return found[0], []
        if found:
            raise InputError(f"--hub: {wanted!r} could be any of {some(map(repr, found), 8)}")
        hint = suggestion(wanted, names) or f"; its sites are {some(names, 8)}"
        raise InputError(f"--hub: {survey.source} has no site {wanted!r}{hint}")
    pairs = {frozenset((edge.source, edge.target)) for edge in edges}
    neighbours = Counter(name for pair in pairs for name in pair)
    marked = [node.name for node in survey.nodes if node.is_hub]
    pops = [node.name for node in survey.nodes if node.is_pop and node.name in largest]
    hub = max(marked or pops or (n for n in names if n in largest), key=neighbours.__getitem__)
    why = "the file marks it as one" if marked else f"it has the most neighbours, {neighbours[hub]}"
    if pops and not marked:
        why = "it is the PoP" + (" with the most neighbours" if len(pops) > 1 else "")
    return hub, [f"Hub: {hub}, as {why} (--hub)."]


def _nearest(hub: str, weights: Mapping[Edge, float], count: int) -> set[str]:
    """Dijkstra's order puts each site after the one that leads to it, so any first few connect."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_node(hub)
    for edge in sorted(weights, key=weights.__getitem__, reverse=True):
        graph.add_edge(edge.source, edge.target, weight=weights[edge])
    return set(list(nx.single_source_dijkstra_path_length(graph, hub))[:count])


def _sites(
    nodes: Sequence[Node], hub: str, choices: Choices, assumed: list[str]
) -> list[dict[str, Any]]:
    positions = positions_m(nodes)
    sites = []
    for node in sorted(nodes, key=lambda node: node.name != hub):
        if node.name == hub:
            cache = node.cache if choices.hub_cache is None else choices.hub_cache
        else:
            cache = choices.cache if node.cache is None else node.cache
        site: dict[str, Any] = {"name": node.name, "cache": cache}
        site |= {"tier": node.tier, "zone": node.zone}
        if node.name in positions:
            x_m, y_m = positions[node.name]
            digits = 6 if node.place and node.place.unit == "unknown" else 1
            site["position"] = {"x_m": round(x_m, digits), "y_m": round(y_m, digits)}
        sites.append(site)
    bare = sum(node.cache is None and node.name != hub for node in nodes)
    at_hub = "unlimited" if sites[0]["cache"] is None else describe_size(sites[0]["cache"])
    elsewhere = f"{describe_size(choices.cache)} at {counted(bare, 'site')} (--cache), and "
    assumed.append(f"Caches: {elsewhere if bare else ''}{at_hub} at the hub (--hub-cache).")
    if 0 < len(positions) < len(nodes):
        assumed.append(f"Positions: none for {counted(len(nodes) - len(positions), 'site')}.")
    return sites


def _link(link: Edge) -> dict[str, Any]:
    ends = {"from": link.source, "to": link.target, "directed": link.directed or None}
    airtime = {"radio": next(iter(link.radios), None), "half_duplex": link.half_duplex or None}
    return {**ends, "delay_ms": link.delay_ms, "rate_mbps": link.rate_mbps, **airtime}


def _sites_left_out(
    names: Sequence[str], parts: Sequence[set[str]], joined: set[str], kept: set[str]
) -> list[str]:
    notes = []
    if apart := [name for name in names if name not in joined]:
        sizes = [str(len(part)) for part in parts if part is not joined]
        notes.append(
            f"{counted(len(apart), 'site')} with no path to the hub ({some(apart)}), in "
            f"{counted(len(sizes), 'component')} of size {some(sizes)}; --hub picks another."
        )
    if len(kept) < len(joined):
        farther = counted(len(joined) - len(kept), "site")
        notes.append(f"{farther} beyond the {len(kept):,} nearest to the hub.")
    return notes


def _links_left_out(dropped: Mapping[str, int], choices: Choices) -> list[str]:
    parallel = "parallel to one that is kept and no slower (--keep-parallel adds their rates)"
    reasons = {
        "outside": "at those sites",
        "type": "of a skipped type",
        "loop": "from a site to itself",
        "parallel": "listed again from the other end" if choices.keep_parallel else parallel,
    }
    return [
        f"{counted(dropped[key], 'link')} {why}." for key, why in reasons.items() if dropped[key]
    ]
