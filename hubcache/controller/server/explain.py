"""Where a site gets a unit from, and why."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from hubcache._errors import InputError
from hubcache.controller.core import Controller
from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import ETH_IP, Entry, describe, match
from hubcache.controller.server.views import Json, finite
from hubcache.placement._links import Ends, LinkLoad

_Loads = dict[Ends, LinkLoad]


@dataclass(frozen=True, slots=True)
class _Source:
    """Where a unit's bytes start from."""

    start: str
    held: bool = False
    """Whether `start` has the unit. Unless it has or `relays`, it asks the origin."""
    relays: bool = False


def routes(controller: Controller, video: str) -> Json:
    keys = [unit.key for unit in controller.content.catalogue if unit.video == video]
    if not keys:
        raise InputError(f"no player has asked for {video}")
    loads = controller.balancing.balancer.loads()
    units, of_lane = [], dict[int, str]()
    for key in keys:
        address = controller.steering.address_of(key)
        # The units of a lane share their paths, so one stands for all.
        alike = of_lane.setdefault(controller.balancing.lane_of(address), key)
        units.append((alike, address, controller.content.sources(key)))
    found = []
    for site in controller.names:
        ways = Counter[tuple[_Source, tuple[str, ...]]]()
        lanes = Counter((_source(controller, site, at, held), key) for key, at, held in units)
        for (source, key), count in lanes.items():
            ways[source, _path(controller, source.start, site, key)] += count
        found += [
            {"site": site, **_describe(controller, source, path, loads), "units": count}
            for (source, path), count in ways.items()
        ]
    return {"video": video, "routes": found}


def explain(controller: Controller, who: str, url: str) -> Json:
    user = controller.fabric.host_tracker.users.get(who)
    site = user.site if user else who
    if site not in controller.numbers:
        raise InputError(f"{who!r} is neither an attached user's address nor a site")
    unit = controller.content.catalogue.find(url)
    key = unit.key if unit else url
    edge = controller.fabric.state.serving_edge(site)
    sources, address = controller.content.sources(key), controller.steering.address_of(key)
    source = _source(controller, site, address, sources)
    path = _path(controller, source.start, site, key)
    loads = controller.balancing.balancer.loads()
    candidates = _candidates(controller, site, key, sources[0], loads)
    rule, reason = None, "no edge is alive"
    if edge:
        rule = None if source.held and source.start == edge else _rule(controller, edge, address)
        reason = _reason(controller, edge, source, candidates, address)
        plain = _path(controller, source.start, site, None)
        if path != plain:
            reason += f"; to spread the load, its lane leaves the plain route, {' > '.join(plain)}"
    if unit is None:
        reason = f"no player has asked for this URL, so {reason}"
    if edge and not controller.cluster.site(site).has_edge:
        reason = f"{site} has no edge, and {edge} has the nearest; {reason}"
    elif edge and edge != site:
        reason = f"the edge of {site} is down and {edge} stands in; {reason}"
    return {
        "site": site,
        "edge": edge,
        "unit": unit and unit.key,
        "service_address": unit and address,
        "lane": controller.balancing.lane_of(address) if controller.balancing.active else None,
        **_describe(controller, source, path, loads),
        "rule": rule and describe(rule),
        "candidates": candidates,
        "reason": reason,
    }


def _source(
    controller: Controller, site: str, address: str, sources: tuple[frozenset[int], int | None]
) -> _Source:
    state, (holders, relay) = controller.fabric.state, sources
    edge, start = state.serving_edge(site), controller.cluster.hub
    if edge is None:
        return _Source(start)
    target = controller.steering.declared[controller.numbers[edge]].get(address)
    gateway, _ = max(state.gateways[edge], key=lambda share: share[1])
    if controller.numbers[edge] in holders:
        start = edge
    elif target and (target.replica in holders or target.replica == relay):
        start = controller.names[target.replica]
    elif state.wiring[gateway].router is None:
        return _Source(start)
    else:
        start = gateway
    held = controller.numbers[start] in holders
    # A gateway that is getting the unit gets it from the origin, which says more.
    relays = not held and controller.numbers[start] == relay and start != gateway
    return _Source(start, held, relays)


