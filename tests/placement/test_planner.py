"""The planner, its estimate of demand and its record of the caches."""

from dataclasses import replace

import numpy as np
import pytest

from hubcache.placement import Network, Solution, Strategy, create_strategy
from hubcache.placement._demand import Demand
from hubcache.placement._planner import Planner
from tests.evaluation.replays import line

REACTIVE = ["lru", "lru-nearest", "adaptive"]
PLANNING = ["crcbp", "nearest"]


def planner_of(name, *caches, max_units=100):
    return Planner(create_strategy(name, Network.of(line(*caches))), 10, max_units, 5)


def changes(planner, now=0):
    return [(c.action, c.site, c.unit) for c in planner.take_changes(now)]


def test_demand_halves_with_each_half_life_but_viewers_do_not():
    demand = Demand(2, half_life_s=10)
    demand.record(100, 0, "a", 1, count=8)
    demand.add_viewer(1, "a", 1)
    assert demand.of(120, "a").tolist() == [2, 1]
    demand.remove_viewer(1, "a")
    demand.remove_viewer(1, "a")
    assert demand.of(130, "a").tolist() == [1, 0]


def test_demand_stays_exact_over_thousands_of_half_lives():
    demand = Demand(1, half_life_s=1)
    for now in range(3000):
        demand.record(now, 0, "a", 1)
    assert demand.of(2999, "a") == pytest.approx([2])
    demand.record(1e12, 0, "a", 1)
    assert demand.of(1e12, "a") == pytest.approx([1])


def test_a_forgotten_unit_leaves_nothing_for_the_next():
    demand = Demand(1, 10)
    for number in range(100):
        demand.record(0, 0, f"u{number}", number, count=number + 1)
    demand.forget("u70")
    demand.record(0, 0, "new", 5)
    units, size, table = demand.table(0)
    assert (len(units), units[-1], size[-1], table[0, -1]) == (100, "new", 5, 1)
    assert demand.weakest(0, 2, spared={"u0"}) == ["new", "u1"]


def test_demand_is_inherited_for_the_sites_that_remain():
    old, new = Demand(2, 10), Demand(2, 10)
    old.record(0, 0, "a", 1)
    old.record(0, 1, "a", 1, count=4)
    new.inherit(10, old, {1: 0})
    assert new.of(10, "a").tolist() == [2, 0]


def test_a_plan_becomes_drops_and_fills():
    planner = planner_of("nearest", 0, 1)
    planner.demand.record(0, 1, "a", 1)
    planner.replan(0)
    assert changes(planner) == [("fill", 1, "a")]
    planner.demand.record(50, 1, "b", 1)
    planner.replan(50)
    assert changes(planner) == [("drop", 1, "a"), ("fill", 1, "b")]
    planner.replan(500)
    assert changes(planner) == []
    assert "a" not in planner.demand


@pytest.mark.parametrize(("shape", "message"), [((2, 1), "overfills"), ((1, 1), "placement is")])
def test_a_bad_plan_changes_nothing(shape, message):
    class Careless(Strategy):
        def place(self, problem):
            return Solution(np.ones(shape, dtype=bool))

    planner = Planner(Careless(Network.of(line(0, 1)), None), 10, 100, 5)
    planner.demand.record(0, 1, "a", 1)
    with pytest.raises(ValueError, match=message):
        planner.replan(0)
    assert changes(planner) == []


def test_past_the_limit_the_least_wanted_go_but_not_the_cached():
    planner = planner_of("lru", 0, 1, max_units=10)
    planner.adopt(0, 1, "cached", 1)
    for number in range(30):
        planner.demand.record(0, 1, f"u{number}", 1, count=number + 1)
    changes(planner)
    assert len(planner.demand) <= 10
    assert {"cached", "u29"} <= set(planner.demand.table(0)[0])


