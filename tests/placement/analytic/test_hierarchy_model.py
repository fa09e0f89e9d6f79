"""The hierarchy paper's closed forms, against reference values and exhaustive search."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.placement._analytic.densities import best_density, caching_stations, with_backhaul
from hubcache.placement._analytic.hetnet import HetNet
from hubcache.placement._analytic.hierarchy import Hierarchy
from hubcache.placement._analytic.load_limits import Limits

BUDGETS = (0, 20, 50, 70, 500, 1160, 1300, 4000, 6050, 9000, 40_000, 200_000)


def by_equation_28(limits, small, macro, steering):
    misses = np.maximum(1 - small - macro, 0)
    loads = (
        (macro + misses * (1 - steering)) / limits.macro_radio,
        misses * (1 - steering) / limits.macro_backhaul,
        (small + misses * steering) / limits.small_radio,
        misses * steering / limits.small_backhaul,
    )
    return 1 / np.max(np.broadcast_arrays(*loads), axis=0)


def exhaustive(net, budget, small_caches):
    """The capacity at each [φ, small cache], and the hit rate of each small cache."""
    weights = np.arange(1, net.files + 1) ** -net.zipf
    top = partial(np.interp, xp=range(net.files + 1), fp=np.r_[0, weights.cumsum()] / weights.sum())
    macro_caches = np.maximum(budget - net.small_density * small_caches, 0) / net.macro_density
    small, both = top(small_caches), top(small_caches + macro_caches)
    steering = np.linspace(0, 1, 301)[:, None]
    return by_equation_28(net.limits(), small, both - small, steering), both


def test_the_defaults_give_the_reference_limits():
    model = Hierarchy(HetNet())
    assert round(model.net.macro_efficiency, 4) == 9.3452
    assert round(model.net.small_efficiency, 4) == 12.2719
    assert round(model.limits.macro_radio, 2) == 287.76
    assert round(model.limits.small_radio, 2) == 1699.77
    assert round(model.plan(5000).capacity, 1) == 1987.5


@pytest.mark.parametrize(
    ("gbps", "limit", "expected"),
    [
        (0.7, 963.66, [1251.4, 5973.8, 6157.3]),
        (1.0, 1383.12, [1670.9, 1122.1, 1210.2]),
        (1.2, 1661.91, [1949.7, 43.6, 78.7]),
    ],
)
def test_each_backhaul_gives_the_reference_thresholds(gbps, limit, expected):
    model = Hierarchy(HetNet(small_backhaul_gbps=gbps))
    assert round(model.limits.small_backhaul, 2) == limit
    found = (model.plan(0).capacity, model.budget_min, model.budget_max)
    assert [round(value, 1) for value in found] == expected


@pytest.mark.parametrize("macro_gbps", [100, 5, 0.5])
@pytest.mark.parametrize("small_gbps", [0.1, 0.7, 1.0, 1.2, 3])
def test_exhaustive_search_finds_nothing_better(small_gbps, macro_gbps):
    net = HetNet(small_backhaul_gbps=small_gbps, macro_backhaul_gbps=macro_gbps)
    model = Hierarchy(net)
    for budget in BUDGETS:
        plan = model.plan(budget)
        assert (plan.rule == "search") == (macro_gbps < 100)
        spent = net.small_density * plan.small_cache + net.macro_density * plan.macro_cache
        assert spent <= budget + 1e-6
        hits = plan.small_hit_rate, plan.macro_hit_rate
        assert by_equation_28(net.limits(), *hits, plan.steering) == pytest.approx(plan.capacity)

        caches = np.linspace(0, min(budget / net.small_density, net.files), 501)
        capacity, hit_rate = exhaustive(net, budget, caches)
        assert 0.97 * plan.capacity < capacity.max() <= plan.capacity * (1 + 1e-9)
        # Any split with a higher hit rate gives up capacity.
        assert (capacity[:, hit_rate > sum(hits) + 1e-6] < plan.capacity * (1 - 1e-9)).all()


@pytest.mark.parametrize("gbps", [0, 0.7, 1.0, 1.2, 3])
def test_the_search_finds_what_the_propositions_say(gbps):
    model = Hierarchy(HetNet(small_backhaul_gbps=gbps))
    for budget in BUDGETS[:-1]:
        plan, found = model.plan(budget), model.search(budget)
        assert found.capacity == pytest.approx(plan.capacity)
        assert found.small_cache == pytest.approx(plan.small_cache, abs=1e-3)
        if plan.small_hit_rate + plan.macro_hit_rate < 1 - 1e-9:
            assert found.steering == pytest.approx(plan.steering, abs=1e-4)


def test_the_thresholds_part_the_propositions():
    model = Hierarchy(HetNet())
    budgets = (1122, 1123, 1210, 1211)
    assert [model.plan(budget).rule[-1] for budget in budgets] == list("2334")


def test_the_lower_threshold_counts_a_slow_macro_backhaul():
    model = Hierarchy(HetNet(macro_backhaul_gbps=2))
    assert model.budget_min > Hierarchy(HetNet()).budget_min
    assert model.plan(model.budget_min + 0.01).capacity == pytest.approx(model.ceiling)
    assert model.plan(model.budget_min - 5).capacity < model.ceiling - 0.1


@given(st.lists(st.floats(1, 1000), min_size=4, max_size=4), st.floats(0, 0.9), st.floats(0, 0.9))
def test_no_steering_beats_the_best(parts, small, of_the_rest):
    limits, macro = Limits(*parts), (1 - small) * of_the_rest
    best = by_equation_28(limits, small, macro, limits.best_steering(small, macro))
    assert by_equation_28(limits, small, macro, np.linspace(0, 1, 501)).max() <= best * (1 + 1e-9)


@pytest.mark.parametrize("budget", [100, 1000, 5000])
def test_a_cache_trades_against_the_backhaul_that_does_as_well(budget):
    model = Hierarchy(HetNet(small_backhaul_gbps=0.7))
    capacity = model.plan(budget).capacity
    faster = Hierarchy(HetNet(small_backhaul_gbps=model.backhaul_for(capacity)))
    assert faster.plan(0).capacity == pytest.approx(capacity)


def test_the_costs_are_the_papers():
    # At 50 cells, a cost of 100 leaves each as much again: 1 Gbit/s, or 100 files.
    assert with_backhaul(HetNet(), 100, 0, 50).small_backhaul_gbps == pytest.approx(1)
    assert round(with_backhaul(HetNet(), 100, 0, 50).capacity, 1) == 1670.9
    assert caching_stations(HetNet(), 100, 50).small_cache == pytest.approx(100)


@pytest.mark.parametrize(
    "design",
    [partial(with_backhaul, HetNet(), 100, 2000), partial(caching_stations, HetNet(), 100)],
)
def test_no_density_beats_the_best(design):
    best = best_density(design, 100)
    assert 10 < best.small_density < 90
    assert max(design(density).capacity for density in range(1, 101)) <= best.capacity
