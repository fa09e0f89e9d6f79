"""A replica's life, through faults and a strategy that misbehaves."""

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from hubcache import _messages as msg
from hubcache.controller.content.lifecycle import TRANSITIONS, Event, State
from hubcache.controller.switches.reconciler import is_unit_rule
from hubcache.evaluation.replay.engine import replay
from hubcache.placement import _registry, create_strategy
from hubcache.placement._strategies.crcbp import Crcbp
from tests.controller.fakes import Lab, diamond, unit

A, B = unit("a"), unit("b")
SITES = [f"r{n}" for n in range(5)]
UNITS = [
    unit(name, size=size) for name, size in zip("abcde", [100_000] * 3 + [200_000] * 2, strict=True)
]


def test_every_state_is_reached_and_an_edge_going_down_ends_each():
    assert {after for row in TRANSITIONS.values() for after in row.values()} == set(State) - {
        State.WANTED
    }
    for state in set(State) - {State.RELEASED}:
        assert TRANSITIONS[state][Event.EDGE_DOWN] is State.RELEASED


def test_room_kept_for_prefetch_is_not_taken_for_a_dead_edge():
    sites = [
        {"name": "r0", "tier": "macro", "cache": "50 GB"},
        {"name": "r1", "tier": "small", "cache": "50 GB", "backhaul": {"delay_ms": 20}},
    ]
    links = [{"from": "r0", "to": "r1", "delay_ms": 2}]
    lab = Lab(diamond(sites=sites, links=links, controller={"strategy": "hierarchy"}))
    films = [unit(f"film{n}", size=20 * 10**9) for n in range(4)]
    for rank, film in enumerate(films):
        lab.want("r1", film, users=4 - rank, first_user=10 * rank + 1)
    assert [lab.holders(film) for film in films] == [["r1"], ["r1"], ["r0"], ["r0"]]
    assert lab.status()["plan"]["details"]["macro_hit_rate"] == pytest.approx(0.3)

    lab.controller.edge_disconnected(lab.edges["r1"])
    lab.run(0.3)
    assert lab.controller.strategy.network.alive.tolist() == [True, False]


@pytest.fixture
def moving():
    """A unit that is whole at r1, and being filled at r4."""
    lab = Lab()
    lab.want("r1", A)
    lab.edges["r4"].fills_at_once = False
    lab.want("r4", A, users=3)
    assert A.key in lab.edges["r4"].pinned
    return lab


@pytest.mark.parametrize("restarted", ["edge", "controller"])
def test_a_fill_resumes_after_a_restart_and_the_whole_copy_outlasts_it(moving, restarted):
    lab, edge = moving, moving.edges["r4"]
    edge.orders.clear()
    if restarted == "edge":
        edge.connect()
    else:
        lab.start_controller()
        lab.connect_all()
    lab.want("r4", A, users=3)
    lab.run(70)
    assert edge.sent(msg.Pin) == [msg.Pin(A, fill=True)]
    assert lab.holders(A) == ["r1"]
    assert not lab.status()["settled"]
    edge.finish(A.key)
    lab.run(0.3)
    assert (lab.holders(A), lab.status()["settled"]) == (["r4"], True)


def test_a_move_that_cannot_be_filled_leaves_the_unit_where_it_was(moving):
    for wait_s in (1, 2, 4, 1):
        moving.edges["r4"].report(msg.FillFailed(A.key, "no room"))
        moving.run(wait_s + 0.2)
    assert moving.edges["r1"].sent(msg.Release) == []
    assert (moving.edges["r4"].pinned, moving.status()["settled"]) == ({}, True)


