"""The zones and hierarchy strategies."""

from dataclasses import replace

import numpy as np
import pytest

from hubcache import InputError
from hubcache.placement import Caches, Network, create_strategy
from hubcache.placement._planner import Planner
from hubcache.topologies import Cluster
from tests.placement.problems import problem, solve

M0, A, B, M1, C = range(5)


def network(**changes):
    """Two macro cells. `changes` holds keys to replace, by the name of the site."""
    own = {"delay_ms": 30, "rate_mbps": 5}
    sites = {
        "m0": {"tier": "macro", "zone": "west", "cache": 3},
        "a": {"tier": "small", "zone": "west", "cache": 4, "backhaul": own},
        "b": {"tier": "small", "zone": "west", "cache": 4, "backhaul": own},
        "m1": {"tier": "macro", "zone": "east", "cache": 3},
        "c": {"tier": "small", "zone": "east", "cache": 4},
    }
    links = [("m0", "a", 1), ("m0", "b", 1), ("a", "b", 9), ("m0", "m1", 1), ("m1", "c", 1)]
    data = {
        "hub": "m0",
        "backhaul": {"delay_ms": 30, "rate_mbps": 30},
        "sites": [{"name": name, **keys, **changes.get(name, {})} for name, keys in sites.items()],
        "links": [{"from": a, "to": b, "delay_ms": ms, "rate_mbps": 40} for a, b, ms in links],
    }
    return Network.of(Cluster.model_validate(data))


def asking(net, wishes, videos=14, **more):
    demand = np.zeros((5, videos))
    for site, counts in wishes.items():
        demand[site, list(counts)] = list(counts.values())
    return problem(net, np.ones(videos), demand, **more)


def held(solution):
    return [np.flatnonzero(row).tolist() for row in solution.placement]


def without_path(net, sender, receiver):
    distance = net.distance_ms.copy()
    distance[sender, receiver] = np.inf
    return replace(net, distance_ms=distance)


class TestZones:
    @pytest.fixture
    def task(self):
        wishes = {
            A: {0: 8, 1: 7, 2: 12, 3: 11, 4: 10, 8: 3},
            B: {0: 8, 1: 7, 5: 12, 6: 11, 7: 9, 8: 3, 9: 1},
            C: {10: 5, 11: 4, 12: 3, 13: 2, 0: 1},
        }
        return asking(network(), wishes)

    def test_half_is_the_zones_and_half_the_cells_and_the_macro_cell_has_the_rest(self, task):
        solution = solve("zones", task)
        assert held(solution) == [[4, 7, 8], [0, 1, 2, 3], [0, 1, 5, 6], [0], [10, 11, 12, 13]]
        assert solution.details == {
            "zones": 2,
            "zone_units": 2,
            "cell_units": 2,
            "cell_hit_rate": round(90 / 117, 4),
            "zone_hit_rate": 0,
            "macro_hit_rate": round(26 / 117, 4),
        }

    @pytest.mark.parametrize(("share", "at_a"), [(0, [0, 2, 3, 4]), (1, [0, 1, 2, 5])])
    def test_the_share_moves_the_split(self, task, share, at_a):
        assert held(solve("zones", task, zone_share=share))[A] == at_a

    def test_the_halves_are_bytes(self, task):
        task.size[0] = 2
        assert held(solve("zones", task))[A] == [0, 2, 3]

    def test_a_cell_with_no_users_holds_the_zones_favourites(self):
        task = asking(network(), {A: {0: 5, 1: 4, 2: 3, 3: 2, 4: 1}})
        assert held(solve("zones", task))[B] == [0, 1, 2, 3]

    def test_the_lookup_order_outranks_distance(self):
        net = network()
        strategy = create_strategy("zones", net)
        assert net.distance_ms[M0, A] < net.distance_ms[B, A]
        assert strategy.source(A, {B, M0, M1, C}) == B
        assert strategy.source(A, {M0, M1, C}) == M0
        assert strategy.source(A, {M1, C}) is None
        assert strategy.source(M0, {B, C}) == B
        strategy.resync(Caches(5), without_path(net, B, A))
        assert strategy.source(A, {B, M0}) == M0

    @pytest.mark.parametrize(("grid", "zones", "source"), [(1, 1, C), (2, 2, None), (9, 3, None)])
    def test_positions_fall_into_a_grid(self, grid, zones, source):
        places = {"m0": 20, "a": 0, "b": 40, "m1": 100, "c": 80}
        net = network(
            **{n: {"zone": None, "position": {"x_m": x, "y_m": 7}} for n, x in places.items()}
        )
        strategy = create_strategy("zones", net, {"grid": grid})
        assert strategy.place(asking(net, {A: {0: 1}})).details["zones"] == zones
        assert strategy.source(A, {C}) == source

    def test_the_least_likely_goes_and_only_for_a_likelier_one(self):
        net = network(a={"cache": 2}, m0={"cache": 0})
        planner = Planner(create_strategy("zones", net), 10, 100, 1)

        def ask(now, unit, count):
            planner.demand.record(now, A, unit, 1, count)
            planner.replan(now)
            return set(planner.caches.contents(A))

        ask(0, "x", 40)
        assert ask(0, "y", 20) == {"x", "y"}
        assert ask(0, "z", 10) == {"x", "y"}
        # Two half-lives on, y's 20 requests count for 5, and z's 15 for 7.5.
        assert ask(20, "z", 5) == {"x", "z"}


