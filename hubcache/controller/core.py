"""The controller's logic. It takes `now` and talks through channels, so it runs without sockets."""

import itertools
import logging
from collections.abc import Callable, Sequence

from hubcache import _messages as edge
from hubcache.controller.advice import Advice
from hubcache.controller.balancing import Balancing
from hubcache.controller.content.edges import EdgeChannel, Edges
from hubcache.controller.content.manager import ContentManager
from hubcache.controller.content.planning import PlanResult
from hubcache.controller.network.fabric import Fabric
from hubcache.controller.network.links import DELAY_SAMPLES
from hubcache.controller.steering import Steering
from hubcache.controller.users.users import User
from hubcache.placement._links import Ends
from hubcache.placement._model import Network
from hubcache.placement._planner import Planner
from hubcache.placement._registry import create_strategy
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._cluster import Cluster

_log = logging.getLogger(__name__)

_EDGE_GRACE_S = 5.0
_SWITCH_GRACE_S = 12.0  # Open vSwitch backs off for up to 8 s between attempts to connect


class Controller:
    """Routes events between the network half, the caching half and the steering that joins them.

    Feed it events, call `tick` often, and call `advance` after either.
    """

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
        self.balancing = Balancing(now, self.strategy, self.fabric)
        self.content = ContentManager(now, planner, self.edges, self.balancing.balancer, metrics)
        self.advice = Advice(self.strategy, self.balancing, metrics, self.content.planning.failures)
        switches = list(self.fabric.switches.values())
        self.steering = Steering(planner, self.advice, switches, self.content.sources)
        self.content.pacing.route = self._route
        self.awaiting_edges = True
        """Until all edges have reported, nothing is planned or steered, and none counts as dead."""
        self._started_at = self._incomplete_at = now
        self._edges_changed = True
        self._with_edges = frozenset(site.name for site in cluster.sites if site.has_edge)
        self._lost_edges: frozenset[str] = frozenset()
        self._follow_gateways()

    def inherit(self, now: float, old: "Controller") -> None:
        """After a reload, take over what switches and edges cannot give back."""
        shared = {
            old.numbers[name]: self.numbers[name] for name in old.numbers if name in self.names
        }
        demand = self.content.planner.demand
        self.content.planning.submit(demand.inherit, now, old.content.planner.demand, shared)
        self.content.catalogue.inherit(old.content.catalogue)
        self.fabric.set_origins(old.fabric.state.resolved)
        for name in old.numbers.keys() & self.numbers.keys():
            self.edges.by_site[name].missed_purges = old.edges.by_site[name].missed_purges

    def edge_connected(self, now: float, channel: EdgeChannel) -> None:
        self._drop_edge(channel.site)
        self.edges.open(now, channel)
        strategy = self.strategy
        welcome = edge.Welcome(strategy.keeps_passing, merge_misses=strategy.merges_misses)
        self.edges.by_site[channel.site].outbox.insert(0, welcome)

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
                self.content.report(site, report)
            elif isinstance(report, edge.Holding):
                if len(state.inventory) < self.cluster.controller.max_units:
                    state.inventory.append(report)
            elif isinstance(report, edge.Hello) and channel.site not in self._lost_edges:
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
        if self.advice.retry_due(now):
            self._follow_gateways()
            self.steering.ask_again()
        if self.fabric.recovering:
            self._check_recovery(now)
        elif self.balancing.due(now):
            self.balancing.measure(now, self.content.fetching())

    def advance(self, now: float) -> None:
        """Send whatever the events since the last call have made due."""
        self.content.now = now
        # An edge that no packet reaches is as good as dead. When one can, it says hello again.
        lost_before, self._lost_edges = self._lost_edges, self.fabric.host_checks.lost_edges
        for site in lost_before ^ self._lost_edges:
            self._drop_edge(site)
        if self.awaiting_edges and (
            self.edges.alive() | self._lost_edges >= self._with_edges
            or now - self._started_at > _EDGE_GRACE_S
        ):
            self.awaiting_edges, self._edges_changed = False, True
        if self.fabric.follow_links() | self._edges_changed:
            self._edges_changed = False
            weights, live = self.fabric.links.working_weights(), self._live_edges()
            self.balancing.set_network(self.content.network(weights, live))
            self._follow_gateways()
            for user in self.fabric.host_tracker.users:
                self._follow_user(now, user)
        self.content.follow_balancer()
        if lanes := self.balancing.follow():
            self._follow_gateways()
            self.steering.review_lanes(lanes)
        if self.awaiting_edges:
            self.fabric.flush()
        else:
            self.steering.update(now, self.content.advance())
            sent = self.fabric.flush() > 0
            # A barrier proves nothing while the rules from before a restart are left in place.
            if not self.fabric.recovering and (confirmed := self.content.take_unconfirmed(sent)):
                self.fabric.when_confirmed(confirmed)
        self.edges.set_mtu(self.fabric.mtu)
        self.edges.flush()

    def next_step(self, now: float) -> Callable[[], PlanResult] | None:
        """Planning to run on another thread. Hand its result to `planned`."""
        return None if self.awaiting_edges else self.content.planning.next_step(now)

    def planned(self, now: float, result: PlanResult) -> None:
        self.content.now = now
        self.content.planned(result)
        solved = result.solve_s is not None
        if result.new_network or solved:
            # While the lanes choose, new prices alone change no rule.
            self._follow_gateways(review=result.new_network and not self.advice.by_lane)
        if solved and self.advice.varies:
            self.steering.ask_again()
        if solved or not self.content.planner.plans:
            self.content.prefetch(self.steering.defaults.__getitem__)

    def _live_edges(self) -> frozenset[str]:
        return self._with_edges if self.awaiting_edges else self.edges.alive()

    def _route(self, site: int, unit: str) -> list[Ends]:
        """The links that a unit would cross on its way to a site's edge."""
        if target := self.steering.declared[site].get(self.steering.address_of(unit)):
            return list(itertools.pairwise(self.balancing.path(target.replica, site, unit)))
        shares = self.advice.gateways(site, self._live_edges())
        gateway = self.numbers[max(shares, key=lambda share: share[1])[0]]
        links: list[Ends] = list(itertools.pairwise(self.balancing.path(gateway, site, unit)))
        held = gateway in self.content.holders(unit)
        return links if held else [(None, self.names[gateway]), *links]

    def _follow_gateways(self, review: bool = False) -> None:
        live = self._live_edges()
        gateways = {name: self.advice.gateways(site, live) for site, name in enumerate(self.names)}
        self.fabric.set_edges(live, gateways)
        defaults = [self.numbers[g[0][0]] if len(g) == 1 else None for g in gateways.values()]
        if review or defaults != self.steering.defaults:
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
