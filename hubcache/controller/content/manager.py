"""The caching half of the controller: edges' reports in, orders and ready replicas out."""

import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace

import numpy as np

from hubcache import _messages as edge
from hubcache.controller.content.catalogue import Catalogue
from hubcache.controller.content.edges import Edges
from hubcache.controller.content.lifecycle import Event, Replica, State
from hubcache.controller.content.pacing import Pacing
from hubcache.controller.content.planning import PlanningLoop, PlanResult
from hubcache.controller.content.prefetch import Prefetches
from hubcache.controller.content.replicas import Replicas
from hubcache.controller.content.viewers import Viewer, Viewers
from hubcache.controller.content.wishes import Wishes
from hubcache.placement._balancer import Balancer
from hubcache.placement._model import Network
from hubcache.placement._planner import Planner
from hubcache.placement._strategy import runs_alone
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._paths import Weights

_log = logging.getLogger(__name__)

_PREFETCH_SHARE = 0.02


class ContentManager:
    """Turns reports into demand for the planner and into events in replicas' lives.

    Sites are numbers here, as they are for strategies.
    """

    def __init__(
        self,
        now: float,
        planner: Planner,
        edges: Edges,
        balancer: Balancer,
        metrics: ControllerMetrics,
    ) -> None:
        network = planner.strategy.network
        settings = network.cluster.controller
        self.planner = planner
        self.planning = PlanningLoop(planner, metrics)
        self.catalogue = Catalogue(settings.max_units)
        self.pacing = Pacing(planner.strategy, self._pressing)
        self.replicas = Replicas(network.capacity.tolist(), self._order, self.pacing)
        self.viewers = Viewers(settings.max_users, self._viewer_changed)
        self.now = now
        """The time of the report or the turn in hand."""
        self._cluster = network.cluster
        self._hub = network.hub
        self._names = [site.name for site in network.cluster.sites]
        self._edges = edges
        self._balancer = balancer
        self._network = network
        self._gateways = {network.hub, *np.flatnonzero(np.isfinite(network.backhaul_ms)).tolist()}
        self._metrics = metrics
        # The hub's edge is the default route, so what it has in spare room counts as a replica.
        self._spare_at_hub: OrderedDict[str, None] = OrderedDict()
        self._prefetches = Prefetches(self.replicas, self._names, self._order)
        self._wishes = Wishes(self.planning, self.catalogue, self.replicas, self._prefetches)
        self._gateway_of: Callable[[int], int | None] | None = None
        self._interrupted: dict[int, set[str]] = {}
        """The fills that were under way at each edge that is down."""
        self._whole_since: list[float] = []

    def holders(self, key: str) -> frozenset[int]:
        """The sites with a ready replica."""
        ready = [replica.site for replica in self.replicas.of(key) if replica.ready]
        return frozenset([*ready, self._hub] if key in self._spare_at_hub else ready)

    def sources(self, key: str) -> tuple[frozenset[int], int | None]:
        """The holders and, while links are busy, a site that is getting the unit and can relay it.

        Viewers at other sites then share its fetch, and the unit crosses the full links once.
        """
        if self.replicas.relaying:
            for replica in self.replicas.of(key):
                if self._relays(replica):
                    return self.holders(key), replica.site
        return self.holders(key), None

    @property
    def relaying(self) -> bool:
        """Whether a rule may point at a replica that is not whole."""
        return self.replicas.relaying and any(
            map(self._relays, self.replicas.in_state(State.FILLING))
        )

    def fetching(self) -> Iterator[tuple[int, str]]:
        """Each site with a unit that it may be fetching now."""
        yield from ((viewer.site, viewer.unit.key) for viewer in self.viewers)
        yield from ((r.site, r.unit.key) for r in self.replicas.in_state(State.FILLING) if r.fill)

    def follow_balancer(self) -> None:
        if self._balancer.network is not self._network:
            self._network = self._balancer.network
            self.planning.set_network(self._network)
            self.replicas.set_relaying(self._balancer.trees is not None)

    def network(self, weights: Weights, live_edges: Set[str]) -> Network:
        """What the strategy has to plan with, while the links are idle."""
        cluster = self._cluster
        network = Network.of(cluster, weights)
        alive = np.array([name in live_edges for name in self._names])
        capacity = np.where(alive, network.capacity, 0.0)
        # A plan fills a cache to the brim, which would leave a gateway no room to prefetch into.
        if (ahead := cluster.caching.prefetch_units) and self.planner.strategy.keeps_passing:
            unit_bytes = cluster.caching.unit_segments * cluster.segment_size
            gateways = np.isfinite(network.backhaul_ms)
            gateways[network.hub] = True
            worthwhile = capacity * _PREFETCH_SHARE >= (1 + ahead) * unit_bytes
            capacity[gateways & worthwhile] *= 1 - _PREFETCH_SHARE
        return replace(network, capacity=capacity, alive=alive)

    def advance(self) -> set[str]:
        """Move the replicas on, and give the units whose holders have changed."""
        self.replicas.advance(self.now)
        if self._gateway_of and self.planning.idle:
            self.prefetch(self._gateway_of)
        changed, self.replicas.changed = self.replicas.changed, set()
        return changed

    def take_unconfirmed(self, rules_sent: bool) -> Callable[[], None] | None:
        """What to call once the switches have confirmed the rules for what `advance` gave."""
        confirm = self.replicas.take_unconfirmed()
        since, self._whole_since = self._whole_since, []
        if not (since and rules_sent):
            return confirm

        def confirm_and_time() -> None:
            if confirm:
                confirm()
            for started in since:
                self._metrics.steering_seconds.observe(time.monotonic() - started)

        return confirm_and_time

    def edge_arrived(self, site: int, inventory: Sequence[edge.Holding]) -> None:
        interrupted = self._interrupted.pop(site, set())
        for holding in inventory:
            if holding.pinned and not self.replicas.get(site, holding.unit.key):
                unit = self._note(holding.unit, exact=holding.whole)
                self.replicas.adopt(site, unit, holding.whole)
                self._adopt(
                    site, unit, holding.whole or self.planner.plans or unit.key in interrupted
                )
            if site == self._hub:
                self._holding(site, holding)
        self._await_plan([holding.unit.key for holding in inventory if holding.pinned])

    def edge_left(self, site: int) -> None:
        here = [replica for replica in self.replicas if replica.site == site]
        self._interrupted[site] = {replica.unit.key for replica in here if replica.filling}
        for replica in here:
            self.replicas.apply(replica, Event.EDGE_DOWN)
        self.planning.submit(self.planner.empty, site)
        self._await_plan([replica.unit.key for replica in here])
        self._prefetches.edge_left(site)
        if site == self._hub:
            self.replicas.changed.update(self._spare_at_hub)
            self._spare_at_hub.clear()

    def report(self, site: int, report: edge.Report) -> None:
        match report:
            case edge.Demand():
                self._demand(site, report)
            case edge.Holding():
                if report.whole:
                    self._whole_since.append(time.monotonic())
                self._holding(site, report)
            case edge.Lost(key):
                if site == self._hub and key in self._spare_at_hub:
                    del self._spare_at_hub[key]
                    self.replicas.changed.add(key)
                replica = self.replicas.get(site, key)
                if replica and self.replicas.apply(replica, Event.LOST):
                    self.planning.submit(self.planner.discard, site, key)
                    self._await_plan([key])
            case edge.FillFailed(key, reason):
                _log.info("%s could not fill %s: %s", self._names[site], key, reason)
                replica = self.replicas.get(site, key)
                if replica and self.replicas.fill_failed(self.now, replica):
                    self._give_up(replica)

    def user_moved(self, user: str, site: int) -> None:
        for video in self.viewers.move(user, site):
            self._order(site, edge.Learn(video))

    def planned(self, result: PlanResult) -> None:
        """Start the caches toward the plan. Only the last change to each replica counts."""
        self.planning.finished(self.now, result)
        for (site, key), action in {(c.site, c.unit): c.action for c in result.changes}.items():
            replica = self.replicas.get(site, key)
            if action == "drop":
                if replica:
                    self.replicas.apply(replica, Event.UNPLANNED)
            elif (unit := replica.unit if replica else self.catalogue.get(key)) is None:
                self.planning.submit(self.planner.abandon, site, key)
            elif self._edges.by_site[self._names[site]].alive:
                # Viewers who may switch at any segment are no reason to fetch a whole unit.
                passing = self._wishes.may_all_switch(key) and (
                    site in self._wishes.sites(key) or not self.holders(key)
                )
                self.replicas.plan(site, unit, fill=action == "fill" and not passing)
            else:
                self.planning.submit(self.planner.discard, site, key)
        for callback in result.answered:
            callback()

    def prefetch(self, gateway_of: Callable[[int], int | None]) -> None:
        """The plan has answered the viewers' reports, so what it leaves out can be ordered."""
        self._gateway_of = gateway_of
        self._prefetches.send(gateway_of, self.holders)

    def _pressing(self, replica: Replica) -> bool:
        """Whether a viewer at its site, or the last whole copy, is waiting for a fill."""
        key = replica.unit.key
        if replica.site in self._wishes.sites(key):
            return True
        whole = {r.state for r in self.replicas.of(key) if r.ready}
        return whole == {State.RETIRING} and key not in self._spare_at_hub

    def _complete(self, site: int, key: str) -> None:
        """The plan counts on a replica whose own viewers left it partial, now that another site
        asks for it. Under load it relays instead, and so gets only what is asked for."""
        strategy = self.planner.strategy
        owed = strategy.keeps_passing or (self.planner.plans and runs_alone(strategy))
        if self.replicas.relaying or not owed:
            return
        in_cells = [r for r in self.replicas.of(key) if r.site not in self._gateways]
        if any(r.site == site or r.ready or r.fill for r in in_cells):
            return
        if left := [r for r in in_cells if r.site not in self._wishes.sites(key)]:
            self.replicas.plan(left[0].site, left[0].unit, fill=True)

    def _relays(self, replica: Replica) -> bool:
        arriving = replica.fill or bool(self._wishes.sites(replica.unit.key))
        return replica.state is State.FILLING and arriving and replica.site not in self._gateways

    def _adopt(self, site: int, unit: edge.Unit, fill: bool) -> None:
        self.planning.submit(self.planner.adopt, self.now, site, unit.key, unit.size_bytes, fill)

    def _give_up(self, replica: Replica) -> None:
        """A move that cannot be made leaves the unit where it was."""
        key = replica.unit.key
        self.planning.submit(self.planner.abandon, replica.site, key)
        for old in self.replicas.of(key):
            if old.state is State.RETIRING:
                self._adopt(old.site, old.unit, fill=True)
        self._await_plan([key])

    def _await_plan(self, keys: Sequence[str]) -> None:
        """Keep the last copies of these units until the strategy has seen what was submitted."""

        def answered() -> None:
            self.replicas.undecided -= Counter(keys)

        if keys:
            self.replicas.undecided.update(keys)
            self.planning.when_planned(answered)

    def _demand(self, site: int, report: edge.Demand) -> None:
        self._metrics.demand_reports.inc()
        if self.planning.overloaded:
            self._metrics.dropped_reports.inc()
            return
        unit = self._note(report.unit, exact=False)
        request = (self.now, site, unit.key, unit.size_bytes)
        if not report.repeat:
            self.planning.submit(self.planner.observe, *request)
            self._complete(site, unit.key)
            holders, relay = (
                self.sources(unit.key) if self.planner.strategy.follows_load else ({site}, None)
            )
            if site not in holders and site != relay:
                mask = sum(1 << holder for holder in {*holders, relay} if holder is not None)
                self._balancer.note(site, mask, unit.size_bytes)
        if report.ahead or report.ladder or len(unit.segments) > 1:
            ahead = tuple(self._note(following, exact=False) for following in report.ahead)
            viewer = Viewer(site, unit, ahead, self.now, report.ladder, report.span)
            self.viewers.watch(report.user, viewer)
        elif not report.repeat:
            self.planning.submit(self.planner.demand.record, *request)

    def _viewer_changed(self, before: Viewer | None, after: Viewer | None) -> None:
        self._wishes.follow(self.now, before, after)

    def _holding(self, site: int, holding: edge.Holding) -> None:
        key = holding.unit.key
        replica = self.replicas.get(site, key)
        if not holding.whole or (replica is None and site != self._hub):
            return
        self._note(holding.unit, exact=True)
        if replica:
            self.replicas.apply(replica, Event.WHOLE)
        self._prefetches.arrived(site, key)
        if site == self._hub and self.planner.strategy.keeps_passing:
            self._spare_at_hub[key] = None
            self.replicas.changed.add(key)
            if len(self._spare_at_hub) > self._cluster.controller.max_units:
                self.replicas.changed.add(self._spare_at_hub.popitem(last=False)[0])

    def _note(self, unit: edge.Unit, exact: bool) -> edge.Unit:
        unit, resized = self.catalogue.note(unit, exact)
        if resized:
            self.replicas.describe(unit)
            self.planning.submit(self.planner.resize, unit.key, unit.size_bytes)
        return unit

    def _order(self, site: int, order: edge.Order) -> None:
        if isinstance(order, edge.Pin):
            self._metrics.orders.labels("fill" if order.fill else "keep").inc()
        elif isinstance(order, edge.Prefetch | edge.Release):
            self._metrics.orders.labels(order.type).inc()
        self._edges.order(self._names[site], order)
