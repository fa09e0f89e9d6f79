"""Both strategies against brute force, known optima and HiGHS."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InfeasibleError
from hubcache.placement import Network, Problem, create_strategy
from hubcache.placement._delays import Delays
from hubcache.placement._solvers.assignment import Assignment
from hubcache.topologies import load_cluster
from hubcache.topologies._paths import configured_weights
from tests.placement.problems import (
    brute_force,
    chain,
    cost_of,
    fits,
    random_tree,
    small_problems,
    solve,
)


@settings(max_examples=200)
@given(small_problems(), st.integers(1, 3))
def test_crcbp_is_the_optimum_that_keeps_the_most_in_place(task, replicas):
    optimum, placements = brute_force("crcbp", task, replicas)
    if math.isinf(optimum):
        with pytest.raises(InfeasibleError):
            solve("crcbp", task, replicas=replicas)
        return
    solution = solve("crcbp", task, replicas=replicas)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(optimum)
    assert (placements == solution.placement).all(axis=(1, 2)).any()
    if task.current is not None:
        most = (placements & task.current).sum(axis=(1, 2)).max()
        assert (solution.placement & task.current).sum() == most


@settings(max_examples=150)
@given(small_problems(), st.sampled_from([None, 1, 2]), st.booleans())
def test_nearest_agrees_with_brute_force(task, replicas, exact):
    optimum, placements = brute_force("nearest", task, replicas)
    if math.isinf(optimum):
        with pytest.raises(InfeasibleError):
            solve("nearest", task, replicas=replicas, exact=exact)
        return
    solution = solve("nearest", task, replicas=replicas, exact=exact)
    assert fits(task, solution.placement)
    assert math.isfinite(cost_of("nearest", task, solution.placement, replicas))
    assert solution.status == "optimal" or not exact
    if solution.status == "optimal":
        assert task.total_delay(solution.placement) == pytest.approx(optimum)
        assert (placements == solution.placement).all(axis=(1, 2)).any()


@pytest.mark.parametrize(
    "name",
    [
        "toy",
        "mesh-35-50-10",
        "mesh-20-80-12-sized",
        "tree-8-40-10",
        "tree-35-500-30",
        "tree-25-150-20-sized",
    ],
)
def test_known_optima(shared_data, name):
    known = json.loads((shared_data / "instances/optima.json").read_text())[f"{name}.json"]
    task = Problem.of(load_cluster(shared_data / f"instances/{name}.json"))
    crcbp = solve("crcbp", task, replicas=known["replicas"])
    assert (crcbp.status, crcbp.objective) == ("optimal", known["crcbp_objective"])
    for replicas, key in (known["replicas"], "nearest_delay"), (None, "nearest_delay_any_replicas"):
        nearest = solve("nearest", task, replicas=replicas)
        assert (nearest.status, task.total_delay(nearest.placement)) == ("optimal", known[key])


def changed(task, random, step):
    """The problem after one random event."""
    sites = [site.name for site in task.network.cluster.sites]
    site, video = random.choice(sites), random.choice(task.videos)
    row, column = random.permutation(np.argwhere(task.demand >= 1))[0]
    match random.integers(8):
        case 0:
            return task.with_request(site, video, int(random.integers(1, 20)))
        case 1:
            return task.without_request(sites[row], task.videos[column])
        case 2:
            moving = task.videos[column]
            return task.without_request(sites[row], moving).with_request(site, moving)
        case 3:
            return task.with_request(site, f"new{step}", 3, size=random.choice(task.size))
        case 4:
            order = random.permutation(len(task.videos))[1:]
            videos = [task.videos[v] for v in order]
            return replace(task, videos=videos, size=task.size[order], demand=task.demand[:, order])
        case 5:
            weights = configured_weights(task.network.cluster)
            weights[list(weights)[random.integers(len(weights))]] = random.uniform(0, 40)
            return replace(task, network=Network.of(task.network.cluster, weights))
        case 6:
            capacity = Network.of(task.network.cluster).capacity
            capacity[random.integers(1, len(sites))] *= random.choice([0, 3])
            return replace(task, network=replace(task.network, capacity=capacity))
    return replace(task, demand=task.demand * random.uniform(0.7, 1.5, task.demand.shape))


def by_highs(task, replicas):
    assignment = Assignment.of(task, Delays.of(task.network), replicas)
    return assignment.program().best(math.inf, None).bound


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("backhaul", "hub", "share"), [(None, True, 3), (15, False, 1.5)])
def test_each_update_of_equal_sizes_matches_a_fresh_solve_and_highs(seed, backhaul, hub, share):
    task = random_tree(seed, 12, 40, sized=False, backhaul=backhaul, hub=hub, share=share)
    strategy, random = create_strategy("crcbp", task.network, {"replicas": 3}), rng(seed)
    for step in range(40):
        task = changed(task, random, step)
        solution = strategy.place(task)
        assert solution.status == "optimal"
        assert fits(task, solution.placement)
        assert solution.objective == pytest.approx(solve("crcbp", task, replicas=3).objective)
        if step % 5 == 0:
            assert solution.objective == pytest.approx(by_highs(task, 3))


@pytest.mark.parametrize("name", ["crcbp", "nearest"])
def test_each_update_of_unequal_sizes_matches_a_fresh_solve(name):
    task = random_tree(1, 4, 6, sized=True, share=1.5)
    strategy, random = create_strategy(name, task.network, {"replicas": 2}), rng(1)
    for step in range(15):
        task = changed(task, random, step)
        updated, fresh = strategy.place(task), solve(name, task, replicas=2)
        assert updated.status == "optimal"
        assert cost_of(name, task, updated.placement, 2) == pytest.approx(
            cost_of(name, task, fresh.placement, 2)
        )


def rng(seed):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("name", ["crcbp", "nearest"])
@pytest.mark.parametrize("sizes", [[1, 1], [1, 2]])
@pytest.mark.parametrize("first", [0, 2])
def test_a_tie_keeps_the_last_solution_even_when_the_videos_are_reordered(name, sizes, first):
    task = chain([3, 3, 3], sizes, [[0, 0], [0, 1], [0, 0]]).with_request(f"r{first}", "v0")
    strategy = create_strategy(name, task.network, {"replicas": 1})
    strategy.place(task).placement[:] = False  # the caller may do what it likes with a result
    tied = task.with_request(f"r{2 - first}", "v0")
    tied = replace(tied, videos=["v1", "v0"], size=tied.size[::-1], demand=tied.demand[:, ::-1])
    assert tied.holders(strategy.place(tied).placement) == {"v0": [f"r{first}"], "v1": ["r1"]}


def test_demand_that_is_changed_in_place_is_noticed():
    task = chain([1, 1, 1], [1], [[1], [0], [0]])
    strategy = create_strategy("crcbp", task.network)
    strategy.place(task)
    task.demand[2, 0] = 5
    assert task.holders(strategy.place(task).placement) == {"v0": ["r2"]}


@pytest.mark.parametrize("name", ["crcbp", "nearest"])
@pytest.mark.parametrize("unit", [10**6, 10**9, 10**11])
@pytest.mark.parametrize(("spare", "held"), [(0, 3), (-1, 2)])
def test_a_cache_is_filled_to_the_last_byte_and_no_further(name, unit, spare, held):
    sizes = [unit + 1, unit + 2, unit + 4]
    task = chain([None, sum(sizes) + spare], sizes, [[0, 0, 0], [1, 1, 1]])
    solution = solve(name, task)
    assert (solution.status, solution.placement[1].sum()) == ("optimal", held)


@pytest.mark.parametrize("name", ["crcbp", "nearest"])
@pytest.mark.parametrize("sizes", [[0.1, 0.1, 0.1], [0.1, 0.2]])
def test_decimal_sizes_add_up_as_written(name, sizes):
    assert solve(name, chain([0.3], sizes, [[1] * len(sizes)])).placement.all()
