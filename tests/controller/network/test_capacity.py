"""Capacity is estimated from counters and probes, here those of a fluid model of a radio."""

import math
import random

import pytest

from hubcache.controller.network.links import Links
from hubcache.controller.network.probes import TRAIN_FRAME_BYTES
from hubcache.topologies import Cluster

WAY, BESIDE = ("hub", "a"), ("hub", "b")
STEP_S = 0.1


class Radio:
    """The links from a hub to three sites. An overloaded one has a queue of up to 100 ms."""

    def __init__(self, rate_mbps=4, true_mbps=None, shared=False):
        link = {"from": "hub", "delay_ms": 5, "rate_mbps": rate_mbps}
        radios = {"a": "sector", "b": "sector"} if shared else {}
        cluster = {
            "hub": "hub",
            "sites": [{"name": name} for name in ("hub", "a", "b", "c")],
            "links": [link | {"to": name, "radio": radios.get(name)} for name in "abc"],
        }
        self.now, self.shared, self.chance = 0.0, shared, random.Random(1)
        self.links = Links(0, Cluster.model_validate(cluster))
        self.state = self.links.states[WAY]
        self.true_mbps = dict.fromkeys(self.links.states, true_mbps or rate_mbps)
        self.offered_mbps = dict.fromkeys(self.links.states, 0)
        self.counters = dict.fromkeys(self.links.states, 0.0)
        self.queue_ms = lambda: self.chance.uniform(50, 100)
        self.extra_ms = lambda way: 0
        self.lag_ms, self.loss, self.train_frames, self.reweighings = 0, 0, 0, 0
        self.run(3)

    def run(self, seconds):
        """Give every capacity that WAY was believed to have."""
        believed = []
        for _ in range(round(seconds / STEP_S)):
            self.now += STEP_S
            for way in self.links.states:
                self.step(way)
            assert all(state.up for state in self.links.states.values())
            self.reweighings += self.links.changed
            self.links.changed = False
            believed.append(self.state.capacity_mbps)
        return believed

    def step(self, way):
        sharers = (WAY, BESIDE) if self.shared and way in (WAY, BESIDE) else (way,)
        airtime = sum(self.offered_mbps[w] / self.true_mbps[w] for w in sharers)
        self.counters[way] += self.offered_mbps[way] / max(airtime, 1) * STEP_S * 125_000
        delay_ms = 5 + self.extra_ms(way) + (self.queue_ms() if airtime >= 1 else 0)
        if self.chance.random() >= self.loss:
            self.links.probe_arrived(self.now, way, delay_ms, self.lag_ms)
        frame_ms = TRAIN_FRAME_BYTES * 8e-3 / self.true_mbps[way]
        for number in range(self.links.start_train(self.now, way)):
            self.train_frames += 1
            if number * frame_ms + delay_ms < 120 and self.chance.random() >= self.loss:
                self.links.train_arrived(way, self.now, delay_ms + number * frame_ms)
        if round(self.now / STEP_S) % 2:
            self.links.counted(self.now, way, round(self.counters[way]))


def faded(rate_mbps=4, **settings):
    radio = Radio(rate_mbps, **settings)
    radio.offered_mbps[WAY] = 0.7 * rate_mbps
    radio.run(3)
    radio.true_mbps[WAY] = rate_mbps / 5
    return radio


@pytest.mark.parametrize("rate_mbps", [0.5, 4, 100, 1000])
def test_a_busy_link_that_fades_is_measured_and_its_queue_is_not_taken_for_delay(rate_mbps):
    radio = faded(rate_mbps)
    assert radio.run(5)[-1] == pytest.approx(rate_mbps / 5, rel=0.1)
    radio.run(60)
    assert radio.state.rate_mbps == pytest.approx(rate_mbps / 5, rel=0.1)
    assert (radio.state.delay_ms, radio.reweighings) == (5, 1)
    assert radio.links.reported_rates_mbps() == {}, "a restart would take it for a report"


def test_a_fade_is_found_although_senders_keep_the_queue_short():
    radio = faded()
    radio.queue_ms = lambda: radio.chance.choice([0, 12])
    assert radio.run(5)[-1] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("offered_mbps", [0, 0.3, 3])
