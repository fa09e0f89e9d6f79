"""The replay's accounts, on cases small enough to work out by hand."""

import itertools
from collections import OrderedDict
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import HubcacheError
from hubcache.evaluation.replay.belady import belady
from hubcache.evaluation.replay.engine import replay
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.workload import Workload, user_sites
from hubcache.placement import Network, Solution, Strategy, strategy_names
from hubcache.topologies import Cluster
from hubcache.topologies._generate import Recipe, generate
from tests.evaluation.replays import asks, cases, hits, line, run
from tests.placement.problems import cluster


class Scripted(Strategy):
    """Makes the given changes after the requests of the given numbers."""

    keeps_passing = False

    def __init__(self, on, script=()):
        super().__init__(Network.of(on), None)
        self.script = dict(script)

    def observe(self, caches, now, site, unit, size):
        for action, *arguments in self.script.get(now, ()):
            getattr(caches, action)(*arguments)


class ScriptedWithSpare(Scripted):
    keeps_passing = True


def test_with_no_cache_every_byte_crosses_the_backhaul_and_each_hop():
    figures = run("none", line(9, 9, 9), asks("0a 1a 2a 2a", size=10))
    assert hits(figures) == (0, 0, 0, 4)
    assert (figures.requested_bytes, figures.backhaul_bytes, figures.radio_bytes) == (40, 40, 50)
    assert figures.mean_delay_ms == (30 + 35 + 40 + 40) / 4
    assert (figures.p50_delay_ms, figures.p95_delay_ms) == (35, 40)


def test_hops_follow_the_quickest_path_rather_than_the_shortest():
    triangle = cluster([0, 0, 0], [(0, 1, 1), (1, 2, 1), (0, 2, 9)], 30)
    assert run("none", triangle, asks("2a")).radio_bytes == 2


def test_lru_asks_only_the_hub_and_lru_nearest_a_neighbour():
    requests = asks("3a 2a 2a")
    assert hits(run("lru", line(1, 1, 1, 1), requests)) == (1, 0, 1, 1)
    nearest = run("lru-nearest", line(1, 1, 1, 1), requests)
    assert hits(nearest) == (1, 1, 0, 1)
    assert nearest.mean_delay_ms == (45 + 5 + 0) / 3
    assert (nearest.replicas_kept, nearest.replicas_dropped) == (3, 0)


def plain_lru(network, requests, nearest):
    """The two LRU policies, written straight from their definition."""
    caches = [OrderedDict() for _ in network.capacity]
    delay = backhaul = 0

    def keep(site, video, size):
        if size <= network.capacity[site]:
            caches[site][video] = size
            while sum(caches[site].values()) > network.capacity[site]:
                caches[site].popitem(last=False)

    for _, site, video, size in requests:
        distance = network.distance_ms[:, site]
        asked = np.argsort(distance, kind="stable") if nearest else [site, 0]
        holders = [r for r in asked if video in caches[r] and distance[r] < distance[0] + 30]
        if holders:
            caches[holders[0]].move_to_end(video)
            delay += distance[holders[0]]
        else:
            delay, backhaul = delay + distance[0] + 30, backhaul + size
            keep(0, video, size)
        keep(site, video, size)
    return delay / len(requests), backhaul


@given(cases(), st.booleans())
def test_the_lru_policies_match_their_definition(case, nearest):
    on, requests = case
    figures = run("lru-nearest" if nearest else "lru", on, requests)
    expected = plain_lru(Network.of(on), requests, nearest)
    assert (figures.mean_delay_ms, figures.backhaul_bytes) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "capacity"),
    [
        ("web07.csv", 200),
        ("web07.csv", 4000),
        ("adaptsize.trace", 10**7),
        ("adaptsize.trace", 10**9),
    ],
)
def test_one_lru_cache_misses_as_libcachesim_does(shared_data, name, capacity):
    libcachesim = pytest.importorskip("libcachesim")
    lone = line(capacity)
    requests = list(Trace.for_cluster(shared_data / "traces" / name, lone))
    theirs = libcachesim.LRU(capacity)
    request, misses = libcachesim.Request(), 0
    for _, _, video, size in requests:
        request.obj_id, request.obj_size = int(video), int(size)
        misses += not theirs.get(request)
    assert 0 < misses < len(requests)
    assert run("lru", lone, requests).origin_fetches == misses


def test_a_strategy_knows_nothing_of_a_request_before_its_turn():
    events = []

    class Watcher(Scripted):
        def observe(self, caches, now, site, unit, size):
            events.append(f"observe {unit}")

        def place(self, problem):
            events.append(f"place {' '.join(problem.videos)}")

    replay(Watcher(line(1, 1)), asks("1a 1b"))
    assert events == ["observe a", "place a", "observe b", "place a b"]


def test_a_fill_is_paid_for_from_the_nearest_replica_or_the_origin():
    script = {0: [("fill", 1, "b", 10)], 1: [("fill", 3, "b", 10)]}
    figures = replay(Scripted(line(0, 10, 0, 10), script), asks("0a 0a 3b", size=10))
    assert (figures.fill_backhaul_bytes, figures.fill_radio_bytes) == (10, 30)
    assert (figures.backhaul_bytes, figures.radio_bytes) == (30, 30)
    assert (figures.local_hits, figures.replicas_filled) == (1, 2)


def test_a_replica_that_moves_is_filled_from_where_it_was():
    script = {0: [("keep", 1, "a", 1)], 1: [("drop", 1, "a"), ("fill", 2, "a", 1)]}
    figures = replay(Scripted(line(0, 1, 1), script), asks("1a 0b 2a"))
    assert (figures.fill_backhaul_bytes, figures.fill_radio_bytes, figures.local_hits) == (0, 1, 1)


