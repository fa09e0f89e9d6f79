"""Demand becomes fills and rules, in an order that never strands a fetch."""

import pytest

from hubcache import _messages as msg
from hubcache.controller.server.explain import explain, routes
from hubcache.controller.server.views import placement
from hubcache.controller.switches.reconciler import is_unit_rule
from hubcache.placement import Solution
from tests.controller.fakes import Lab, diamond, unit

A, B, C = (unit(name) for name in "abc")


def crcbp(**settings):
    return {"strategy": "crcbp", **settings}


@pytest.fixture
def lab():
    return Lab(diamond(controller=crcbp()))


def test_no_rule_points_at_a_replica_until_it_is_whole(lab):
    lab.edges["r3"].fills_at_once = False
    lab.want("r3", A)
    assert lab.edges["r3"].sent(msg.Pin) == [msg.Pin(A, fill=True)]
    assert lab.dial("r4", A).path[-1] == "r0"
    assert not lab.status()["settled"]
    lab.edges["r3"].finish(A.key)
    lab.run(0.2)
    assert lab.dial("r4", A).path[-1] == "r3"
    assert lab.status()["settled"]


def test_a_move_fills_then_steers_then_waits_for_the_barrier_then_releases(lab):
    lab.want("r1", A)
    lab.edges["r4"].fills_at_once = False
    lab.want("r4", A, users=3)
    assert lab.holders(A) == ["r1"]
    assert lab.dial("r4", A).path[-1] == "r1", "the fill itself comes from the old replica"

    lab.switches["r3"].paused = True
    lab.edges["r4"].finish(A.key)
    lab.run(0.3)
    assert lab.dial("r2", A).path[-1] == "r4"
    assert lab.holders(A) == ["r1", "r4"], "r3 has not confirmed, so r1 must stay"

    lab.switches["r3"].paused = False
    lab.run(0.2)
    assert lab.holders(A) == ["r4"]
    assert lab.dial("r3", A).path[-1] == "r4"


def test_two_full_caches_swap_without_overfilling_or_deadlock(lab):
    big_a, big_b = unit("a", size=200_000), unit("b", size=200_000)
    lab.want("r1", big_a)
    lab.want("r4", big_b)
    for number in range(2, 6):
        lab.edges["r4"].report(msg.Demand(f"10.1.4.{number}", big_a))
        lab.edges["r1"].report(msg.Demand(f"10.1.1.{number}", big_b))
    lab.run(0.5)
    assert (lab.holders(big_a), lab.holders(big_b)) == (["r4"], ["r1"])


def test_demand_beyond_storage_is_served_through_the_hub():
    sites = [{"name": f"r{n}", "cache": 100_000 * (n == 4)} for n in range(5)]
    lab = Lab(diamond(sites=sites, controller=crcbp()))
    lab.want("r4", A)
    lab.want("r4", B, users=3, first_user=2)
    assert (lab.holders(A), lab.holders(B)) == ([], ["r4"])
    assert lab.dial("r4", A).path[-1] == "r0"
    assert lab.status()["problems"] == []


def test_a_dead_edge_is_steered_around_and_its_replicas_are_restored(lab):
    player = lab.attach("r4", "10.1.4.1")
    lab.want("r4", A)
    lab.edges["r4"].beating = False
    lab.run(3.5)
    assert lab.walk("r4", player).path[-1] == "r3"
    assert A.key in lab.edges["r3"].whole
    assert lab.dial("r1", A).path[-1] == "r3"

    lab.edges["r4"].beating = True
    lab.edges["r4"].connect()
    lab.run(0.5)
    assert lab.walk("r4", player).path[-1] == "r4"
    assert lab.holders(A) == ["r4"]
    assert len(lab.edges["r4"].sent(msg.Pin)) == 1, "what it still held was not filled again"
    for site in ("r3", "r4"):
        assert lab.edges[site].sent(msg.Learn) == [msg.Learn(A.video)]


def test_with_the_hubs_edge_dead_each_edge_is_sent_to_the_origin(lab):
    lab.controller.edge_disconnected(lab.edges["r0"])
    lab.run(0.2)
    mirrored = lab.dial("r4", A)
    assert (mirrored.path, mirrored.packet["ipv4_src"]) == (["r4"], "10.0.0.2")


def test_a_lost_replica_loses_its_rules_and_is_filled_again(lab):
    lab.want("r3", A)
    lab.edges["r3"].fills_at_once = False
    lab.edges["r3"].report(msg.Lost(A.key))
    lab.run(0.3)
    assert lab.dial("r4", A).path[-1] == "r0"
    assert len(lab.edges["r3"].sent(msg.Pin)) == 2