def test_a_fade_lasts_when_traffic_leaves_and_its_end_is_seen_under_any_load(offered_mbps):
    radio = faded()
    radio.run(5)
    radio.offered_mbps[WAY] = offered_mbps
    assert max(radio.run(60)) < 1
    radio.true_mbps[WAY] = 4
    radio.run(5)
    assert (radio.state.capacity_mbps, radio.state.rate_mbps) == (4, 4)


def test_a_fade_too_fast_for_trains_ends_when_nothing_confirms_it():
    radio = faded(10_000)
    radio.run(5)
    radio.offered_mbps[WAY], radio.true_mbps[WAY] = 0, 10_000
    assert radio.run(35)[-1] == 10_000


def test_a_gradual_fade_is_followed_down_and_up_with_few_changes_of_weight():
    radio = Radio()
    radio.offered_mbps[WAY] = 3.5
    for share in (0.7, 0.6, 0.5, 0.4, 0.2, 0.4, 0.5, 0.7, 1):
        radio.true_mbps[WAY] = 4 * share
        assert radio.run(4)[-1] == pytest.approx(4 * share, rel=0.15)
    assert radio.reweighings <= 6


def test_a_capacity_that_wavers_moves_the_weight_once():
    radio = faded()
    for step in range(30):
        radio.true_mbps[WAY] = (0.8, 0.95)[step % 2]
        radio.run(3)
    assert radio.reweighings == 1


def test_a_report_wins_until_it_is_withdrawn():
    radio = faded()
    radio.run(5)
    radio.links.report_rate(WAY, 2)
    assert set(radio.run(10)) == {2}
    radio.links.report_rate(WAY, None)
    assert radio.run(5)[-1] == pytest.approx(0.8, rel=0.1)


def test_a_link_with_no_rate_has_one_once_it_has_been_full():
    radio = Radio(None, true_mbps=3)
    radio.offered_mbps[WAY] = 2
    assert set(radio.run(10)) == {None}
    radio.offered_mbps[WAY] = 5
    radio.run(5)
    radio.offered_mbps[WAY] = 0
    assert radio.run(60)[-1] == pytest.approx(3, rel=0.1)


def test_links_that_fade_with_their_shared_radio_are_both_measured():
    radio = Radio(shared=True)
    radio.offered_mbps |= {WAY: 1.5, BESIDE: 1.5}
    radio.true_mbps |= {WAY: 1, BESIDE: 1}
    radio.run(8)
    found = [radio.links.states[way].capacity_mbps for way in (WAY, BESIDE)]
    assert found == pytest.approx([1, 1], rel=0.25)


LOOKALIKES = {
    "a full link": lambda r: r.offered_mbps.update({WAY: 2 * r.true_mbps[WAY]}),
    "a busy controller": lambda r: setattr(r, "extra_ms", lambda _: r.chance.uniform(20, 60)),
    "a busy switch": lambda r: vars(r).update(extra_ms=lambda way: 40 * (way == WAY), lag_ms=40),
    "jitter": lambda r: setattr(r, "extra_ms", lambda way: r.chance.uniform(0, 20) * (way == WAY)),
    "random loss": lambda r: setattr(r, "loss", 0.2),
    "a longer path": lambda r: setattr(r, "extra_ms", lambda way: 40 * (way == WAY)),
    "a busy shared radio": lambda r: r.offered_mbps.update({BESIDE: 2 * r.true_mbps[BESIDE]}),
}


@pytest.mark.parametrize("rate_mbps", [4, 100])
@pytest.mark.parametrize("cause", LOOKALIKES)
def test_what_only_looks_like_a_fade_is_not_taken_for_one(cause, rate_mbps):
    radio = Radio(rate_mbps, shared="shared" in cause)
    radio.offered_mbps[WAY] = rate_mbps / 2
    LOOKALIKES[cause](radio)
    assert set(radio.run(60)) == {rate_mbps}
    assert radio.train_frames * TRAIN_FRAME_BYTES * 8e-6 / 60 < 0.03 * rate_mbps


def test_a_longer_path_under_load_is_learnt_as_delay():
    radio = Radio(100)
    radio.offered_mbps[WAY] = 30
    LOOKALIKES["a longer path"](radio)
    radio.run(15)
    assert radio.state.delay_ms == 45


def test_bursts_are_not_taken_for_a_fade():
    radio = Radio()
    for _ in range(100):
        radio.offered_mbps[WAY] = radio.chance.choice([0, 1, 8])
        assert set(radio.run(math.ceil(radio.chance.expovariate(1 / 6)) * STEP_S)) == {4}