class TestHierarchy:
    @pytest.fixture
    def task(self):
        return asking(network(), {A: {video: 14 - video for video in range(14)}})

    def test_small_cells_hold_the_top_ranks_and_macro_cells_the_next(self, task):
        solution, top, following = solve("hierarchy", task), [0, 1, 2, 3], [4, 5, 6]
        assert held(solution) == [following, top, top, following, top]
        assert solution.details["small_hit_rate"] == round(50 / 105, 4)
        assert solution.details["macro_hit_rate"] == round(27 / 105, 4)

    def test_a_macro_cell_makes_up_for_a_smaller_cell(self, task):
        placement = held(solve("hierarchy", replace(task, network=network(c={"cache": 1}))))
        assert (placement[C], placement[M1], placement[M0]) == ([0], [1, 2, 3], [4, 5, 6])

    def test_a_dead_small_cell_leaves_its_macro_cell_as_it_is(self, task):
        strategy = create_strategy("hierarchy", task.network)
        dead = replace(task.network, capacity=task.network.capacity * [1, 1, 0, 1, 1])
        assert held(strategy.place(replace(task, network=dead)))[M0] == [4, 5, 6]

    def test_only_a_cell_and_its_macro_cell_serve_each_other(self):
        strategy = create_strategy("hierarchy", network())
        assert strategy.source(A, {B, M0}) == M0
        assert strategy.source(A, {B, M1}) is None
        assert strategy.source(M1, {A, C}) == C

    def test_a_configured_steering_holds_wherever_there_is_a_backhaul(self, task):
        strategy = create_strategy("hierarchy", task.network, {"steering": 0.75})
        strategy.place(task)
        assert strategy.gateways(A) == [(A, 0.75), (M0, 0.25)]
        assert strategy.gateways(C) == strategy.gateways(M1) == [(M0, 1)]
        strategy.resync(Caches(5), without_path(task.network, M0, A))
        assert strategy.gateways(A) == [(A, 1)]

    def test_steering_balances_the_backhauls_until_hits_fill_the_macro_link(self, task):
        strategy = create_strategy("hierarchy", task.network)
        # 5 Mbit/s of its own, against a third of the hub's 30.
        assert strategy.gateways(A)[0] == (A, 0.33)
        assert strategy.place(task).details["steering"] == pytest.approx(0.22)

        # Now 30 hits at the macro cell and 5 misses share 45 Mbit/s, of which 5 are its own.
        skewed = asking(task.network, {A: dict(enumerate([20] * 4 + [10] * 3 + [5]))})
        strategy.place(skewed)
        assert strategy.gateways(A)[0] == (A, round(35 * 5 / 45 / 5, 2))

    def test_a_fade_steers_misses_away_but_jitter_does_not(self, task):
        strategy, net = create_strategy("hierarchy", task.network), task.network

        def steering(slowdown):
            slower = replace(net, distance_ms=net.distance_ms * slowdown)
            strategy.place(replace(task, network=slower, live=True))
            return strategy.gateways(A)[0][1]

        faded = steering(4)
        assert faded == round(55 * 5 / 15 / 28, 2)
        assert steering(4.2) == faded
        assert steering(1) == 0.33


@pytest.mark.parametrize(
    ("name", "changes", "options", "message"),
    [
        ("zones", {"m0": {"tier": None}, "m1": {"tier": None}}, {}, "no site has `tier: macro`"),
        ("hierarchy", {n: {"tier": None} for n in "abc"}, {}, "no site has `tier: small`"),
        ("zones", {"b": {"zone": None}}, {}, r"sites\[2\]: .* `zone` or a `position` .* 'b'"),
        ("zones", {}, {"zone_share": 1.5}, "zone_share: should be less than or equal to 1"),
        ("zones", {}, {"grid": 0}, "grid: should be greater than or equal to 1"),
        ("hierarchy", {}, {"steering": -0.1}, "steering: should be greater than or equal to 0"),
        (
            "hierarchy",
            {n: {"backhaul": None} for n in "ab"},
            {"steering": 0.5},
            "no small cell has a `backhaul`",
        ),
        ("redundancy", {}, {"cost_ratio": 0}, "cost_ratio: should be greater than 0"),
        ("random", {}, {"seed": -1}, "seed: should be greater than or equal to 0"),
    ],
)
def test_a_cluster_or_an_option_that_does_not_suit_is_explained(name, changes, options, message):
    with pytest.raises(InputError, match=message):
        create_strategy(name, network(**changes), options)