def _path(controller: Controller, start: str, site: str, key: str | None) -> tuple[str, ...]:
    """By way of the edge that serves the site: in the lane of `key`, or else by plain routes."""
    state, numbers = controller.fabric.state, controller.numbers
    edge = state.serving_edge(site) or site
    if key is None or not controller.balancing.active:
        to_edge = state.routes.path(start, edge)
    else:
        to_edge = controller.balancing.path(numbers[start], numbers[edge], key)
    return (*to_edge, *state.routes.path(edge, site)[1:])


def _describe(
    controller: Controller, source: _Source, path: tuple[str, ...], loads: _Loads
) -> Json:
    from_cache = source.held or source.relays
    hops = list(pairwise(path))
    delay_ms = sum(map(controller.fabric.links.weight_ms, hops)) if path else math.inf
    price_ms = sum(loads[hop].price_ms for hop in hops) if path else math.inf
    if not from_cache and (backhaul := loads.get((None, source.start))):
        network = controller.strategy.network.idle or controller.strategy.network
        delay_ms += finite(network.backhaul_ms[controller.numbers[source.start]]) or 0
        price_ms += backhaul.price_ms
    return {
        "replica": source.start if from_cache else None,
        "relayed": source.relays,
        "path": list(path),
        "delay_ms": _rounded(delay_ms),
        "price_ms": _rounded(price_ms),
    }


def _candidates(
    controller: Controller, site: str, key: str, holders: frozenset[int], loads: _Loads
) -> list[Json]:
    """The nearest first, each with the price of the path that the unit's lane has from it."""
    distance_ms = controller.fabric.state.routes.distance_ms
    found = []
    for name in sorted((controller.names[h] for h in holders), key=lambda n: distance_ms(n, site)):
        path = _path(controller, name, site, key)
        price_ms = _describe(controller, _Source(name, held=True), path, loads)["price_ms"]
        found.append(
            {"site": name, "delay_ms": _rounded(distance_ms(name, site)), "price_ms": price_ms}
        )
    return found


def _rounded(delay_ms: float) -> float | None:
    """Hides the tiny cost that routing adds to each hop."""
    return finite(round(delay_ms, 2))


def _rule(controller: Controller, edge: str, address: str) -> Entry | None:
    desired = controller.fabric.switches[edge].reconciler.desired
    own = match(eth_type=ETH_IP, ipv4_dst=address)
    misses = match(eth_type=ETH_IP, ipv4_dst=controller.cluster.addressing.service_prefix)
    return desired.get((Table.STEER, Priority.HOST, own)) or desired.get(
        (Table.STEER, Priority.PREFIX, misses)
    )


def _reason(
    controller: Controller, edge: str, source: _Source, candidates: list[Json], address: str
) -> str:
    number, strategy = controller.numbers[edge], controller.cluster.controller.strategy
    start, held, priced = source.start, source.held, controller.advice.by_lane
    if held and start == edge:
        return f"{edge} holds the unit itself"
    if (
        address in controller.steering.wanted[number]
        and address not in controller.steering.declared[number]
    ):
        return (
            f"the switch of {edge} has no room for the unit's rule, so it takes the default route"
        )
    if source.relays:
        return f"the links are busy, so {start} relays the unit, which it is still getting"
    if held and len(candidates) == 1:
        return f"{start} has the only ready replica"
    if held and priced:
        return _reason_under_load(start, candidates)
    if held and start == candidates[0]["site"]:
        return f"{start} is the nearest of {len(candidates)} ready replicas"
    if held:
        return (
            f"the strategy {strategy} prefers {start} to {candidates[0]['site']}, which is nearer"
        )
    gateways = " or ".join(name for name, _ in controller.fabric.state.gateways[edge])
    chooser = "the links are busy, so the unit's lane" if priced else f"the strategy {strategy}"
    why = f"{chooser} prefers the origin" if candidates else "no replica is ready"
    return f"{why} and the fetch goes to the origin through {gateways}"


def _reason_under_load(start: str, candidates: list[Json]) -> str:
    prices_ms = {
        c["site"]: math.inf if c["price_ms"] is None else c["price_ms"] for c in candidates
    }
    nearest, cheapest = candidates[0]["site"], min(prices_ms, key=prices_ms.__getitem__)
    if prices_ms[start] > prices_ms[cheapest]:
        return (
            f"the links are busy, so units are split over replicas: this one's lane has {start}, "
            f"although {cheapest} is cheaper just now"
        )
    reason = f"the links are busy, and {start} is the cheapest of {len(candidates)} ready replicas"
    return reason if start == nearest else f"{reason}, although {nearest} is nearer"
