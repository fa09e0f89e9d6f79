"""The controller's metrics. Labels are sites and fixed words, but for a problem's own text."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_MAX_PROBLEMS = 50
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)

# Each gauge: its name, the field of the status that it shows, the factor to base units, its help.
_SITE_GAUGES = (
    ("switch_connected", "switch_connected", 1, "Whether the site's switch is connected."),
    ("switch_rules_confirmed", "rules_confirmed", 1, "Whether the switch has all its rules."),
    ("switch_rules", "rules", 1, "Rules and groups that the switch holds."),
    ("switch_steering_rules", "steering_rules", 1, "Rules that steer a unit to a replica."),
    ("switch_rules_omitted", "omitted_rules", 1, "Steering rules left out for lack of room."),
    ("site_edge_up", "edge_alive", 1, "Whether the site's edge is reporting."),
    ("site_reachable", "reachable", 1, "Whether working links join the site to the hub."),
    ("site_users", "users", 1, "Users attached at the site."),
    ("site_replicas", "replicas", 1, "Ready replicas at the site."),
    ("backhaul_capacity_bytes_per_second", "backhaul_rate_mbps", 125e3, "The configured rate."),
    ("backhaul_load_bytes_per_second", "backhaul_load_mbps", 125e3, "The smoothed inward rate."),
    ("backhaul_price_seconds", "backhaul_price_ms", 1e-3, "What one more segment costs."),
)
_LINK_GAUGES = (
    ("link_up", "up", 1, "Whether this direction of the link delivers."),
    ("link_mtu_bytes", "mtu", 1, "The largest IP packet that it carries."),
    ("link_delay_seconds", "delay_ms", 1e-3, "The delay that counts toward the weight."),
    ("link_weight_seconds", "weight_ms", 1e-3, "The delay plus the time to send a segment."),
    ("link_capacity_bytes_per_second", "rate_mbps", 125e3, "The rate in force."),
    ("link_configured_bytes_per_second", "configured_rate_mbps", 125e3, "The cluster file's rate."),
    ("link_estimated_bytes_per_second", "estimated_rate_mbps", 125e3, "The estimate, if in force."),
    (
        "link_utilisation_ratio",
        "utilisation",
        1,
        "The share of its radio's time that is in use.",
    ),
    ("link_price_seconds", "price_ms", 1e-3, "What one more segment costs."),
    ("link_load_bytes_per_second", "load_mbps", 125e3, "The smoothed rate at the receiving port."),
)
_PLAN_GAUGES = (
    ("plan_objective", "objective", 1, "The last plan's objective, in the strategy's own unit."),
    ("plan_gap_ratio", "gap", 1, "How far that may be above the optimum, where a bound is known."),
)


class ControllerMetrics:
    """Its own counts outlive a reload. The rest is read from `status` at each scrape."""

    def __init__(self, status: Callable[[], Mapping[str, Any]] | None = None) -> None:
        self.registry = CollectorRegistry()
        self.demand_reports = self._counter("demand_reports", "Demand reports from edges.")
        self.dropped_reports = self._counter(
            "demand_reports_dropped", "Demand reports dropped because the planner was behind."
        )
        self.solve_seconds = self._histogram("solve_duration_seconds", "Time to solve a plan.")
        self.solve_failures = self._counter("solve_failures", "Solves that raised an error.")
        self.steering_seconds = self._histogram(
            "steering_duration_seconds", "From a replica being ready to its rules being confirmed."
        )
        self.orders = self._counter(
            "cache_orders", "Orders to edges.", order=("fill", "keep", "prefetch", "release")
        )
        self.flow_mods = self._counter("flow_mods", "Changes sent to switches.", site=())
        self.openflow_errors = self._counter("openflow_errors", "Commands refused.", site=())
        self.packet_ins = self._counter(
            "packet_ins",
            "Hosts' packets that reached the controller.",
            outcome=("handled", "limited", "rejected"),
        )
        self.user_events = self._counter(
            "user_events", "Changes of association.", event=("attach", "handover", "detach")
        )
        self.reloads = self._counter(
            "config_reloads", "Reloads of the cluster file.", result=("success", "failure")
        )
        ProcessCollector(namespace="hubcache", registry=self.registry)
        if status:
            self.registry.register(_StatusCollector(status))

    def _counter(self, name: str, text: str, **labels: tuple[str, ...]) -> Counter:
        counter = Counter(name, text, labels, namespace="hubcache", registry=self.registry)
        for values in labels.values():
            for value in values:
                counter.labels(value)  # a series that starts at 0 shows its first increase
        return counter

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(name, text, namespace="hubcache", registry=self.registry, buckets=_SECONDS)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Mapping[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        sites = [
            site if site["has_edge"] else site | {"edge_alive": None} for site in status["sites"]
        ]
        for gauges, rows, labels in (
            (_SITE_GAUGES, sites, {"site": "name"}),
            (_LINK_GAUGES, status["links"], {"from": "from", "to": "to"}),
            (_PLAN_GAUGES, [status["plan"]], {}),
        ):
            for name, field, factor, text in gauges:
                family = GaugeMetricFamily(f"hubcache_{name}", text, labels=list(labels))
                for row in rows:
                    # An unknown value is left out, since one NaN would spoil every sum over it.
                    if (value := row[field]) is not None:
                        family.add_metric([row[key] for key in labels.values()], value * factor)
                yield family
        yield GaugeMetricFamily(
            "hubcache_fills_pending", "Planned replicas not yet whole.", status["fills_pending"]
        )
        yield GaugeMetricFamily(
            "hubcache_problems", "Problems that the status lists.", len(status["problems"])
        )
        listed = GaugeMetricFamily(
            "hubcache_problem_info", "A problem that the status lists.", labels=["problem"]
        )
        for problem in list(dict.fromkeys(status["problems"]))[:_MAX_PROBLEMS]:
            listed.add_metric([problem], 1)
        yield listed
        yield GaugeMetricFamily(
            "hubcache_balancing", "Whether traffic is being split by price.", status["balancing"]
        )
        yield CounterMetricFamily(
            "hubcache_lane_moves", "Lanes moved to other paths.", status["lane_moves"]
        )
        radios = GaugeMetricFamily(
            "hubcache_link_radio_info", "A link on a shared radio.", labels=["from", "to", "radio"]
        )
        for link in status["links"]:
            if link["radio"]:
                radios.add_metric([link["from"], link["to"], link["radio"]], 1)
        yield radios
        info = GaugeMetricFamily(
            "hubcache_cluster_info", "The cluster.", labels=["hub", "strategy"]
        )
        info.add_metric([status["hub"], status["strategy"]], 1)
        yield info
