"""The controller's logic. It takes `now` and talks through channels, so it runs without sockets."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hubcache import _messages as edge
from hubcache.controller.content.edges import EdgeChannel, Edges
from hubcache.controller.content.manager import ContentManager
from hubcache.controller.content.planning import PlanResult
from hubcache.controller.network.compiler import Gateways
from hubcache.controller.network.fabric import Fabric
from hubcache.controller.network.links import DELAY_SAMPLES
from hubcache.controller.network.users import User
from hubcache.controller.steering import Steering
from hubcache.placement._model import Network
from hubcache.placement._planner import Planner
from hubcache.placement._registry import create_strategy
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import Cluster

_log = logging.getLogger(__name__)

_PREFETCH_SHARE = 0.02
_EDGE_GRACE_S = 5.0
_SWITCH_GRACE_S = 12.0  # Open vSwitch backs off for up to 8 s between attempts to connect


class Controller:
    """Feed it events, call `tick` often, and call `advance` after either."""

    def __init__(self, now: float, cluster: Cluster, metrics: ControllerMetrics) -> None:
        settings = cluster.controller
        self.cluster = cluster
        self.names = [site.name for site in cluster.sites]
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.strategy = create_strategy(settings.strategy, Network.of(cluster), settings.options)
        planner = Planner(
            self.strategy,
            settings.demand_half_life_s,
            settings.max_units,
            settings.solve_time_limit_s,
        )
        self.fabric = Fabric(now, cluster, metrics, self._follow_user)
        self.edges = Edges(self.names)
        self.content = ContentManager(now, planner, self.edges, metrics)
        self.steering = Steering(
            self.strategy, planner.demand, list(self.fabric.switches.values()), self.content.holders
        )
        self.awaiting_edges = True
        """Until all edges have reported, nothing is planned or steered, and none counts as dead."""
        self.solves = 0
        self.last_solve = PlanResult()
        self.strategy_error: str | None = None
        self._metrics = metrics
        self._started_at = self._incomplete_at = now
        self._edges_changed = True
        self._ready_since: list[float] = []
        self._defaults: list[int | None] = []
        self._follow_gateways()

    def inherit(self, now: float, old: "Controller") -> None:
        """After a reload, take over what switches and edges cannot give back."""
        shared = {
            old.numbers[name]: self.numbers[name] for name in old.numbers if name in self.names
        }
        demand = self.content.planner.demand
        self.content.planning.submit(demand.inherit, now, old.content.planner.demand, shared)
        self.content.catalogue.inherit(old.content.catalogue)
        for name in old.numbers.keys() & self.numbers.keys():
            self.edges.by_site[name].missed_purges = old.edges.by_site[name].missed_purges

    def edge_connected(self, now: float, channel: EdgeChannel) -> None:
        self._drop_edge(channel.site)
        self.edges.open(now, channel)
        self.edges.by_site[channel.site].outbox.insert(0, edge.Welcome(self.strategy.keeps_passing))

    def edge_disconnected(self, channel: EdgeChannel) -> None:
        if self._is_current(channel):
            self._drop_edge(channel.site)

    def edge_reported(
        self, now: float, channel: EdgeChannel, reports: Sequence[edge.Report]
    ) -> None:
        if not self._is_current(channel):
            return
        state, site = self.edges.by_site[channel.site], self.numbers[channel.site]
        state.heard_at = self.content.now = now
        for report in reports:
            if isinstance(report, edge.Heartbeat):
                state.heartbeat = report
            elif isinstance(report, edge.Reply):
                self.edges.answered(channel.site, report)
            elif state.alive:
                if isinstance(report, edge.Holding) and report.whole:
                    self._ready_since.append(time.monotonic())
                self.content.report(site, report)
            elif isinstance(report, edge.Holding):
                if len(state.inventory) < self.cluster.controller.max_units:
                    state.inventory.append(report)
            elif isinstance(report, edge.Hello):
                _log.info("the edge of %s is up, with %d units", channel.site, len(state.inventory))
                state.alive = self._edges_changed = True
                self.content.edge_arrived(site, state.inventory)
                state.inventory = []

    def tick(self, now: float) -> None:
        self.content.now = now
        self.fabric.tick(now)
        for site in self.edges.silent(now):
            self._drop_edge(site)
        self.content.viewers.expire(now - self.cluster.controller.viewer_timeout_s)
        self.steering.fit_budgets(now)
        if self.fabric.recovering:
            self._check_recovery(now)

    def advance(self, now: float) -> None:
        """Send whatever the events since the last call have made due."""
        self.content.now = now
        if self.awaiting_edges and (
            len(self.edges.alive()) == len(self.names) or now - self._started_at > _EDGE_GRACE_S
        ):
            self.awaiting_edges, self._edges_changed = False, True
        if self.fabric.follow_links() | self._edges_changed:
            self._edges_changed = False
            self.content.planning.set_network(self._network())
            self._follow_gateways()
            for user in self.fabric.host_tracker.users:
                self._follow_user(now, user)
        replicas = self.content.replicas
        draining = replicas.advance(now)
        if not self.awaiting_edges:
            changed, replicas.changed = replicas.changed, set()
            self.steering.update(now, changed)
        sent = self.fabric.flush()
        if draining:
            self.fabric.when_confirmed(partial(replicas.drained, draining))
        if self._ready_since and sent:
            self.fabric.when_confirmed(partial(self._time_steering, self._ready_since))
        self._ready_since = []
        self.edges.flush()

    def next_step(self, now: float) -> Callable[[], PlanResult] | None:
        """Planning to run on another thread. Hand its outcome to `planned`."""
        return None if self.awaiting_edges else self.content.planning.next_step(now)

    def planned(self, now: float, result: PlanResult) -> None:
        self.content.now = now
        self.content.planning.finished(now, result)
        if result.errors:
            self._metrics.solve_failures.inc()
            if result.errors[0] != self.strategy_error:
                _log.error("the strategy failed, so the last plan stays: %s", result.errors[0])
            self.strategy_error = result.errors[0]
        elif result.solution or not self.content.planner.plans:
            self.strategy_error = None
        if result.solution and result.solve_s is not None:
            self._metrics.solve_seconds.observe(result.solve_s)
            self.solves, self.last_solve = self.solves + 1, result
        self.content.follow(result.changes)
        if result.new_network or result.solution:
            self._follow_gateways(review=result.new_network)
        if result.solve_s is not None or not self.content.planner.plans:
            self.content.prefetch(self._defaults.__getitem__)

    def _live_edges(self) -> frozenset[str]:
        return frozenset(self.names) if self.awaiting_edges else self.edges.alive()

    def _network(self) -> Network:
        network = Network.of(self.cluster, self.fabric.links.working_weights())
        live = self._live_edges()
        alive = np.array([name in live for name in self.names])
        capacity = np.where(alive, network.capacity, 0.0)
        # A plan fills a cache to the brim, which would leave a gateway no room to prefetch into.
        caching = self.cluster.caching
        unit_bytes = caching.unit_segments * self.cluster.segment_size
        gateways = np.array([site.router is not None for site in self.fabric.state.wiring.values()])
        worthwhile = capacity * _PREFETCH_SHARE >= (1 + caching.prefetch_units) * unit_bytes
        if caching.prefetch_units:
            capacity[gateways & worthwhile] *= 1 - _PREFETCH_SHARE
        return replace(network, capacity=capacity)

    def _follow_gateways(self, review: bool = False) -> None:
        live = self._live_edges()
        gateways: dict[str, Gateways] = {}
        for site, name in enumerate(self.names):
            shares = [(self.names[g], share) for g, share in self.strategy.gateways(site) if share]
            working = [(gateway, share) for gateway, share in shares if gateway in live]
            if len(working) < len(shares) or not working:
                # With no gateway left, an edge asks the origin itself.
                working = [(working[0][0] if working else name, 1.0)]
            gateways[name] = working
        self.fabric.set_edges(live, gateways)
        defaults = [self.numbers[g[0][0]] if len(g) == 1 else None for g in gateways.values()]
        if review or defaults != self._defaults:
            self._defaults = defaults
            self.steering.review_all(defaults)

    def _check_recovery(self, now: float) -> None:
        """Recovery ends once all have reported and the links have been measured, or on time."""
        if self.awaiting_edges or not all(s.programmed for s in self.fabric.switches.values()):
            self._incomplete_at = now
        measuring_s = (DELAY_SAMPLES + 5) * self.cluster.controller.probe_interval_s
        overdue = now - self._started_at > _SWITCH_GRACE_S
        if overdue or (now - self._incomplete_at > measuring_s and not self.steering.busy):
            self.fabric.end_recovery()

    def _is_current(self, channel: EdgeChannel) -> bool:
        state = self.edges.by_site.get(channel.site)
        return state is not None and state.channel is channel

    def _drop_edge(self, site: str) -> None:
        was_alive = self.edges.by_site[site].alive
        self.edges.close(site)
        if was_alive:
            _log.warning("the edge of %s is down", site)
            self._edges_changed = True
            self.content.edge_left(self.numbers[site])

    def _follow_user(self, now: float, user: User) -> None:
        """Demand belongs to the edge that the user's players now reach."""
        self.content.now = now
        serving = self.fabric.state.serving_edge(user.site) or user.site
        self.content.user_moved(user.address, self.numbers[serving])

    def _time_steering(self, since: list[float]) -> None:
        for started in since:
            self._metrics.steering_seconds.observe(time.monotonic() - started)
