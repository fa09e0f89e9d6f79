"""What the controller relies on: always an answer, never an overfull cache, and no dithering."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.placement import Network, create_strategy
from tests.placement.problems import chain, cost_of, fits, random_tree, small_problems, solve

both = pytest.mark.parametrize("name", ["crcbp", "nearest"])
any_sizes = pytest.mark.parametrize("sized", [False, True])
pytestmark = pytest.mark.filterwarnings("error")


@both
@settings(max_examples=100)
@given(task=small_problems(), replicas=st.integers(1, 6), cut=st.booleans())
def test_a_live_solve_always_answers_within_the_rules(name, task, replicas, cut):
    network = Network.of(task.network.cluster, {}) if cut else task.network
    solution = solve(name, replace(task, network=network, live=True), replicas=replicas)
    assert fits(task, solution.placement)
    assert solution.placement.sum(axis=0).max() <= replicas
    assert solution.objective is None or math.isfinite(solution.objective)
    fetched = solution.placement if task.current is None else solution.placement & ~task.current
    assert not fetched[:, ~task.demand.any(axis=0)].any()


@both
@pytest.mark.parametrize("sizes", [[5, 5, 5], [5, 5, 4]])
def test_when_demand_exceeds_storage_the_most_wanted_are_placed(name, sizes):
    task = chain([5, 5], sizes, [[0, 0, 0], [1, 9, 4]], backhaul=30, live=True)
    assert task.holders(solve(name, task).placement) == {"v0": [], "v1": ["r1"], "v2": ["r0"]}


@pytest.mark.parametrize("sizes", [[1, 1], [1, 2]])
def test_more_replicas_than_sites_gives_as_many_as_there_can_be(sizes):
    task = chain([3, 0, 3], sizes, [[1, 1], [0, 0], [1, 1]], backhaul=30, live=True)
    placement = solve("crcbp", task, replicas=5).placement
    assert task.holders(placement) == {"v0": ["r0", "r2"], "v1": ["r0", "r2"]}


@both
@pytest.mark.parametrize("sizes", [[2, 2, 2], [2, 2, 1]])
def test_an_unwanted_video_stays_until_its_room_is_wanted(name, sizes):
    current = np.array([[1, 0, 0], [0, 1, 0]], dtype=bool)
    task = chain([2, 2], sizes, [[0, 0, 0], [0, 0, 1]], backhaul=30, live=True, current=current)
    held = task.holders(solve(name, task).placement)
    assert held == {"v0": ["r0"], "v1": [], "v2": ["r1"]}


@both
@any_sizes
def test_a_dead_site_is_emptied(name, sized):
    task = random_tree(0, 6, 30, sized=sized, live=True)
    before = solve(name, task).placement
    capacity = task.network.capacity * (np.arange(6) != 2)
    task = replace(task, network=replace(task.network, capacity=capacity), current=before)
    after = solve(name, task).placement
    assert before[2].any()
    assert not after[2].any()
    assert after.any(axis=0)[task.demand.any(axis=0)].all()


@both
@any_sizes
@pytest.mark.parametrize("replicas", [1, 2])
def test_noise_in_the_demand_moves_almost_nothing_and_a_real_change_does(name, sized, replicas):
    task = random_tree(2, 10, 50, sized=sized, hub=False, live=True)
    strategy = create_strategy(name, task.network, {"replicas": replicas})
    random, placement, fills = np.random.default_rng(0), strategy.place(task).placement, []
    for _ in range(10):
        demand = task.demand * random.uniform(0.997, 1.003, task.demand.shape)
        before = placement
        placement = strategy.place(replace(task, demand=demand, current=before)).placement
        fills.append((placement & ~before).sum())
    assert sum(fills[1:]) == 0
    flipped = replace(task, demand=task.demand[:, ::-1], current=placement)
    fresh = solve(name, replace(flipped, current=None), replicas=replicas).placement
    followed = cost_of(name, flipped, strategy.place(flipped).placement, replicas)
    assert followed < 1.05 * cost_of(name, flipped, fresh, replicas)


@both
@any_sizes
@pytest.mark.parametrize("live", [False, True])
def test_with_no_time_at_all_the_answer_still_keeps_the_rules(name, sized, live):
    task = random_tree(3, 10, 80, sized=sized, backhaul=None, share=2, live=live, time_limit_s=1e-9)
    solution = solve(name, replace(task, current=np.ones((10, 80), bool)), replicas=2)
    assert solution.status == "feasible"
    assert fits(task, solution.placement)
    assert live or math.isfinite(cost_of(name, task, solution.placement, 2))


@both
@pytest.mark.parametrize("live", [False, True])
def test_no_videos(name, live):
    task = chain([1, 1], [], np.zeros((2, 0)), live=live)
    assert solve(name, task).placement.shape == (2, 0)


def test_a_live_solve_is_near_the_optimum_and_its_gap_covers_the_difference():
    ratios = []
    for seed in range(6):
        task = random_tree(seed, 5, 14, sized=True, hub=False)
        optimum, live = solve("crcbp", task).objective, solve("crcbp", replace(task, live=True))
        ratios.append(live.objective / optimum)
        assert 1 - 1e-9 <= ratios[-1] <= 1 + live.gap + 1e-9
    assert np.mean(ratios) < 1.03


@both
def test_a_large_placement_settles_instead_of_being_polished_forever(name):
    task = random_tree(1, 20, 500, sized=True, hub=False, live=True)
    strategy = create_strategy(name, task.network)
    first = strategy.place(task).placement
    for fading in 0.99, 0.98, 0.97, 0.96:
        last = strategy.place(replace(task, demand=task.demand * fading)).placement
    assert (last & ~first).sum() <= 0.01 * first.sum()
