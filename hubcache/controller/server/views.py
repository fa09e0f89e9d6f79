"""The controller's state as the API shows it."""

import math
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hubcache._errors import InputError
from hubcache.controller.core import Controller
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import Group, Rule, ToGroup, describe
from hubcache.controller.server.problems import cut_off, problems
from hubcache.controller.switches.switch import CountedRules, Switch
from hubcache.placement._links import Ends, LinkLoad

Json = dict[str, Any]

_SOURCES = ("local", "peer", "hub", "origin")


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def status(controller: Controller) -> Json:
    replicas = list(controller.content.replicas)
    users = list(controller.fabric.host_tracker.users)
    loads = _loads(controller)
    ready_at = Counter(replica.site for replica in replicas if replica.ready)
    sites = _sites(controller, ready_at, Counter(user.site for user in users), loads)
    ready = all(
        site["rules_confirmed"] and site["edge_alive"] == site["has_edge"] for site in sites
    )
    fills = sum(replica.filling for replica in replicas)
    working = fills or controller.content.replicas.in_transition or controller.steering.busy
    working = working or controller.fabric.recovering or controller.content.relaying
    failures = controller.content.planning.failures
    return {
        "hub": controller.cluster.hub,
        "strategy": controller.cluster.controller.strategy,
        "ready": ready,
        "settled": ready and controller.content.planning.idle and not working,
        "recovering": controller.fabric.recovering,
        "sites": sites,
        "links": _links(controller, loads),
        "users": [
            {
                "address": user.address,
                "mac": user.mac,
                "site": user.site,
                "port": user.port,
                "vlan": user.vlan,
                "watching": controller.content.viewers.videos_of(user.address),
            }
            for user in users
        ],
        "plan": _plan(controller),
        "strategy_failure": asdict(failures) if failures.count else None,
        "balancing": controller.balancing.active,
        "lane_moves": controller.balancing.balancer.moves,
        "fills_pending": fills,
        "flow_mods": sum(switch.flow_mods for switch in controller.fabric.switches.values()),
        "problems": list(problems(controller)),
        "notes": list(controller.fabric.host_tracker.notes()),
    }


def _loads(controller: Controller) -> dict[Ends, LinkLoad]:
    """The balancer's prices, but the loads as measured: its own run ahead of the moves it makes."""
    balancer, fabric = controller.balancing.balancer, controller.fabric
    counters = (
        fabric.switches[to].backhaul_load
        if sender is None
        else fabric.links.states[sender, to].load
        for sender, to in balancer.links.ends
    )
    measured = balancer.links.loads(np.array([load.mbps for load in counters]))
    return {
        ends: replace(measured[ends], price_ms=load.price_ms)
        for ends, load in balancer.loads().items()
    }


def _links(controller: Controller, loads: dict[Ends, LinkLoad]) -> list[Json]:
    links, radios = controller.fabric.links, _radios(controller)
    return [
        {
            "from": way[0],
            "to": way[1],
            "up": state.up,
            "radio": radios[way],
            "mtu": controller.fabric.probing.mtu(way),
            "delay_ms": state.delay_ms,
            "rate_mbps": state.capacity_mbps,
            "configured_rate_mbps": state.configured_rate_mbps,
            "reported_rate_mbps": state.reported_rate_mbps,
            "estimated_rate_mbps": state.estimate.mbps,
            "load_mbps": state.load.mbps,
            "utilisation": _utilisation(loads[way]),
            "weight_ms": links.weight_ms(way),
            "price_ms": finite(loads[way].price_ms),
        }
        for way, state in links.states.items()
    ]


def _radios(controller: Controller) -> dict[Ends, str | None]:
    links = controller.balancing.balancer.links
    return dict(zip(links.ends, links.radios, strict=True))


def _utilisation(load: LinkLoad) -> float | None:
    return load.utilisation if math.isfinite(load.capacity_mbps) else None


