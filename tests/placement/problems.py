"""Small problems, and their optima by trying every placement."""

import itertools
import math
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from hubcache.placement import Network, Problem, create_strategy
from hubcache.topologies import Cluster


def cluster(caches, links, backhaul=None, **more):
    """`caches` has one entry a site, the hub first. A link is (from, to, delay[, directed])."""
    return Cluster.model_validate(
        {
            "hub": "r0",
            "backhaul": None if backhaul is None else {"delay_ms": backhaul},
            "sites": [{"name": f"r{r}", "cache": cache} for r, cache in enumerate(caches)],
            "links": [
                {"from": f"r{a}", "to": f"r{b}", "delay_ms": delay, "directed": bool(one_way)}
                for a, b, delay, *one_way in links
            ],
            **more,
        }
    )


def problem(network, sizes, demand, **more):
    names = [f"v{v}" for v in range(len(sizes))]
    return Problem(network, names, np.array(sizes, float), np.array(demand, float), **more)


def chain(caches, sizes, demand, backhaul=None, **more):
    """Sites in a line, 10 ms apart."""
    links = [(r - 1, r, 10) for r in range(1, len(caches))]
    return problem(Network.of(cluster(caches, links, backhaul)), sizes, demand, **more)


def solve(name, task, **options):
    return create_strategy(name, task.network, options).place(task)


def fits(task, placement):
    return (placement @ task.size <= task.network.capacity * (1 + 1e-12)).all()


def random_tree(seed, sites, videos, *, sized, backhaul=30, hub=True, share=0.8, **more):
    """Zipf demand on a tree whose limited caches together hold `share` of the catalogue."""
    random = np.random.default_rng(seed)
    sizes = random.integers(100_000, 5_000_000, videos) if sized else np.ones(videos)
    cache = math.ceil(sizes.sum() * share / sites)
    links = [(random.integers(r), r, int(random.integers(1, 11))) for r in range(1, sites)]
    caches = [None if hub else cache] + [cache] * (sites - 1)
    popularity = 1 / np.arange(1, videos + 1) ** 0.8
    demand = random.poisson(popularity / popularity.sum() * 8 * videos / sites, (sites, videos))
    return problem(Network.of(cluster(caches, links, backhaul)), sizes, demand, **more)


@st.composite
def small_problems(draw):
    """With ties, one-way links, sites with no cache, unwanted videos and sometimes a backhaul."""
    sites, videos = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    delay = st.sampled_from([0, 1, 2, 3, 7, 0.1, 0.2, 0.3])
    links = [
        (draw(st.integers(0, r - 1)), r, draw(delay), *draw(st.sampled_from([(), (), (True,)])))
        for r in range(1, sites)
    ]
    caches = [draw(st.sampled_from([None, 0, 2, 4]))] + [
        draw(st.integers(0, 5)) for _ in range(1, sites)
    ]
    network = Network.of(cluster(caches, links, draw(st.sampled_from([None, None, 0, 2, 20]))))
    size = st.just(draw(st.integers(1, 2))) if draw(st.booleans()) else st.integers(1, 3)

    def grid(cell):
        return [[draw(cell) for _ in range(videos)] for _ in range(sites)]

    task = problem(
        network, [draw(size) for _ in range(videos)], grid(st.sampled_from([0, 0, 1, 2, 5, 0.5]))
    )
    return replace(task, current=np.array(grid(st.booleans()))) if draw(st.booleans()) else task


def video_cost(name, task, video, holders, replicas):
    """One video's share of the objective, straight from the models' definitions."""
    network, optional = task.network, np.isfinite(task.network.backhaul_ms).any()
    most = replicas or math.inf
    fewest = 0 if optional else replicas if name == "crcbp" else 1
    if not fewest <= len(holders) <= most:
        return math.inf
    total = 0.0
    for site in np.flatnonzero(task.demand[:, video]):
        miss = network.miss_ms[site]
        paths = [network.distance_ms[holder, site] for holder in holders]
        if name == "crcbp":
            paid = [path if path < math.inf else miss for path in paths]
            delay = sum(paid + [miss] * (replicas - len(holders)))
        else:
            delay = min([*paths, miss])
        total += task.demand[site, video] * delay
    return total


def cost_of(name, task, placement, replicas):
    return sum(
        video_cost(name, task, video, np.flatnonzero(held), replicas)
        for video, held in enumerate(placement.T)
    )


def brute_force(name, task, replicas):
    """The optimum, infinite if there is none, and every placement that reaches it."""
    columns = np.array(list(itertools.product([False, True], repeat=len(task.demand))))
    videos = range(len(task.size))
    cost = np.array(
        [[video_cost(name, task, v, np.flatnonzero(c), replicas) for c in columns] for v in videos]
    )
    choices = np.array(list(itertools.product(range(len(columns)), repeat=len(videos))))
    placements = columns[choices].transpose(0, 2, 1)
    totals = cost[videos, choices].sum(axis=1)
    totals[(placements @ task.size > task.network.capacity).any(axis=1)] = math.inf
    return totals.min(), placements[totals <= totals.min() + 1e-9]
