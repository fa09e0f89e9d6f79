"""Runs a strategy over requests, one at a time, through the planner that the controller uses."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields

from hubcache._errors import HubcacheError
from hubcache.evaluation.replay.edges import Edges
from hubcache.evaluation.replay.routes import Route, Routes
from hubcache.evaluation.replay.traffic import Meter, Traffic
from hubcache.evaluation.traces.rows import Request
from hubcache.placement._planner import Planner
from hubcache.placement._strategy import Strategy

_PLAN_GROWTH = 0.05
_MAX_PLAN_GAP = 5000


@dataclass(frozen=True)
class Figures:
    """What a run cost. Bytes are in the unit of the sizes. A bound has only the first three."""

    requests: int
    requested_bytes: float
    backhaul_bytes: float
    radio_bytes: float | None = None
    """Counted once for each hop. Like `backhaul_bytes`, it includes the fills."""
    fill_backhaul_bytes: float | None = None
    fill_radio_bytes: float | None = None
    mean_delay_ms: float | None = None
    p50_delay_ms: float | None = None
    p95_delay_ms: float | None = None
    p99_delay_ms: float | None = None
    local_hits: int | None = None
    peer_hits: int | None = None
    hub_hits: int | None = None
    origin_fetches: int | None = None
    replicas_kept: int | None = None
    replicas_filled: int | None = None
    replicas_dropped: int | None = None
    traffic: Traffic | None = field(default=None, compare=False)
    planned_hits: int | None = None
    """The local, peer and hub hits on a replica that the strategy placed."""
    opportunistic_hits: int | None = None
    """The rest of those hits: on a copy in room that the strategy left free."""

    def numbers(self) -> dict[str, float | None]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "traffic"}


def requests_between_plans(requests_so_far: int) -> int:
    return min(int(requests_so_far * _PLAN_GROWTH), _MAX_PLAN_GAP)


class _Schedule:
    """When a planning strategy solves: every `every_s`, or else after each 5% more requests."""

    def __init__(self, every_s: float | None) -> None:
        self._every_s = every_s
        self._requests = 0
        self._next = -math.inf

    def due(self, now: float) -> bool:
        self._requests += 1
        if (self._requests if self._every_s is None else now) < self._next:
            return False
        if self._every_s is None:
            self._next = self._requests + requests_between_plans(self._requests)
        else:
            self._next = now + self._every_s
        return True


def replay(
    strategy: Strategy,
    requests: Iterable[Request],
    replan_s: float | None = None,
    multiple: float = 1,
) -> Figures:
    """A request is served from the caches as it finds them, and only then shown to `strategy`.

    The strategy sees the loads of `multiple` times the demand, but the figures count it once.
    A request at a site with no edge is the nearest edge's, and its bytes travel on from there.
    """
    settings = strategy.network.cluster.controller
    planner = Planner(
        strategy, settings.demand_half_life_s, settings.max_units, settings.solve_time_limit_s
    )
    routes = Routes(strategy)
    edges = Edges(strategy, planner.caches, routes)
    schedule = _Schedule(replan_s) if planner.plans else None

    # This loop sets the speed of a replay, so it binds what it uses and skips what it can.
    caches, observe, keeps_passing = planner.caches, strategy.observe, strategy.keeps_passing
    masks, changes, known = caches.state.masks, caches.state.changes, routes.known
    awaited, spare, serving = edges.awaited, edges.spare_masks, routes.serving
    meter = Meter(routes)
    for batch in meter.batches(requests):
        for now, asker, unit, size in batch:
            site = serving[asker]
            mask = masks.get(unit, 0)
            if (awaited and unit in awaited) or (spare and unit in spare):
                route = edges.route(site, unit, size, mask)
            else:
                route = known[site].get(mask) or routes.find(site, mask, unit, size)
            whole = route if site == asker else routes.onward(route, asker)
            whole.requests += 1
            whole.requested_bytes += size
            observe(caches, now, site, unit, size)
            if schedule:
                planner.demand.record(now, site, unit, size)
                if schedule.due(now):
                    _replan(planner, now)
                    routes.review()
                planner.tidy(now)
            if changes:
                edges.follow(unit, route.passes)
            if awaited or (keeps_passing and route.kind != "local"):
                edges.passed(site, unit, size, route)
        edges.check_room()  # a replica that only grows logs no change
        if reading := meter.read():
            load_mbps, seconds, kept = reading
            balancer, before = routes.balancer, routes.balancer.network
            balancer.measure(load_mbps * multiple, seconds, kept, scale=multiple)
            strategy.link_loads = balancer.loads()
            balancer.take_changes()
            if balancer.network is not before:
                planner.set_network(balancer.network)
                planner.tidy(now)
                edges.follow("", 0)
                routes.review()
    counts = edges.kept, edges.filled, edges.dropped, edges.spare_hits
    return figures_of(list(routes.taken.values()), meter.traffic(), *counts)


def _replan(planner: Planner, now: float) -> None:
    try:
        planner.replan(now)
    except ValueError as error:
        raise HubcacheError(f"the strategy failed at {now:g} s: {error}") from error


def figures_of(
    routes: Sequence[Route],
    traffic: Traffic,
    kept: int,
    filled: int,
    dropped: int,
    spare_hits: int = 0,
) -> Figures:
    requests = sum(route.requests for route in routes)
    from_origin = [route for route in routes if route.kind == "origin"]
    fill_backhaul = sum(route.fill_bytes for route in from_origin)
    fill_radio = sum(route.fill_bytes * route.hops for route in routes)
    total_delay_ms = sum(route.requests * route.delay_ms for route in routes)

    def served(kind: str) -> int:
        return sum(route.requests for route in routes if route.kind == kind)

    return Figures(
        requests=requests,
        requested_bytes=sum(route.requested_bytes for route in routes),
        backhaul_bytes=sum(route.requested_bytes for route in from_origin) + fill_backhaul,
        radio_bytes=sum(route.requested_bytes * route.hops for route in routes) + fill_radio,
        fill_backhaul_bytes=fill_backhaul,
        fill_radio_bytes=fill_radio,
        mean_delay_ms=total_delay_ms / requests if requests else None,
        p50_delay_ms=_percentile(routes, requests, 50),
        p95_delay_ms=_percentile(routes, requests, 95),
        p99_delay_ms=_percentile(routes, requests, 99),
        local_hits=served("local"),
        peer_hits=served("peer"),
        hub_hits=served("hub"),
        origin_fetches=served("origin"),
        replicas_kept=kept,
        replicas_filled=filled,
        replicas_dropped=dropped,
        traffic=traffic,
        planned_hits=requests - served("origin") - spare_hits,
        opportunistic_hits=spare_hits,
    )


def _percentile(routes: Sequence[Route], requests: int, percent: int) -> float | None:
    """The least delay that `percent` of the requests do not exceed."""
    covered = 0
    for route in sorted(routes, key=lambda route: route.delay_ms):
        covered += route.requests
        if covered and covered * 100 >= requests * percent:
            return route.delay_ms
    return None