def test_a_fill_that_keeps_failing_is_retried_and_then_given_up(lab):
    edge = lab.edges["r3"]
    edge.fills_at_once = False
    gone = unit("gone", segments=1)
    lab.want("r3", gone)
    for attempts, wait_s in enumerate((1, 2, 4, 10), 1):
        assert len(edge.sent(msg.Pin)) == attempts
        edge.report(msg.FillFailed(gone.key, "404"))
        lab.run(wait_s + 0.2)
    assert len(edge.sent(msg.Pin)) == 4
    assert edge.pinned == {}


def test_units_ahead_of_a_viewer_are_filled_until_the_viewer_stops(lab):
    following = unit("a", 1)
    lab.edges["r4"].fills_at_once = False
    lab.want("r4", A, ahead=[following])
    assert lab.edges["r4"].pinned.keys() == {A.key, following.key}
    lab.run(17)
    assert lab.edges["r4"].pinned.keys() == {A.key}


def test_what_no_plan_covers_is_prefetched_at_the_hub_until_the_viewer_stops(lab, monkeypatch):
    monkeypatch.setattr(lab.controller.strategy, "place", lambda problem: None)
    following = unit("a", 1)
    lab.want("r4", A, ahead=[following])
    assert lab.edges["r0"].sent(msg.Prefetch) == [msg.Prefetch(A), msg.Prefetch(following)]
    lab.edges["r0"].report(msg.Holding(A, whole=True, pinned=False))
    lab.run(17)
    assert lab.edges["r0"].sent(msg.Release) == [msg.Release(following.key)]


@pytest.mark.parametrize(("hub_units", "prefetched"), [(10, []), (200, [msg.Prefetch(A)])])
def test_a_hub_that_the_plan_has_filled_prefetches_only_into_its_reserve(hub_units, prefetched):
    sites = [{"name": f"r{n}", "cache": A.size_bytes * hub_units * (n == 0)} for n in range(5)]
    lab = Lab(diamond(sites=sites, caching={"unit_segments": 4}))
    for number in range(2 * hub_units):
        lab.edges["r1"].report(*[msg.Demand("a user", unit(f"v{number}", segments=1))] * 3)
    lab.run(0.5)
    lab.want("r4", A)
    assert lab.edges["r0"].sent(msg.Prefetch) == prefetched


def test_none_stores_and_prefetches_nothing():
    lab = Lab(diamond(controller={"strategy": "none"}))
    lab.want("r4", A, ahead=[unit("a", 1)])
    welcome = msg.Welcome(keep_passing=False, merge_misses=False)
    for edge in lab.edges.values():
        assert [order for order in edge.orders if not isinstance(order, msg.DataPlane)] == [welcome]


def test_demand_follows_a_handover(lab):
    lab.attach("r4", "10.1.4.1")
    lab.want("r4", A)
    lab.attach("r2", "10.1.4.1")
    lab.run(0.3)
    assert lab.holders(A) == ["r2"]
    assert lab.edges["r2"].sent(msg.Learn) == [msg.Learn(A.video)]


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        (lambda problem: 1 / 0, "ZeroDivisionError"),
        (lambda problem: Solution(problem.demand >= 0), "overfills the cache of r1"),
    ],
)
def test_a_failed_solve_leaves_the_last_placement_serving(lab, monkeypatch, place, cause):
    lab.want("r3", A)
    lab.want("r3", B, first_user=2)
    with monkeypatch.context() as patch:
        patch.setattr(lab.controller.strategy, "place", place)
        lab.want("r1", C)
    assert (lab.holders(A), lab.holders(C)) == (["r3"], [])
    assert lab.dial("r4", A).path[-1] == "r3"
    assert cause in lab.status()["problems"][0]
    assert lab.metric("solve_failures_total") == 1
    lab.want("r1", C, first_user=2)
    assert (lab.holders(C), lab.status()["problems"]) == (["r1"], [])


def test_the_network_is_served_while_a_solve_is_running(lab):
    lab.want("r3", A)
    lab.edges["r1"].report(msg.Demand("10.1.1.1", B))
    slow_step = lab.controller.next_step(lab.now + 1)
    player = lab.attach("r2")
    lab.controller.edge_disconnected(lab.edges["r3"])
    lab.run(0.2)
    assert lab.walk("r2", player).end == ("r2", lab.wiring["r2"].edge.port)
    assert lab.dial("r4", A).path[-1] == "r0"
    lab.controller.planned(lab.now, slow_step())
    lab.run(1)
    assert lab.holders(B) == ["r1"]


