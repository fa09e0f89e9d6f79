"""`nearest` with `follow_load`: the least load on the busiest link."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache.evaluation.replay.engine import replay
from hubcache.placement import Network, Problem, create_strategy
from tests.evaluation.replay.test_capacity import MB, RING, carried, network, unique


def solve(cluster, demand, **options):
    demand = np.array(demand, dtype=float)
    problem = Problem(
        Network.of(cluster), list("abcdef")[: demand.shape[1]], np.full(demand.shape[1], MB), demand
    )
    return problem, create_strategy("nearest", problem.network, options).place(problem)


def test_one_sites_traffic_is_split_over_both_paths():
    _, solution = solve(
        network(RING, rates=[2, 6, 80, 80]), [[0], [0], [0], [10]], follow_load=True
    )
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(10))


def test_it_gives_up_local_copies_to_keep_more_titles_behind_a_thin_link():
    cluster = network([(0, 1), (1, 2)], cache=MB, rates=[8, 10])
    demand = [[0, 0], [10, 1], [10, 1]]
    _, plain = solve(cluster, demand)
    assert plain.placement[1:].tolist() == [[True, False], [True, False]]
    cluster = network([(0, 1), (1, 2)], cache=MB, rates=[8, 80])
    _, aware = solve(cluster, demand, follow_load=True)
    assert aware.placement[1:].sum(axis=0).tolist() == [1, 1]
    # r1 takes the hit from r2 and from the hub at once, at 88 Mbit/s.
    assert aware.details == pytest.approx({"busiest_link_s": 80 / 88, "bound_s": 80 / 88})


@settings(max_examples=25)
@given(st.data())
def test_on_trees_it_matches_a_search_of_every_placement(data):
    pairs = [(data.draw(st.integers(0, site - 1)), site) for site in (1, 2, 3)]
    rates = [data.draw(st.sampled_from([1, 4, 16])) for _ in pairs]
    demand = [[0] * 3, *([data.draw(st.integers(0, 9)) for _ in range(3)] for _ in pairs)]
    cluster = network(pairs, cache=MB, rates=rates)
    _, solution = solve(cluster, demand, follow_load=True, replicas=2)
    graph = nx.Graph([(a, b, {"rate": rate}) for (a, b), rate in zip(pairs, rates, strict=True)])

    def from_the_nearest_holders(contents):
        seconds = {}
        for site, video in itertools.product((1, 2, 3), range(3)):
            holders = [0, *(s for s, held in enumerate(contents, 1) if held == video)]
            path = min((nx.shortest_path(graph, h, site) for h in holders), key=len)
            for hop in itertools.pairwise(path):
                seconds[hop] = (
                    seconds.get(hop, 0) + demand[site][video] * 8 / graph.edges[hop]["rate"]
                )
        return max(seconds.values(), default=0)

    unsplit = min(map(from_the_nearest_holders, itertools.permutations(range(3))))
    assert solution.status == "optimal"
    assert solution.objective <= unsplit + 1e-6
    # A leaf takes in all but the one video that it holds.
    for leaf in (site for site in (1, 2, 3) if graph.degree[site] == 1):
        missed = sum(demand[leaf]) - max(demand[leaf])
        assert solution.objective >= missed * 8 / rates[leaf - 1] - 1e-6
    _, quick = solve(cluster, demand, follow_load=True, replicas=2, exact=False)
    assert quick.details.get("bound_s", 0) - 1e-6 <= solution.objective <= quick.objective + 1e-6


def test_links_without_rates_are_refused():
    with pytest.raises(InputError, match="no link or backhaul has a `rate_mbps`"):
        solve(network(RING, rates=[None] * 4), [[0], [0], [0], [1]], follow_load=True)


@pytest.mark.parametrize("follow_load", [False, True])
def test_over_time_the_option_splits_traffic(follow_load):
    cluster = network(RING, rates=[8, 8, 80, 80])
    strategy = create_strategy("nearest", Network.of(cluster), {"follow_load": follow_load})
    links = carried(replay(strategy, unique(3, 2000, 1.5 * MB), replan_s=500))
    assert links.get(("r0", "r2"), 0) / links["r0", "r1"] == pytest.approx(
        int(follow_load), abs=0.3
    )
