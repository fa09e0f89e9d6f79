"""A scheme alone, the two kinds of hit, and strategies that fail."""

import traceback

import pytest
from pydantic import BaseModel

from hubcache import HubcacheError, InputError
from hubcache.evaluation.replay.engine import replay
from hubcache.evaluation.traces.workload import Workload
from hubcache.placement import Network, Options, Problem, Strategy, create_strategy
from hubcache.placement._registry import name_of_class
from hubcache.topologies import Cluster
from tests.evaluation.replays import TREE, asks, hits, line, run
from tests.placement.problems import cluster


def kinds(figures):
    return figures.planned_hits, figures.opportunistic_hits


def test_crcbp_owes_most_of_its_local_hits_to_the_spare_room():
    roomy = cluster([None, *[300] * 7], TREE, 30)
    requests = list(Workload(tuple(range(1, 8)), 2500, titles=300, days=0.1))
    usual, alone = (run("crcbp", roomy, requests, 600, keep_passing=k) for k in (None, False))
    assert usual.local_hits > 2 * alone.local_hits
    assert usual.opportunistic_hits > usual.planned_hits > 0
    assert sum(kinds(usual)) == sum(hits(usual)[:3])
    assert kinds(alone) == (sum(hits(alone)[:3]), 0)


class Scripted(Strategy):
    def observe(self, caches, now, site, unit, size):
        if now == 2:
            caches.fill(2, "a", size)


def test_a_hit_is_planned_only_on_a_placed_replica_and_a_fill_is_no_hit():
    # A miss, spare copies at the site and the hub, then the replica from its site and the next.
    requests, name = asks("1a 1a 0a 2a 3a"), name_of_class(Scripted)
    assert kinds(run(name, line(1, 1, 1, 1), requests)) == (2, 2)
    assert kinds(run(name, line(1, 1, 1, 1), requests, keep_passing=False)) == (2, 0)
    assert kinds(run("lru", line(1, 1, 1, 1), requests)) == (4, 0)


class DropsItsOptions(Strategy):
    def __init__(self, network, options):
        self.network = network


class ForeignOptions(Strategy):
    class options_type(BaseModel, extra="forbid"):
        depth: int = 1


class UnpacksItsOptions(Strategy):
    class options_type(Options):
        depth: int = 1

    def __init__(self, network, options):
        super().__init__(network, (lambda depth: depth)(**options.model_dump()))


class Frugal(Strategy):
    keeps_passing = False


@pytest.mark.parametrize("kind", [DropsItsOptions, ForeignOptions, UnpacksItsOptions, Frugal])
def test_every_strategy_takes_keep_passing(kind):
    name, on = name_of_class(kind), line(1, 1)
    found = [run(name, on, asks("1a 1a"), keep_passing=k).local_hits for k in (False, True, None)]
    assert found == [0, 1, kind.keeps_passing]
    with pytest.raises(InputError, match="keep_passing"):
        create_strategy(name, Network.of(on), {"keep_passing": "sometimes"})


@pytest.mark.parametrize("method", ["place", "observe", "source", "gateways"])
def test_a_method_that_raises_ends_the_replay_with_its_own_frame(method):
    def own_code(*_):
        raise ValueError("oops")

    def keep(self, caches, now, site, unit, size):
        caches.keep(site, unit, size)

    kind = type("Own", (Strategy,), {"observe": keep, method: own_code})
    with pytest.raises((ValueError, HubcacheError), match="oops") as raised:
        replay(kind(Network.of(line(1, 1, 1)), None), asks("1a 2a"))
    assert "in own_code" in "".join(traceback.format_exception(raised.value))


def test_a_replica_that_outgrows_its_cache_ends_the_replay():
    class Swelling(Strategy):
        def observe(self, caches, now, site, unit, size):
            caches.keep(site, unit, size + now)

    with pytest.raises(HubcacheError, match="overfills the cache of r1: 2 in room for 1"):
        replay(Swelling(Network.of(line(0, 1)), None), asks("1a 1a"))


def test_a_plan_prices_a_site_with_no_edge_as_the_replay_does():
    on = Cluster.model_validate(
        {
            "hub": "r0",
            "backhaul": {"delay_ms": 30},
            "sites": [
                {"name": "r0", "cache": 1},
                {"name": "r1", "has_edge": False},
                {"name": "r2", "cache": 0},
            ],
            "links": [
                {"from": "r0", "to": "r1", "delay_ms": 5},
                {"from": "r1", "to": "r2", "delay_ms": 2},
            ],
            "videos": [{"name": "a", "size": 1}],
            "requests": [{"site": "r1", "video": "a"}],
        }
    )
    problem = Problem.of(on)
    plan = create_strategy("nearest", problem.network).place(problem).placement
    replayed = run("lru", on, asks("1a 1a 1a"))
    assert problem.total_delay(plan) == replayed.p50_delay_ms == 5 + 2 + 2