def steered_units(lab, site, units):
    return [wanted for wanted in units if lab.dial(site, wanted).path[-1] != "r0"]


@pytest.mark.parametrize("limit", ["budget", "full table"])
def test_the_most_valuable_rules_are_kept(limit):
    lab = Lab(diamond(controller=crcbp(rule_budget=2 if limit == "budget" else 100)))
    if limit == "full table":
        lab.switches["r4"].max_unit_rules = 2
    units = [unit(f"v{n}", size=10_000) for n in range(5)]
    for rank, wanted in enumerate(units):
        lab.want("r3", wanted, users=2**rank, first_user=40 * rank + 1)
    lab.run(5)
    assert steered_units(lab, "r4", units) == units[-2:]
    assert lab.status()["sites"][4]["omitted_rules"] == 3
    assert (lab.metric("openflow_errors_total", site="r4") > 0) == (limit == "full table")
    assert "no room" in explain(lab.controller, "r4", units[0].segments[0].url)["reason"]
    lab.take_changes()
    lab.run(5)
    assert lab.take_changes() == []


def test_colliding_addresses_go_to_the_busier_unit():
    lab = Lab(diamond(addressing={"service_prefix": "10.128.0.0/28"}, controller=crcbp()))
    address = lab.controller.steering.address_of
    twin = next(u for n in range(999) if address((u := unit(f"t{n}")).key) == address(A.key))
    lab.want("r1", A)
    lab.want("r3", twin, users=3)
    assert lab.dial("r4", A).path[-1] == "r3"
    lab.edges["r3"].fills_at_once = False
    lab.edges["r3"].report(msg.Lost(twin.key))
    lab.run(0.2)
    assert lab.dial("r4", A).path[-1] == "r1"


def test_one_new_replica_costs_the_same_flow_mods_whatever_the_tables_hold(lab):
    costs = []
    for number in range(60):
        lab.take_changes()
        lab.want("r3", unit(f"v{number}", size=1000), first_user=number)
        costs.append(len(lab.take_changes()))
    assert set(costs) == {4}
    assert sum(map(is_unit_rule, lab.switches["r4"].entries.values())) == 60


def test_tables_keyed_by_outside_input_are_bounded():
    lab = Lab(diamond(controller=crcbp(max_units=20, max_users=5)))
    for number in range(300):
        lab.edges["r3"].report(msg.Demand(f"user {number % 50}", unit(f"v{number}", size=1000)))
        lab.edges["r0"].report(msg.Holding(unit(f"h{number}"), whole=True, pinned=False))
        if number % 5 == 0:
            lab.run(0.1)
    lab.run(1)
    content = lab.controller.content
    assert 0 < len(content.planner.demand) <= 20
    assert len(list(content.catalogue)) == 20
    assert len(list(content.replicas)) <= 20
    assert len(list(content.viewers)) == 5


def test_a_purge_reaches_an_edge_that_was_away(lab):
    lab.controller.edge_disconnected(lab.edges["r2"])
    answers = []
    lab.controller.edges.purge("r2", "http://a/", answers.append)
    for _ in range(2):
        lab.edges["r2"].connect()
        lab.settle()
    assert answers == [None]
    assert [order.prefix for order in lab.edges["r2"].sent(msg.Purge)] == ["http://a/"]


def test_explain_and_routes_agree_with_the_packets():
    lab = Lab(diamond(controller=crcbp(options={"replicas": 2})))
    lab.attach("r4")
    for site in ("r1", "r3"):
        lab.edges[site].report(msg.Demand(f"a user at {site}", A))
    lab.run(0.3)
    found = explain(lab.controller, "10.1.0.7", A.segments[2].url + "?token=1")
    assert (found["replica"], found["path"]) == ("r3", lab.dial("r4", A).path[::-1])
    assert found["reason"] == "r3 is the nearest of 2 ready replicas"
    assert found["service_address"] in found["rule"]["match"]
    assert explain(lab.controller, "r4", "http://other/")["path"] == ["r0", "r1", "r3", "r4"]
    served_by = {
        route["site"]: route["replica"] for route in routes(lab.controller, A.video)["routes"]
    }
    assert served_by == {"r0": "r1", "r1": "r1", "r2": "r3", "r3": "r3", "r4": "r3"}
    assert placement(lab.now, lab.controller, 10)["videos"][0]["sites"].keys() == {"r1", "r3"}