def _sites(
    controller: Controller, replicas: Counter[int], users: Counter[str], loads: dict[Ends, LinkLoad]
) -> list[Json]:
    rows, unreachable = [], cut_off(controller)
    for number, site in enumerate(controller.cluster.sites):
        switch, edge = controller.fabric.switches[site.name], controller.edges.by_site[site.name]
        steering_rules = len(controller.steering.declared[number])
        backhaul, inward = controller.cluster.backhaul_of(site), loads.get((None, site.name))
        rows.append(
            {
                "name": site.name,
                "tier": site.tier,
                "zone": site.zone,
                "position": site.position and site.position.model_dump(),
                "backhaul": switch.wiring.router is not None,
                "backhaul_rate_mbps": backhaul and backhaul.rate_mbps,
                "backhaul_load_mbps": switch.wiring.router and switch.backhaul_load.mbps,
                "backhaul_utilisation": inward and _utilisation(inward),
                "backhaul_price_ms": inward and finite(inward.price_ms),
                "switch_connected": switch.channel is not None,
                "rules_confirmed": switch.reconciler.confirmed,
                "rules": len(switch.reconciler.installed or ()),
                "steering_rules": steering_rules,
                "omitted_rules": len(controller.steering.wanted[number]) - steering_rules,
                "reachable": site.name not in unreachable,
                "has_edge": site.has_edge,
                "edge_alive": edge.alive,
                "capacity_bytes": finite(controller.cluster.capacity_of(site)),
                "used_bytes": edge.heartbeat.used_bytes,
                "replicas": replicas[number],
                "users": users[site.name],
                "requests": dict.fromkeys(_SOURCES, 0) | edge.heartbeat.requests,
                "fetch_seconds": edge.heartbeat.fetch_seconds,
                "failed_requests": edge.heartbeat.failed_requests,
                "uncached": edge.heartbeat.uncached,
            }
        )
    return rows


def _plan(controller: Controller) -> Json:
    solution, solve_s = (
        controller.content.planning.last_solve.solution,
        controller.content.planning.last_solve.solve_s,
    )
    return {
        "solves": controller.content.planning.solves,
        "status": solution and solution.status,
        "objective": solution and finite(solution.objective),
        "gap": solution and finite(solution.gap),
        "solve_ms": solve_s and solve_s * 1000,
        "details": {k: finite(v) for k, v in solution.details.items()} if solution else {},
        "backlog": controller.content.planning.backlog,
    }


def placement(now: float, controller: Controller, limit: int) -> Json:
    videos: dict[str, Json] = {}
    for unit in controller.content.catalogue:
        video = videos.setdefault(
            unit.video, {"video": unit.video, "units": 0, "demand": 0.0, "sites": {}}
        )
        video["units"] += 1
        video["demand"] += float(controller.content.planner.demand.of(now, unit.key).sum())
        ready = controller.content.holders(unit.key)
        filling = {r.site for r in controller.content.replicas.of(unit.key) if r.partial}
        for site in sorted(ready | filling):
            held = video["sites"].setdefault(
                controller.names[site], {"units": 0, "bytes": 0, "filling": 0}
            )
            held["units" if site in ready else "filling"] += 1
            held["bytes"] += unit.size_bytes if site in ready else 0
    ranked = sorted(videos.values(), key=lambda video: (-video["demand"], video["video"]))
    return {"videos": ranked[:limit], "total": len(ranked)}


def table_named(name: str | None) -> Table | None:
    if name is not None and name.upper() not in Table.__members__:
        names = ", ".join(table.name.lower() for table in Table)
        raise InputError(f"unknown table {name!r}; choose from {names}")
    return None if name is None else Table[name.upper()]


def flows(switch: Switch, table: Table | None, counted: CountedRules) -> list[Json]:
    """The declared rules in the order that they match, with the switch's own packet counts."""
    packets = {rule.key: count for rule, count in counted}
    entries = switch.reconciler.desired.values()
    rules = [e for e in entries if isinstance(e, Rule) and table in (None, e.table)]
    rules.sort(key=lambda rule: (rule.table, -rule.priority))
    used = {a.group for rule in rules for a in rule.actions if isinstance(a, ToGroup)}
    groups = [e for e in entries if isinstance(e, Group) and e.id in used]
    return [
        *(describe(rule) | {"packets": packets.get(rule.key)} for rule in rules),
        *(describe(group) | {"packets": None} for group in groups),
    ]
