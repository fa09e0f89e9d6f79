"""The scheduler of shared radios and viewers' links, on a clock of the test's own."""

import math
import statistics
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.emulation.agent.air import Air
from hubcache.emulation.agent.spec import Shape

FRAME = bytes(1250)  # 10 ms at 1 Mbit/s


def air_with(**shapes):
    air = Air()
    for name, shape in shapes.items():
        air.reshape(name, shape, 0)
    return air


def drain(air):
    """Each arrival with its time, waking only when the daemon would."""
    found = []
    while (now_s := air.quiet_until_s()) < math.inf:
        found += [(now_s, *arrival) for arrival in air.arrived(now_s)]
    return found


def carried_mbps(air, offered_mbps, start_s=0, seconds=5):
    sends = sorted(
        (start_s + number / (rate * 100), name)
        for name, rate in offered_mbps.items()
        for number in range(round(rate * 100 * seconds))
    )
    frames = Counter()
    for now_s, name in sends:
        air.send(name, FRAME, now_s)
        frames.update(lane for lane, _ in air.arrived(now_s))
    return pytest.approx({name: frames[name] / seconds / 100 for name in offered_mbps}, rel=0.03)


def on_radio(rate_mbps, cell_mbps=None):
    return Shape(0, rate_mbps, airtime="radio", cell="cell", cell_mbps=cell_mbps)


def in_cell(rate_mbps, cell_mbps, cell="cell"):
    return Shape(0, rate_mbps, cell=cell, cell_mbps=cell_mbps)


@pytest.mark.parametrize(
    ("a", "b", "offered", "carried"),
    [
        (Shape(0, 8), Shape(0, 2), (9, 9), (8, 2)),
        (on_radio(8), on_radio(2), (9, 9), (4, 1)),
        (on_radio(8), on_radio(2), (9, 0.5), (6, 0.5)),
        (on_radio(8), on_radio(0), (9, 9), (8, 0)),
        (on_radio(8), on_radio(None), (9, 9), (8, 9)),
        (in_cell(6, 4), in_cell(3, 4), (9, 9), (2, 2)),
        (in_cell(6, 4), in_cell(1, 4), (9, 9), (3, 1)),
        (in_cell(6, 4), in_cell(6, 4, "another"), (9, 9), (4, 4)),
        (on_radio(20, 4), on_radio(1, 4), (9, 9), (4 - 16 / 19, 16 / 19)),
    ],
)
def test_lanes_share_fairly_and_waste_nothing(a, b, offered, carried):
    rates = carried_mbps(air_with(a=a, b=b), dict(zip("ab", offered, strict=True)))
    assert rates == dict(zip("ab", carried, strict=True))


def test_a_lane_that_was_idle_or_out_has_saved_up_no_airtime():
    air = air_with(a=on_radio(4), b=on_radio(4), c=on_radio(0))
    assert carried_mbps(air, {"a": 5, "c": 5}) == {"a": 4, "c": 0}
    air.reshape("c", on_radio(4), 5)
    assert carried_mbps(air, dict.fromkeys("abc", 5), 5) == dict.fromkeys("abc", 4 / 3)


def test_a_frame_on_the_air_waits_out_an_outage_and_goes_on_at_the_new_rate():
    air = air_with(a=Shape(30, 1))
    air.send("a", FRAME, 0)
    air.reshape("a", Shape(30, 0), 0.004)
    air.reshape("a", Shape(30, 2), 10)
    assert drain(air) == [(pytest.approx(10 + 0.003 + 0.03), "a", FRAME)]


def test_a_very_slow_lane_does_not_hold_up_the_others_for_a_whole_frame():
    air = air_with(slow=on_radio(0.001), fast=on_radio(10))
    air.send("slow", FRAME, 0)
    air.send("fast", FRAME, 0.001)
    assert [at_s for at_s, *_ in drain(air)] == pytest.approx([0.011, 10.001])


def test_a_queue_holds_a_tenth_of_a_second_in_frames_of_any_size():
    for size in (64, 1514):
        air = air_with(a=Shape(300, 4))
        for _ in range(2000):
            air.send("a", bytes(size), 0)
        assert drain(air)[-1][0] == pytest.approx(0.4, abs=0.003)


def test_loss_and_jitter_are_as_set():
    air, delays_ms = air_with(a=Shape(20, jitter_ms=8, loss_percent=10)), []
    for second in range(10_000):
        air.send("a", FRAME, second)
        delays_ms += [(at_s - second) * 1000 for at_s, *_ in drain(air)]
    assert len(delays_ms) == pytest.approx(9000, abs=100)
    found = (min(delays_ms), statistics.mean(delays_ms), max(delays_ms))
    assert found == pytest.approx((12, 20, 28), abs=0.2)


RATES = st.sampled_from([None, 0, 0.05, 1, 40])
SHAPES = st.builds(
    Shape,
    delay_ms=st.sampled_from([0, 5, 200]),
    rate_mbps=RATES,
    jitter_ms=st.sampled_from([0, 30]),
    airtime=st.sampled_from([None, "x", "y"]),
    cell=st.sampled_from(["x", "y"]),
    cell_mbps=RATES,
    least_queue_frames=st.just(1000),
)
STEPS = st.tuples(st.sampled_from("ab"), SHAPES | st.integers(1, 8), st.sampled_from([0, 0.003, 1]))


@settings(derandomize=True, deadline=None)
@given(st.lists(STEPS, max_size=30))
def test_no_change_of_rate_delay_or_cell_loses_or_reorders_a_frame(steps):
    air, now_s, sent = air_with(a=Shape(), b=Shape()), 1e6, {"a": [], "b": []}
    for name, step, pause_s in steps:
        now_s += pause_s
        if isinstance(step, Shape):
            air.reshape(name, step, now_s)
        else:
            for _ in range(step):
                sent[name].append(b"%500d" % len(sent[name]))
                air.send(name, sent[name][-1], now_s)
    for name in sent:
        air.reshape(name, on_radio(1, 1), now_s)
    arrivals = drain(air)
    assert {name: [frame for _, lane, frame in arrivals if lane == name] for name in sent} == sent
