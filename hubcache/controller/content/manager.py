"""The caching half of the controller: edges' reports in, orders and ready replicas out."""

import logging
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence

from hubcache import _messages as edge
from hubcache.controller.content.catalogue import Catalogue
from hubcache.controller.content.edges import Edges
from hubcache.controller.content.planning import PlanningLoop
from hubcache.controller.content.replicas import Replicas
from hubcache.controller.content.viewers import Viewer, Viewers
from hubcache.placement._caches import Change
from hubcache.placement._planner import Planner
from hubcache.telemetry._controller_metrics import ControllerMetrics

_log = logging.getLogger(__name__)


class ContentManager:
    """Sites are numbers here, as they are for strategies."""

    def __init__(
        self, now: float, planner: Planner, edges: Edges, metrics: ControllerMetrics
    ) -> None:
        network = planner.strategy.network
        settings = network.cluster.controller
        self.planner = planner
        self.planning = PlanningLoop(planner)
        self.catalogue = Catalogue(settings.max_units)
        self.replicas = Replicas(network.capacity.tolist(), self._order)
        self.viewers = Viewers(settings.max_users, self._viewer_changed)
        self.now = now
        """The time of the report or the turn in hand."""
        self._cluster = network.cluster
        self._hub = network.hub
        self._names = [site.name for site in network.cluster.sites]
        self._edges = edges
        self._metrics = metrics
        # The hub's edge is the default route, so what it has in spare room counts as a replica.
        self._spare_at_hub: OrderedDict[str, None] = OrderedDict()
        self._wanted: Counter[str] = Counter()
        self._to_prefetch: dict[str, int] = {}
        self._prefetching: dict[str, int] = {}

    def holders(self, key: str) -> frozenset[int]:
        """The sites with a ready replica."""
        ready = [replica.site for replica in self.replicas.of(key) if replica.ready]
        return frozenset([*ready, self._hub] if key in self._spare_at_hub else ready)

    def edge_arrived(self, site: int, inventory: Sequence[edge.Holding]) -> None:
        for holding in inventory:
            if holding.pinned and not self.replicas.get(site, holding.unit.key):
                unit = self._note(holding.unit, exact=holding.whole)
                self.replicas.adopt(site, unit, holding.whole)
                self.planning.submit(self.planner.adopt, self.now, site, unit.key, unit.size_bytes)
            if site == self._hub:
                self._holding(site, holding)

    def edge_left(self, site: int) -> None:
        self.replicas.forget_site(site)
        self.planning.submit(self.planner.empty, site)
        self._prefetching = {key: at for key, at in self._prefetching.items() if at != site}
        if site == self._hub:
            self.replicas.changed.update(self._spare_at_hub)
            self._spare_at_hub.clear()

    def report(self, site: int, report: edge.Report) -> None:
        match report:
            case edge.Demand():
                self._demand(site, report)
            case edge.Holding():
                self._holding(site, report)
            case edge.Lost(key):
                if site == self._hub and key in self._spare_at_hub:
                    del self._spare_at_hub[key]
                    self.replicas.changed.add(key)
                if (replica := self.replicas.get(site, key)) and replica.whole:
                    self.replicas.release(replica)
                    self.planning.submit(self.planner.discard, site, key)
            case edge.FillFailed(key, reason):
                _log.info("%s could not fill %s: %s", self._names[site], key, reason)
                replica = self.replicas.get(site, key)
                if replica and not self.replicas.fill_failed(self.now, replica):
                    self.replicas.release(replica)
                    self.planning.submit(self.planner.abandon, site, key)

    def user_moved(self, user: str, site: int) -> None:
        for video in self.viewers.move(user, site):
            self._order(site, edge.Learn(video))

    def follow(self, changes: Sequence[Change]) -> None:
        """Start the caches toward the plan. Only the last change to each replica counts."""
        for (site, key), action in {(c.site, c.unit): c.action for c in changes}.items():
            if action == "drop":
                self.replicas.remove(self.now, site, key)
            elif (unit := self.catalogue.get(key)) is None:
                self.planning.submit(self.planner.abandon, site, key)
            elif self._edges.by_site[self._names[site]].alive:
                self.replicas.add(site, unit, fill=action == "fill")

    def prefetch(self, gateway_of: Callable[[int], int | None]) -> None:
        """Bring what viewers are about to need, and no plan covers, across the backhaul."""
        candidates, self._to_prefetch = self._to_prefetch, {}
        for key, site in candidates.items():
            unit, gateway = self.catalogue.get(key), gateway_of(site)
            if (
                unit is None
                or gateway is None
                or unit.size_bytes > self.replicas.spare_bytes(gateway)
            ):
                continue
            covered = self.holders(key) or any(r.filling for r in self.replicas.of(key))
            if not covered and key not in self._prefetching:
                self._prefetching[key] = gateway
                self._order(gateway, edge.Prefetch(unit))

    def _demand(self, site: int, report: edge.Demand) -> None:
        self._metrics.demand_reports.inc()
        if self.planning.overloaded:
            self._metrics.dropped_reports.inc()
            return
        unit = self._note(report.unit, exact=False)
        request = (self.now, site, unit.key, unit.size_bytes)
        if not report.repeat:
            self.planning.submit(self.planner.observe, *request)
        if report.ahead or len(unit.segments) > 1:
            ahead = tuple(self._note(following, exact=False) for following in report.ahead)
            self.viewers.watch(report.user, Viewer(site, unit, ahead, self.now))
        elif not report.repeat:
            self.planning.submit(self.planner.demand.record, *request)

    def _viewer_changed(self, before: Viewer | None, after: Viewer | None) -> None:
        """A viewer counts once for each unit that they want. The one they leave becomes history."""
        if before and after and (before.site, before.wanted) == (after.site, after.wanted):
            return
        old = {(before.site, unit.key): unit for unit in before.wanted} if before else {}
        new = {(after.site, unit.key): unit for unit in after.wanted} if after else {}
        demand, submit = self.planner.demand, self.planning.submit
        for site, key in new.keys() - old.keys():
            submit(demand.add_viewer, site, key, new[site, key].size_bytes)
            self._wanted[key] += 1
        if after and self._cluster.caching.prefetch_units and self.planner.strategy.keeps_passing:
            self._to_prefetch.update((key, site) for site, key in new if (site, key) not in old)
        if before and (after is None or after.unit.key != before.unit.key):
            size = (self.catalogue.get(before.unit.key) or before.unit).size_bytes
            submit(demand.record, self.now, before.site, before.unit.key, size)
        for site, key in old.keys() - new.keys():
            submit(self.planner.remove_viewer, self.now, site, key)
            self._wanted[key] -= 1
            if not self._wanted[key]:
                del self._wanted[key]
                self._stop_prefetch(key)

    def _stop_prefetch(self, key: str) -> None:
        self._to_prefetch.pop(key, None)
        site = self._prefetching.pop(key, None)
        if site is not None and not self.replicas.get(site, key):
            self._order(site, edge.Release(key))

    def _holding(self, site: int, holding: edge.Holding) -> None:
        key = holding.unit.key
        replica = self.replicas.get(site, key)
        if not holding.whole or (replica is None and site != self._hub):
            return
        self._note(holding.unit, exact=True)
        if replica:
            self.replicas.became_whole(replica)
        if self._prefetching.get(key) == site:
            del self._prefetching[key]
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