def test_a_unit_goes_with_its_last_viewer_or_its_last_failed_fill():
    planner = planner_of("nearest", 0, 2)
    planner.demand.add_viewer(1, "ahead", 1)
    planner.demand.record(0, 1, "broken", 1)
    planner.replan(0)
    planner.remove_viewer(0, 1, "ahead")
    planner.abandon(1, "broken")
    assert (len(planner.demand), planner.caches.used(1)) == (0, 0)


@pytest.mark.parametrize("name", REACTIVE)
def test_a_corrected_size_never_leaves_a_cache_overfull(name):
    planner = planner_of(name, 0, 2)
    planner.observe(0, 1, "a", 1)
    planner.observe(0, 1, "b", 1)
    assert changes(planner) == [("keep", 1, "a"), ("keep", 1, "b")]
    planner.resize("b", 1.5)
    assert [change[0] for change in changes(planner)] == ["drop"]


@pytest.mark.parametrize("name", REACTIVE)
def test_an_adopted_replica_can_be_evicted(name):
    planner = planner_of(name, 0, 1)
    planner.adopt(0, 1, "old", 1)
    for now in range(5):
        planner.observe(now, 1, "new", 1)
    assert list(planner.caches.contents(1)) == ["new"]


@pytest.mark.parametrize("name", REACTIVE)
def test_nothing_is_kept_at_a_dead_edge_until_it_is_back(name):
    planner = planner_of(name, 0, 1)
    alive = planner.strategy.network
    planner.observe(0, 1, "a", 1)
    planner.set_network(replace(alive, capacity=np.zeros(2)))
    planner.observe(1, 1, "b", 1)
    assert changes(planner) == [("keep", 1, "a"), ("drop", 1, "a")]
    planner.set_network(alive)
    planner.observe(2, 1, "b", 1)
    assert changes(planner) == [("keep", 1, "b")]


def with_a_copy_at_the_first_site(name):
    """r1 holds `a` for its one request, and the hub has it too."""
    network = Network.of(line(None, 1, 1))
    planner = Planner(create_strategy(name, network), 600, 100, 5)
    planner.observe(0, 1, "a", 1)
    planner.demand.record(0, 1, "a", 1, count=0.5)
    planner.replan(0)
    assert changes(planner) == [("fill", 1, "a")]
    return planner


@pytest.mark.parametrize("name", PLANNING)
def test_a_replica_moves_only_once_demand_repays_the_transfer(name):
    planner = with_a_copy_at_the_first_site(name)
    planner.demand.record(0, 2, "a", 1, count=0.9)
    planner.replan(0)
    assert changes(planner) == []
    planner.demand.record(0, 2, "a", 1, count=1)
    planner.replan(0)
    assert ("fill", 2, "a") in changes(planner)


@pytest.mark.parametrize("name", PLANNING)
def test_what_a_viewer_will_fetch_anyway_has_no_transfer_to_repay(name):
    planner = with_a_copy_at_the_first_site(name)
    planner.add_viewer(2, "a", 1)
    planner.replan(0)
    assert ("fill", 2, "a") in changes(planner)


@pytest.mark.parametrize("name", PLANNING)
def test_after_a_change_of_the_network_a_move_waits_until_the_change_has_lasted(name):
    planner = with_a_copy_at_the_first_site(name)
    planner.demand.record(100, 2, "a", 1, count=4)
    planner.set_network(replace(planner.strategy.network))
    for now in (100, 110):
        planner.replan(now)
        assert changes(planner) == []
    planner.replan(200)
    assert ("fill", 2, "a") in changes(planner)


def test_a_transfer_is_no_reason_for_crcbp_to_leave_a_replica_out():
    network = Network.of(line(0, 0, 1, 1, backhaul=12))
    planner = Planner(create_strategy("crcbp", network, {"replicas": 2}), 600, 100, 5)
    planner.add_viewer(1, "a", 1)
    planner.replan(0)
    assert changes(planner) == [("fill", 2, "a"), ("fill", 3, "a")]
