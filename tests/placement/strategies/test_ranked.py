"""What holds for every strategy that fills caches by rank, and the two baselines."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache.placement import Network, Problem, create_strategy
from hubcache.placement._ranking import favourites
from hubcache.topologies._generate import Recipe, generate
from tests.placement.problems import chain, fits, problem, solve

NAMES = ("redundancy", "zones", "hierarchy", "most-popular", "random")
TIERED = Network.of(generate(Recipe(layout="zones", grid=2, small_cells=2, cache=20, videos=0)))


def random_problem(seed, videos, **more):
    """Unequal sizes, with dead, tiny and unlimited caches."""
    random = np.random.default_rng(seed)
    capacity = random.choice([0, 0.5, 3, 7, 20, 20, np.inf], len(TIERED.capacity))
    sizes = random.choice([0.1, 1, 1, 2.5, 30], videos)
    demand = random.poisson(random.pareto(1, videos).clip(max=50), (len(capacity), videos))
    return problem(replace(TIERED, capacity=capacity), sizes, demand, **more)


@given(st.integers(0, 10**6), st.integers(0, 400), st.integers(0, 300))
def test_favourites_is_a_greedy_fill_by_rank(seed, videos, space):
    random = np.random.default_rng(seed)
    score, size = random.integers(0, 30, videos) * 1.0, random.integers(1, 40, videos) * 1.0
    expected, left = np.zeros(videos, dtype=bool), space
    for unit in sorted(range(videos), key=lambda unit: -score[unit]):
        if score[unit] and size[unit] <= left:
            expected[unit], left = True, left - size[unit]
    assert (favourites(score, size, space) == expected).all()


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 60), st.booleans())
def test_plans_fit_and_come_to_rest_from_any_start(name, seed, videos, live):
    task = random_problem(seed, videos, live=live)
    strategy = create_strategy(name, TIERED)
    placement = np.random.default_rng(seed).random(task.demand.shape) < 0.3
    for _ in range(6):
        before = placement
        solution = strategy.place(replace(task, current=before))
        placement = solution.placement
        assert fits(task, placement)
        assert np.isfinite(list(solution.details.values())).all()
    assert (placement == before).all()


@pytest.mark.parametrize("name", NAMES)
def test_noise_in_live_demand_moves_nothing(name):
    random = np.random.default_rng(1)
    demand = random.poisson(300 / np.arange(1, 201), (len(TIERED.capacity), 200))
    task, strategy = problem(TIERED, np.ones(200), demand, live=True), create_strategy(name, TIERED)
    settled = strategy.place(task).placement
    assert settled.sum() == TIERED.capacity.sum()
    noisy = replace(task, demand=demand * random.uniform(0.98, 1.02, 200), current=settled)
    assert (strategy.place(noisy).placement == settled).all()


@pytest.mark.parametrize("name", NAMES)
def test_with_no_backhaul_every_video_is_placed_or_the_cause_is_named(name):
    recipe = Recipe(layout="zones", grid=1, cache=2, videos=30, users=20, backhaul=False)
    assert solve(name, Problem.of(generate(recipe))).placement.any(axis=0).all()
    cramped = Problem.of(generate(recipe.model_copy(update={"hub_cache": 2})))
    with pytest.raises(InputError, match=r"leaves no room for 'v\d+' and \d+ more; add a `backh"):
        solve(name, cramped)


def test_most_popular_ranks_by_the_whole_cluster_and_fills_by_bytes():
    demand = [[0, 0, 0, 0], [1, 4, 0, 3], [8, 4, 7, 0]]
    task = chain([0, 3, 4], [2, 2, 3, 1], demand, backhaul=30)
    holders = task.holders(solve("most-popular", task).placement)
    assert holders == {"v0": ["r1", "r2"], "v1": ["r2"], "v2": [], "v3": ["r1"]}


class TestRandom:
    def task(self, videos):
        demand = np.tile(1 / np.arange(1, videos + 1), (40, 1))
        return chain([100] * 40, np.ones(videos), demand, backhaul=30)

    def test_each_site_draws_its_own_uniform_sample(self):
        copies = solve("random", self.task(400)).placement.sum(axis=0)
        assert copies[:100].mean() == pytest.approx(10, abs=1)
        assert copies.var() == pytest.approx(40 * 0.25 * 0.75, rel=0.25)

    def test_the_seed_alone_decides(self):
        task = self.task(400)
        first, again, other = (solve("random", task, seed=seed).placement for seed in (1, 1, 2))
        assert (first == again).all()
        assert (first & other).sum() / first.sum() == pytest.approx(0.25, abs=0.03)

    def test_a_new_unit_moves_no_other(self):
        before, after = (solve("random", self.task(videos)).placement for videos in (400, 401))
        assert after[:, -1].any()
        assert not (after[:, :-1] & ~before).any()
