"""Where a site gets a unit from, and why."""

from collections import Counter

from hubcache._errors import InputError
from hubcache.controller.core import Controller
from hubcache.controller.openflow.pipeline import Priority, Table
from hubcache.controller.openflow.rules import ETH_IP, Entry, describe, match
from hubcache.controller.server.views import Json, finite


def routes(controller: Controller, video: str) -> Json:
    keys = [unit.key for unit in controller.content.catalogue if unit.video == video]
    if not keys:
        raise InputError(f"no player has asked for {video}")
    addresses = {key: controller.steering.address_of(key) for key in keys}
    holders = {key: controller.content.holders(key) for key in keys}
    found = []
    for site in controller.names:
        edge = controller.fabric.state.serving_edge(site)
        ways = Counter(_way(controller, edge, holders[key], addresses[key]) for key in keys)
        for (start, held), units in ways.items():
            found.append(
                {"site": site, **_journey(controller, site, edge, start, held), "units": units}
            )
    return {"video": video, "routes": found}


def explain(controller: Controller, who: str, url: str) -> Json:
    user = controller.fabric.host_tracker.users.get(who)
    site = user.site if user else who
    if site not in controller.numbers:
        raise InputError(f"{who!r} is neither an attached user's address nor a site")
    unit = controller.content.catalogue.find(url)
    key = unit.key if unit else url
    edge = controller.fabric.state.serving_edge(site)
    holders, address = controller.content.holders(key), controller.steering.address_of(key)
    start, held = _way(controller, edge, holders, address)
    distance_ms = controller.fabric.state.routes.distance_ms
    names = sorted(
        (controller.names[holder] for holder in holders), key=lambda n: distance_ms(n, site)
    )
    rule = _rule(controller, edge, address) if edge and not (held and start == edge) else None
    reason = _reason(controller, edge, start, held, names, address) if edge else "no edge is alive"
    if unit is None:
        reason = f"no player has asked for this URL, so {reason}"
    if edge and edge != site:
        reason = f"the edge of {site} is down and {edge} stands in; {reason}"
    return {
        "site": site,
        "edge": edge,
        "unit": unit and unit.key,
        "service_address": unit and address,
        **_journey(controller, site, edge, start, held),
        "rule": rule and describe(rule),
        "candidates": [{"site": n, "delay_ms": _rounded(distance_ms(n, site))} for n in names],
        "reason": reason,
    }


def _way(
    controller: Controller, edge: str | None, holders: frozenset[int], address: str
) -> tuple[str, bool]:
    """The site that the bytes start from, and whether it holds them or asks the origin."""
    if edge is None:
        return controller.cluster.hub, False
    if controller.numbers[edge] in holders:
        return edge, True
    target = controller.steering.declared[controller.numbers[edge]].get(address)
    if target and target.replica in holders:
        return controller.names[target.replica], True
    gateway, _ = max(controller.fabric.state.gateways[edge], key=lambda share: share[1])
    if controller.fabric.state.wiring[gateway].router is None:
        return controller.cluster.hub, False
    return gateway, controller.numbers[gateway] in holders


def _journey(controller: Controller, site: str, edge: str | None, start: str, held: bool) -> Json:
    paths, by = controller.fabric.state.routes, edge or site
    delay_ms = paths.distance_ms(start, by) + paths.distance_ms(by, site)
    if not held:
        delay_ms += finite(controller.strategy.network.backhaul_ms[controller.numbers[start]]) or 0
    return {
        "replica": start if held else None,
        "path": paths.path(start, by) + paths.path(by, site)[1:],
        "delay_ms": _rounded(delay_ms),
    }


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
    controller: Controller, edge: str, start: str, held: bool, holders: list[str], address: str
) -> str:
    number, strategy = controller.numbers[edge], controller.cluster.controller.strategy
    if held and start == edge:
        return f"{edge} holds the unit itself"
    if (
        address in controller.steering.wanted[number]
        and address not in controller.steering.declared[number]
    ):
        return (
            f"the switch of {edge} has no room for the unit's rule, so it takes the default route"
        )
    if held and len(holders) == 1:
        return f"{start} has the only ready replica"
    if held and start == holders[0]:
        return f"{start} is the nearest of {len(holders)} ready replicas"
    if held:
        return f"the strategy {strategy} prefers {start} to {holders[0]}, which is nearer"
    gateways = " or ".join(name for name, _ in controller.fabric.state.gateways[edge])
    why = f"the strategy {strategy} prefers the origin" if holders else "no replica is ready"
    return f"{why} and the fetch goes to the origin through {gateways}"