def test_a_keep_on_the_radio_path_holds_nothing_until_the_bytes_reach_that_edge():
    figures = replay(Scripted(line(0, 1, 0), {0: [("keep", 1, "a", 1)]}), asks("2a 2a 1a 2a"))
    assert hits(figures) == (0, 1, 0, 3)


def test_spare_room_serves_its_own_site_and_at_the_hub_everyone():
    assert hits(replay(ScriptedWithSpare(line(0, 1, 1)), asks("1a 1a 2a"))) == (1, 0, 0, 2)
    assert hits(replay(ScriptedWithSpare(line(1, 0, 0)), asks("1a 2a"))) == (0, 0, 1, 1)
    assert hits(replay(ScriptedWithSpare(line(0, 2)), asks("1a 1b 1a 1c 1a 1b"))) == (2, 0, 0, 4)


def test_spare_copies_give_way_to_the_plan_and_save_its_fills():
    def local_hits_and_fills(unit):
        strategy = ScriptedWithSpare(line(0, 1), {1: [("fill", 1, unit, 1)]})
        figures = replay(strategy, asks("1a 0c 1a"))
        return figures.local_hits, figures.fill_backhaul_bytes

    assert local_hits_and_fills("a") == (1, 0)
    assert local_hits_and_fills("b") == (0, 1)


def test_the_strategy_chooses_the_source():
    class Farthest(Scripted):
        def source(self, site, holders):
            return max(holders)

    script = {0: [("fill", 2, "b", 1), ("fill", 3, "b", 1)]}
    assert replay(Farthest(line(0, 0, 1, 1), script), asks("0a 1b")).p50_delay_ms == 10


def test_misses_are_split_over_the_gateways_by_their_shares():
    class Split(Scripted):
        def gateways(self, site):
            return [(0, 0.25), (1, 0.75)]

    data = line(0, 0).model_dump(by_alias=True, mode="json")
    data["sites"][1]["backhaul"] = {"delay_ms": 50}
    figures = replay(Split(Cluster.model_validate(data)), asks("1a " * 8))
    assert (figures.radio_bytes, figures.mean_delay_ms) == (2, 0.25 * 35 + 0.75 * 50)


@pytest.mark.parametrize(("replan_s", "plans"), [(0, 100), (30, 4), (None, 59)])
def test_plans_follow_the_schedule(replan_s, plans):
    class Counting(Scripted):
        calls = 0

        def place(self, problem):
            self.calls += 1

    strategy = Counting(line(0, 1))
    replay(strategy, asks("1a " * 100), replan_s)
    assert strategy.calls == pytest.approx(plans, abs=0 if replan_s is not None else 6)


def test_a_strategy_cannot_score_by_overfilling():
    class Greedy(Scripted):
        def place(self, problem):
            return Solution(np.ones(problem.demand.shape, dtype=bool))

    with pytest.raises(HubcacheError, match="overfills the cache of r0"):
        replay(Greedy(line(0, 1)), asks("1a"))
    with pytest.raises(HubcacheError, match="overfills the cache of r1"):
        replay(Scripted(line(0, 1), {0: [("keep", 1, "a", 2)]}), asks("1a"))


def test_with_no_backhaul_the_origin_stands_at_the_hub():
    figures = run("adaptive", line(None, 0, backhaul=None), asks("1a 1a"))
    assert (hits(figures), figures.backhaul_bytes, figures.mean_delay_ms) == ((0, 0, 1, 1), 1, 5)


@pytest.mark.parametrize("name", strategy_names())
def test_every_strategy_replays_and_none_beats_the_bound(name):
    zoned = generate(Recipe(layout="zones", cache=3))
    requests = list(Workload(user_sites(zoned), 400, titles=300, days=0.01, size_spread=0.3))
    figures = run(name, zoned, requests, replan_s=200)
    bound = belady(requests, Network.of(zoned).capacity.sum())
    assert sum(hits(figures)) == figures.requests == 400
    assert figures.backhaul_bytes >= bound.backhaul_bytes * (1 - 1e-9)
    assert (figures.origin_fetches < 400) == (name != "none")


@settings(max_examples=60)
@given(st.text("abcd", min_size=1, max_size=12), st.integers(0, 3))
def test_belady_is_the_best_of_all_choices(videos, capacity):
    @cache
    def fewest(index, held):
        if index == len(videos):
            return 0
        have = held | {videos[index]}
        choices = itertools.combinations(have, min(capacity, len(have)))
        return (videos[index] not in held) + min(fewest(index + 1, frozenset(c)) for c in choices)

    requests = [(0, 0, video, 1) for video in videos]
    assert belady(requests, capacity).backhaul_bytes == fewest(0, frozenset())


@given(cases())
def test_belady_with_sizes_equals_belady_on_single_bytes(case):
    on, requests = case
    capacity = Network.of(on).capacity.sum()
    split = [(t, s, f"{v}/{n}", 1) for t, s, v, size in requests for n in range(int(size))]
    assert belady(requests, capacity).backhaul_bytes == belady(split, capacity).backhaul_bytes


def test_the_bound_holds_where_the_size_of_a_video_varies():
    requests = [(0, 0, "a", 2), (1, 0, "a", 1), (2, 0, "a", 9)]
    bound = belady(requests, 2)
    assert bound.requested_bytes == 12
    assert bound.backhaul_bytes == 1 < run("lru", line(2), requests).backhaul_bytes