def test_a_draining_copy_is_kept_if_the_plan_wants_its_unit_elsewhere_meanwhile():
    lab = Lab()
    lab.want("r1", A)
    content = lab.controller.content
    lab.switches["r3"].paused = True
    content.planning.submit(content.planner.forget, A.key)
    lab.run(0.2)
    assert content.replicas.get(1, A.key).state is State.DRAINING
    lab.edges["r4"].fills_at_once = False
    lab.want("r4", A)
    lab.switches["r3"].paused = False
    lab.run(0.2)
    assert (lab.holders(A), lab.dial("r4", A).path[-1]) == (["r1"], "r1")
    lab.edges["r4"].finish(A.key)
    lab.run(0.3)
    assert (lab.holders(A), lab.status()["settled"]) == (["r4"], True)


@pytest.mark.parametrize("method", ["source", "gateways"])
def test_a_strategy_that_raises_once_loses_nothing_and_is_listed(monkeypatch, method):
    lab = Lab()
    original = getattr(lab.controller.strategy, method)
    failures = [KeyError("oops")]

    def flaky(*arguments):
        if failures:
            raise failures.pop()
        return original(*arguments)

    monkeypatch.setattr(lab.controller.strategy, method, flaky)
    lab.want("r3", A)
    lab.run(2)
    assert [lab.dial(site, A).path[-1] for site in ("r0", "r4")] == ["r3", "r3"]
    assert f"{method}() failed: KeyError: 'oops'" in lab.status()["problems"][0]
    lab.run(60)
    assert lab.status()["problems"] == []


class Fickle(Crcbp):
    """Sends fetches to replicas only while it has planned for one unit."""

    steering = True

    def place(self, problem):
        self.steering = len(problem.videos) == 1
        return super().place(problem)

    def source(self, site, holders):
        return super().source(site, holders) if self.steering else None


def test_the_rules_follow_a_source_that_changes_with_the_plan_as_replay_does(monkeypatch):
    monkeypatch.setattr(_registry, "strategy_type", lambda name: Fickle)
    lab = Lab()
    lab.want("r3", A, users=9)
    assert lab.dial("r4", A).path[-1] == "r3"
    lab.want("r1", B)
    assert lab.dial("r4", A).path[-1] == "r0"

    def peer_hits(*others):
        asked = [*[(3, "a")] * 9, *others, (4, "a")]
        strategy = create_strategy("fickle", lab.controller.strategy.network)
        return replay(strategy, [(0.0, site, name, 100_000) for site, name in asked]).peer_hits

    assert (peer_hits(), peer_hits((1, "b"))) == (1, 0)


