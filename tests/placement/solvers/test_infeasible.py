"""An infeasible problem says why."""

import numpy as np
import pytest

from hubcache import InfeasibleError
from hubcache.placement import Network, create_strategy
from tests.placement.problems import chain, cluster, problem, solve


def why(name, caches, sizes, **options):
    with pytest.raises(InfeasibleError) as caught:
        solve(name, chain(caches, sizes, np.ones((len(caches), len(sizes)))), **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("caches", "sizes", "replicas", "message"),
    [
        ([6] * 4, [1] * 10, 3, "3 replicas of 10 videos need 30 units and the cluster has 24"),
        ([None, 7, 7], [1] * 10, 3, "need 30 units and the cluster has 24 that they can use"),
        ([5, 5], [3, 3, 3], 1, "1 replica of 3 videos needs 9 units and the cluster has 6 that"),
        ([None, 5, 0], [1], 3, "need 3 sites with a cache and the cluster has 2"),
        ([None, 5], [1, 6], 2, "'v1' needs 2 replicas and only 1 site has room for its 6 units"),
        ([2e9, 2e9], [2e9, 1.5e9, 1e9], 1, "needs 4.5 GB and the cluster has 4.0 GB"),
        ([2e9], [1e9, 1e9 + 1], 1, "needs 2000000001 bytes and the cluster has 2000000000 bytes"),
        ([6, 6], [4, 4, 3], 1, "no way to divide them whole among the caches"),
    ],
)
def test_crcbp_says_why(caches, sizes, replicas, message):
    assert message in why("crcbp", caches, sizes, replicas=replicas)


def test_nearest_needs_room_for_only_one_replica():
    assert "needs 5 units and the cluster has 4" in why("nearest", [2, 2], [1] * 5, replicas=3)
    assert "no site has room for its 3 units" in why("nearest", [2, 2], [3])
    assert "no way to divide" in why("nearest", [6, 6], [4, 4, 3], exact=False)


def test_a_replica_behind_a_one_way_link_does_not_count():
    task = problem(Network.of(cluster([None, 5], [(0, 1, 1, True)])), [1], [[1], [0]])
    with pytest.raises(InfeasibleError, match="only 1 site has both room for it and a path"):
        solve("crcbp", task, replicas=2)


def test_the_strategy_works_again_after_an_infeasible_problem():
    task = chain([1, 1], [1, 1], [[3, 1], [0, 0]])
    strategy = create_strategy("crcbp", task.network)
    first = strategy.place(task)
    with pytest.raises(InfeasibleError):
        strategy.place(task.with_request("r1", "more", size=1))
    assert strategy.place(task).objective == first.objective == 10
