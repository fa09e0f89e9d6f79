"""What the driver asks of a testbed. tests/testbed/test_radio.py checks the packets."""

import json
import time
from contextlib import closing
from unittest.mock import call, create_autospec

import pytest

from hubcache._documents import validate
from hubcache._errors import HubcacheError
from hubcache.emulation.radios import Radios
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed import testbed
from hubcache.emulation.testbed.sandbox import wait_until

CLUSTER = {
    "hub": "h",
    "sites": [
        {"name": "h", "position": {"x_m": 900, "y_m": 0}},
        {"name": "a", "position": {"x_m": 0, "y_m": 0}},
    ],
    "links": [{"from": "h", "to": "a", "delay_ms": 1, "rate_mbps": 10}],
}
FADE = {"link": ["h", "a"], "directed": True, "rate_mbps": [[0, 8], [0.1, 2]]}


@pytest.fixture
def bed(tmp_path):
    bed = create_autospec(testbed.Testbed, instance=True)
    bed.directory, bed.faded, bed.stopped_switches = tmp_path, {}, set()
    bed.address_of.return_value = "10.1.0.1"
    return bed


def driven(bed, starts_in_s=3600, **keys):
    bed.scenario = validate(Scenario, {"cluster": CLUSTER, **keys}, "test scenario")
    return closing(Radios(bed, time.monotonic() + starts_in_s))


def test_a_scenario_without_radios_leaves_the_testbed_alone(bed):
    with driven(bed, players={"count": 2}) as radios:
        assert radios.timeline() == {"links": [], "handovers": []}
    assert bed.mock_calls == []


@pytest.mark.parametrize("told", [False, True])
def test_only_changes_are_sent_and_the_scenario_says_who_is_told(bed, told):
    with driven(bed, radios={"links": [FADE], "tell_controller": told}) as radios:
        for at_s in (0.05, 0.1, 7):
            radios.apply(at_s)
    assert bed.set_link_rates.mock_calls == [call({("h", "a"): r}, told) for r in (8, 2)]
    assert radios.timeline()["links"] == [
        {"from": "h", "to": "a", "at_s": [0, 0.1], "rate_mbps": [8, 2]}
    ]


def test_the_map_shows_an_events_fade_over_the_series(bed):
    bed.faded["h", "a"] = 0.5
    with driven(bed, radios={"links": [FADE]}):
        (link,) = json.loads((bed.directory / "truth.json").read_text())["links"]
    assert link["rate_mbps"] == 0.5


def test_viewers_by_distance_take_turns_in_a_cell_with_a_capacity(bed):
    group = {
        "count": 1,
        "access_model": {"scale": 0.01, "delay_ms": 5},
        "mobility": {"model": "route", "points": [[300, 400]]},
    }
    with driven(bed, players=group, radios={"cell_capacity_mbps": 4}):
        assert bed.set_cell_capacity.mock_calls == [call("h", 4, False), call("a", 4, True)]
        # At the edge of the hierarchy paper's macro cell, 100 MHz carry 683 Mbit/s.
        link = bed.set_access.call_args.args[0]["u1"]
        assert (link.rate_mbps, link.delay_ms) == (6.8, 5)


def test_a_link_carries_its_logs_rate_and_the_headers_too(bed):
    with driven(bed, players={"count": 1, "access_trace": 1.448}):
        assert bed.set_access.call_args.args[0]["u1"].rate_mbps == pytest.approx(1.514)


def test_a_handover_waits_for_a_switch_that_is_restarting(bed):
    mobility = {"model": "route", "points": [[0, 0], [900, 0]], "speed_mps": 100}
    bed.stopped_switches.add("h")
    with driven(bed, players={"count": 1, "sites": ["a", "h"], "mobility": mobility}) as radios:
        radios.apply(8)
        bed.handover.assert_not_called()
        bed.stopped_switches.clear()
        radios.apply(9)
        radios.apply(10)
    bed.handover.assert_called_once_with("u1", "h")


def test_a_failure_in_the_thread_reaches_the_run(bed):
    bed.set_link_rates.side_effect = [None, HubcacheError("the agent has gone")]
    with (
        driven(bed, starts_in_s=0, radios={"links": [FADE]}) as radios,
        pytest.raises(HubcacheError, match="the agent has gone"),
    ):
        wait_until(radios.check, "the failure", 30)
