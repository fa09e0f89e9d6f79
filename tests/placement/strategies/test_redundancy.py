"""The redundancy split: the paper's model, and the strategy on measured demand."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.placement import Network, create_strategy
from hubcache.placement._analytic.redundancy import EqualSites, MeasuredSites, cheapest
from hubcache.placement._analytic.zipf import zipf
from tests.placement.problems import cluster, problem, solve


def mesh(caches, backhaul=30):
    """Every pair is 10 ms apart."""
    links = [(a, b, 10) for a, b in combinations(range(len(caches)), 2)]
    return Network.of(cluster(caches, links, backhaul))


def even(network, popularity, sizes=None, **more):
    """Every site has the same demand."""
    sizes = np.ones(len(popularity)) if sizes is None else sizes
    return problem(network, sizes, np.tile(popularity, (len(network.capacity), 1)), **more)


def ranks(placement):
    return [(np.flatnonzero(held) + 1).tolist() for held in placement]


@pytest.mark.parametrize(
    ("sites", "ratio", "redundant", "cost", "saving"),
    [
        (6, 4, 6, 1.143064, 42.2),
        (6, 6, 3, 1.442281, 51.4),
        (7, 4, 6, 1.043631, 47.2),
        (7, 6, 3, 1.267798, 57.3),
    ],
)
def test_the_model_and_the_strategy_give_the_reference_values(
    sites, ratio, redundant, cost, saving
):
    model = EqualSites(sites=sites, cost_ratio=ratio)
    costs = model.costs()
    assert cheapest(costs) == cheapest(costs, "swarm") == redundant
    assert round(costs[redundant], 6) == cost
    assert round(100 * (1 - costs[redundant] / costs[-1]), 1) == saving

    task = even(mesh([50] * sites), zipf(500, 0.8))
    for method in ("scan", "swarm"):
        solution = solve("redundancy", task, cost_ratio=ratio, method=method)
        assert (solution.details["redundant"], solution.details["cost"]) == (redundant, cost)
        top = list(range(1, redundant + 1))
        assert ranks(solution.placement) == [top + own for own in model.own_ranks(redundant)]


def test_the_snake_follows_equation_1():
    model, redundant = EqualSites(sites=4, cache=7), 2
    assert model.own_ranks(redundant) == [
        [redundant + ((m - 1) * 4 + j if m % 2 else m * 4 + 1 - j) for m in range(1, 6)]
        for j in range(1, 5)
    ]


models = st.builds(
    EqualSites,
    sites=st.integers(1, 12),
    cache=st.integers(1, 40) | st.integers(200, 3000),
    files=st.integers(1, 300) | st.just(20_000),
    zipf=st.floats(0, 2),
    cost_ratio=st.floats(0.5, 20),
)


@given(models, st.integers(0, 1000))
def test_the_swarm_agrees_with_the_scan(model, seed):
    costs = model.costs()
    assert costs[cheapest(costs, "swarm", seed)] == pytest.approx(costs.min(), abs=1e-12)


@given(models)
def test_the_measured_cost_is_the_papers_where_all_is_equal(model):
    space, audience = np.full(model.sites, model.cache, float), np.ones(model.sites) / model.sites
    traffic, size = zipf(model.files, model.zipf), np.ones(model.files)
    measured = MeasuredSites(traffic, size, space, audience, model.cost_ratio)
    assert measured.costs() == pytest.approx(model.costs(), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_predicted_cost_is_what_unequal_caches_and_sizes_pay(seed):
    random = np.random.default_rng(seed)
    sizes = random.uniform(0.5, 3, 600)
    task = even(mesh([15, 40, 90, 90, 0]), random.pareto(1.5, 600), sizes)
    solution = solve("redundancy", task, cost_ratio=3)
    held = solution.placement
    price = np.where(held, 0, np.where(held.any(axis=0), 1, 3))
    traffic = task.demand * sizes
    paid = (price * traffic).sum() / traffic.sum()
    assert solution.details["cost"] == pytest.approx(paid, rel=0.03)
    assert 0 < solution.details["redundant"] < held[2].sum()


def test_the_cost_ratio_follows_the_present_weights():
    network = mesh([20] * 4, backhaul=32.5)
    strategy, task = create_strategy("redundancy", network), even(network, zipf(300, 0.9))
    before = strategy.place(task).details
    assert before["cost_ratio"] == 4  # three sites of four are 10 ms from the hub

    faded = replace(network, distance_ms=network.distance_ms * 3)
    after = strategy.place(replace(task, network=faded)).details
    assert after["cost_ratio"] == pytest.approx((32.5 + 22.5) / 30, abs=1e-4)
    assert after["redundant"] > before["redundant"]


def test_an_unlimited_hub_holds_everything_and_is_where_misses_go():
    solution = solve("redundancy", even(mesh([None, 3, 3]), zipf(10, 0.8)))
    assert ranks(solution.placement) == [list(range(1, 11)), [1, 2, 3], [1, 2, 3]]
    assert solution.details["cost_ratio"] == 1


def test_with_no_backhaul_redundancy_gives_way_until_every_video_fits():
    task = even(mesh([4, 4, 4], backhaul=None), zipf(10, 3))
    solution = solve("redundancy", task)
    assert solution.details["redundant"] == 1
    assert solution.placement.any(axis=0).all()


class TestLive:
    @pytest.fixture
    def settled(self):
        task = even(mesh([10] * 4), 1000 * zipf(100, 0.8), live=True)
        return replace(task, current=solve("redundancy", task, cost_ratio=3).placement)

    def replan(self, task, swap):
        demand = task.demand.copy()
        demand[:, swap] = demand[:, swap[::-1]]
        placement = solve("redundancy", replace(task, demand=demand), cost_ratio=3).placement
        return placement & ~task.current, task.current & ~placement

    def test_single_copies_that_swap_ranks_stay_where_they_are(self, settled):
        filled, dropped = self.replan(settled, [6, 25])
        assert not filled.any() and not dropped.any()

    def test_a_newcomer_replaces_only_the_weakest_copy(self, settled):
        filled, dropped = self.replan(settled, [12, 90])
        assert np.argwhere(filled)[:, 1].tolist() == [90]
        assert np.argwhere(dropped)[:, 1].tolist() == [12]

    def test_a_new_favourite_costs_one_transfer_to_each_other_site(self, settled):
        filled, dropped = self.replan(settled, [0, 20])
        assert np.argwhere(filled)[:, 1].tolist() == [20] * 3
        assert np.argwhere(dropped)[:, 1].tolist() == [0] * 3

    def test_a_dead_sites_best_copies_move_to_the_others(self, settled):
        network = replace(settled.network, capacity=np.array([10.0, 0, 10, 10]))
        current = settled.current * (network.capacity > 0)[:, None]
        task = replace(settled, network=network, current=current)
        placement = solve("redundancy", task, cost_ratio=3).placement
        assert not placement[1].any()
        assert placement[:, :15].any(axis=0).all()
