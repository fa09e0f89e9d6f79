"""The fast search: its bookkeeping, its quality and its respect for transfer costs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from hubcache.placement._delays import Delays
from hubcache.placement._solvers.nearest_search import search_nearest
from hubcache.placement._solvers.search.objectives import TotalDelay
from tests.placement.problems import chain, fits, random_tree, small_problems, solve


@settings(max_examples=60)
@given(small_problems().filter(lambda task: np.isfinite(task.network.miss_ms).all()))
def test_every_margin_is_the_true_change_in_total_delay(task):
    held = task.demand == 1 if task.current is None else task.current
    delays = Delays.of(task.network)
    objective = TotalDelay(delays.distance_ms, delays.miss_ms, task.demand)
    margins = objective.margins(np.arange(len(task.size)), held.T)

    def change(video, *sites):
        after = held.copy()
        after[sites, video] ^= True
        return pytest.approx(task.total_delay(after) - task.total_delay(held))

    assert margins.cost.sum() == pytest.approx(task.total_delay(held))
    for site, video in np.argwhere(~held):
        assert -margins.gain[video, site] == change(video, site)
    for replica, (video, site) in enumerate(np.argwhere(held.T)):
        assert margins.loss[replica] == change(video, site)
        for target in np.flatnonzero(~held[:, video]):
            assert margins.move[replica, target] == change(video, site, target)


@pytest.mark.parametrize("replicas", [2, None])
def test_the_search_comes_close_to_the_optimum(replicas):
    ratios = []
    for seed in range(4):
        task = random_tree(seed, 12, 16, sized=False, backhaul=None, share=2)
        fast, exact = (solve("nearest", task, replicas=replicas, exact=e) for e in (False, True))
        ratios.append(task.total_delay(fast.placement) / task.total_delay(exact.placement))
    assert min(ratios) >= 1
    assert np.mean(ratios) < 1.01


def test_three_full_caches_rotate_their_videos():
    start = np.eye(3, dtype=bool)
    wanted = np.roll(start, 1, axis=0)
    task = chain([1, 1, 1], [1, 1, 1], wanted)
    assert (search_nearest(task, start, math.inf) == wanted).all()


@pytest.mark.parametrize(("replicas", "expected"), [(1, ["r2"]), (None, ["r0", "r2"])])
def test_a_replica_is_moved_or_added_only_for_more_than_its_transfer(replicas, expected):
    task = chain([1, 1, 1], [1], [[0], [0], [3]], backhaul=30, live=True)
    start = np.array([[True], [False], [False]])
    for cost, holders in (59.0, expected), (60.0, ["r0"]):
        found = search_nearest(
            task, start, math.inf, replicas=replicas, transfer_cost=np.array([cost])
        )
        assert task.holders(found) == {"v0": holders}


@pytest.mark.parametrize("sized", [False, True])
def test_a_large_search_saves_more_than_its_transfers_cost(sized):
    task = random_tree(0, 10, 250, sized=sized, hub=False, live=True)
    start = search_nearest(replace(task, demand=task.demand[::-1]), task.demand < 0, math.inf)
    fills = []
    for cost in 0.0, 20.0:
        found = search_nearest(task, start, math.inf, transfer_cost=np.full(250, cost))
        fills.append((found & ~start).sum())
        assert fits(task, found)
        assert task.total_delay(found) + cost * fills[-1] < task.total_delay(start)
    assert 0 < fills[1] < fills[0]
