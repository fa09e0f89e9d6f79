"""Sites that have a switch and no edge, and parallel links."""

import math

import numpy as np
import pytest

from hubcache.evaluation.replay.baselines import BASELINES
from hubcache.evaluation.replay.capacity import capacities, capacity_bound
from hubcache.evaluation.replay.sweep import Run, sweep
from hubcache.placement import Network, create_strategy
from hubcache.placement._registry import strategy_names
from hubcache.topologies import Cluster
from tests.evaluation.replays import asks, hits, run
from tests.placement.problems import problem


def cluster(rate_mbps=None, **more):
    """The hub reaches `bare` in 5 ms, and `cached` lies 2 ms beyond it, over two links."""
    links = [("hub", "bare", 5), ("bare", "cached", 2), ("bare", "cached", 2)]
    return Cluster.model_validate(
        {
            "hub": "hub",
            "backhaul": {"delay_ms": 30},
            "sites": [
                {"name": "hub", "cache": 2, "tier": "macro"},
                {"name": "bare", "has_edge": False, "tier": "small", "zone": "z"},
                {"name": "cached", "cache": 2, "tier": "small", "zone": "z"},
            ],
            "links": [
                {"from": a, "to": b, "delay_ms": delay, "rate_mbps": rate_mbps}
                for a, b, delay in links
            ],
            **more,
        }
    )


def link_bytes(figures):
    return {(row["from"], row["to"]): row["bytes"] for row in figures.traffic.rows()}


def test_requests_go_to_the_nearest_edge_and_pay_for_the_links_back_from_it():
    figures = run("lru", cluster(), asks("1a 1a 2a"))
    assert hits(figures) == (2, 0, 0, 1)
    assert figures.mean_delay_ms == pytest.approx(((30 + 5 + 2 + 2) + 2 + 0) / 3)
    assert (figures.p50_delay_ms, figures.radio_bytes, figures.backhaul_bytes) == (2, 4, 1)
    assert link_bytes(figures) == {
        ("hub", "bare"): 1,
        ("bare", "hub"): 0,
        ("bare", "cached"): 1,
        ("cached", "bare"): 2,
    }


@pytest.mark.parametrize("name", strategy_names())
def test_every_strategy_sees_them_as_that_edges_own_demand(name):
    text = "1a 2b 1a 1c 2a 1b 1a 0c 1d 1a " * 3
    bare, moved = (run(name, cluster(), asks(t)) for t in (text, text.replace("1", "2")))
    assert (hits(bare), bare.backhaul_bytes) == (hits(moved), moved.backhaul_bytes)
    assert bare.radio_bytes == moved.radio_bytes + text.count("1")


@pytest.mark.parametrize(
    "name", sorted({*strategy_names()} - {"adaptive", "lru", "lru-nearest", "none"})
)
def test_no_plan_places_anything_there(name):
    network = Network.of(cluster(10))
    strategy = create_strategy(name, network, {})
    task = problem(network, [1, 1, 1], [[0, 0, 1], [9, 5, 1], [0, 1, 0]])
    placement = strategy.place(task).placement
    assert not placement[1].any()
    assert np.all(placement.sum(axis=1) <= 2)
    assert math.isfinite(task.total_delay(placement))


@pytest.mark.parametrize("name", ["lru", "adaptive"])
def test_capacity_is_limited_by_the_parallel_links_from_the_edge_together(name):
    sites = [{"name": "hub"}, {"name": "bare", "has_edge": False}, {"name": "cached", "cache": 1e6}]
    thin, requests = cluster(1, sites=sites), asks("1a " * 101, size=12_500)
    bound = capacity_bound(thin, requests)
    [(_, found)] = capacities([Run(thin, requests, name)], bound, lambda runs: sweep(runs, 1))
    assert found["demand_multiple"] == pytest.approx(2 / 0.101)
    assert found["busiest_link"] == {"from": "cached", "to": "bare", "radio": None}
    assert found["demand_multiple"] <= bound.demand_multiple


@pytest.mark.parametrize("name", BASELINES)
def test_the_baselines_send_them_to_the_nearest_edge_too(name):
    text = "1a 2b 1a 1c 2a 1b"
    bare, moved = (
        BASELINES[name](Network.of(cluster()), asks(t)) for t in (text, text.replace("1", "2"))
    )
    assert (hits(bare), bare.radio_bytes) == (hits(moved), moved.radio_bytes + text.count("1"))