class Cluster(RuleBasedStateMachine):
    """Fills end only when a rule says so, and a plan may be under way while anything happens."""

    @initialize(
        strategy=st.sampled_from(["crcbp", "nearest", "adaptive", "lru-nearest"]),
        hub_cache=st.sampled_from([0, 200_000]),
        busy=st.sampled_from([(), (), (("r0", "r1"), ("r1", "r3"), ("r3", "r4"))]),
    )
    def start(self, strategy, hub_cache, busy):
        sites = [{"name": name, "cache": hub_cache if name == "r0" else 250_000} for name in SITES]
        self.lab = Lab(diamond(sites=sites, controller={"strategy": strategy}))
        self.down, self.step, self.users = set(), None, 0
        self.load = dict.fromkeys(busy, 19)
        self.lab.carry(6 * bool(busy), self.load)
        for edge in self.lab.edges.values():
            edge.fills_at_once = False
            edge.on_release = self.check_release

    @property
    def content(self):
        return self.lab.controller.content

    def live_edges(self):
        return [edge for site, edge in self.lab.edges.items() if site not in self.down]

    def check_release(self, edge, key):
        others = [other for other in self.live_edges() if other is not edge]
        if key in edge.whole and not any(key in other.whole for other in others):
            partial = [r.site for r in self.content.replicas.of(key) if r.state is not State.WANTED]
            assert not set(partial) & self.partial_before.get(key, set())

    @rule(site=st.sampled_from(SITES), wanted=st.sampled_from(UNITS), users=st.integers(1, 4))
    def demand(self, site, wanted, users):
        for _ in range(users):
            self.users += 1
            self.lab.edges[site].report(msg.Demand(f"user {self.users}", wanted))
        self.settle()

    @rule(choice=st.integers(0, 20), outcome=st.sampled_from(["whole", "whole", "failed"]))
    def end_a_fill(self, choice, outcome):
        if fills := [(edge, key) for edge in self.live_edges() for key in sorted(edge.filling)]:
            edge, key = fills[choice % len(fills)]
            edge.finish(key) if outcome == "whole" else edge.fail(key)
            self.settle()

    @rule(choice=st.integers(0, 20))
    def lose_a_replica(self, choice):
        if held := [(edge, key) for edge in self.live_edges() for key in sorted(edge.whole)]:
            edge, key = held[choice % len(held)]
            edge.whole.remove(key)
            edge.report(msg.Lost(key))
            self.settle()

    @rule(site=st.sampled_from(SITES), comes_back=st.booleans())
    def stop_an_edge(self, site, comes_back):
        edge = self.lab.edges[site]
        self.lab.controller.edge_disconnected(edge)
        edge.filling.clear()
        self.down.add(site)
        if comes_back:
            self.down.remove(site)
            edge.connect()
        self.settle()

    @rule()
    def restart_the_controller(self):
        self.step = None
        self.down.clear()
        self.lab.start_controller()
        self.lab.connect_all()
        self.settle()

    @rule(site=st.sampled_from(SITES), wanted=st.sampled_from(UNITS))
    def start_or_end_a_slow_plan(self, site, wanted):
        if self.step:
            self.end_plan()
        else:
            self.lab.edges[site].report(msg.Demand("a slow user", wanted))
            step = self.lab.controller.next_step(self.lab.now + 1)
            self.step = step and step()
        self.settle()

    @rule(seconds=st.sampled_from([0.2, 1, 5]))
    def wait(self, seconds):
        for _ in range(round(seconds / 0.2)):
            self.settle(0.2)

    @rule()
    def let_everything_finish(self):
        self.end_plan()
        for site in sorted(self.down):
            self.lab.edges[site].connect()
        self.down.clear()
        load, self.load = self.load, {}
        for _ in range(100):
            for edge in self.lab.edges.values():
                for key in sorted(edge.filling):
                    edge.finish(key)
            self.settle(0.2)
            if self.lab.status()["settled"]:
                self.load = load
                return
        raise AssertionError(f"it never settles: {list(self.content.replicas)}")

    def end_plan(self):
        if self.step:
            self.lab.controller.planned(self.lab.now, self.step)
            self.step = None

    def settle(self, seconds=0.1):
        self.partial_before = {}
        for replica in self.content.replicas:
            if replica.state in (State.FILLING, State.RETRYING):
                self.partial_before.setdefault(replica.unit.key, set()).add(replica.site)
        self.lab.carry(seconds, self.load)

    @invariant()
    def settled_means_that_caches_and_rules_match_the_plan(self):
        lab = self.lab
        status = lab.status()
        if not status["settled"]:
            return
        plan = self.content.planner.caches
        for number, edge in enumerate(lab.edges.values()):
            assert edge.pinned.keys() == plan.contents(number).keys()
            assert not edge.filling
            if self.content.planner.plans:
                assert edge.whole == edge.pinned.keys()
        edge_at = {wiring.edge.mac: lab.edges[site] for site, wiring in lab.wiring.items()}
        key_at = {lab.controller.steering.address_of(wanted.key): wanted.key for wanted in UNITS}
        for switch in lab.switches.values():
            for entry in filter(is_unit_rule, switch.entries.values()):
                edge, key = edge_at[entry.actions[0].value], key_at[dict(entry.match)["ipv4_dst"]]
                assert key in edge.whole


TestRandomHistories = Cluster.TestCase
# Shrinking a failure would outlast the time limit of a test.
TestRandomHistories.settings = settings(
    max_examples=60, stateful_step_count=40, phases=[Phase.generate]
)
