"""Rate, delay, jitter, loss and shared airtime are within 10% of their settings.

A busy machine spoils a measurement, so each is repeated until it has come out right once. A link
that is wrong never does.
"""

import re
import time

import pytest

from benchmarks import links
from benchmarks.links import FAST, HUB, NEAR, ONE, SLOW, Stream
from hubcache import InputError
from hubcache.emulation.agent.spec import SWITCHES
from hubcache.emulation.testbed.links import AccessLink
from tests.testbed.helpers import Bed


@pytest.fixture(scope="module")
def bed():
    with links.running() as bed:
        yield bed


def delivered(bed, receiver):
    return len(links.carry(bed, [Stream(HUB, receiver, 200, 64)], 0.1)[0])


@pytest.mark.parametrize("measure", links.MEASUREMENTS)
def test_what_is_measured_is_what_was_set(bed, measure):
    right, deadline = set(), time.monotonic() + 150
    while True:
        figures = list(measure(bed))
        right |= {name for name, wanted, found in figures if abs(found - wanted) <= wanted / 10}
        if not (wrong := [figure for figure in figures if figure[0] not in right]):
            break
        assert time.monotonic() < deadline, wrong


@pytest.mark.parametrize(("site", "user"), [("near", NEAR), ("fast", FAST)])
def test_a_change_of_rate_keeps_what_is_queued_and_its_order(bed, site, user):
    def change(step):
        bed.set_link_rates({("hub", site): (0.4, 0.6)[step % 2]}, report=False)

    def burst_arrives():
        [arrivals] = links.carry(bed, [Stream(HUB, user, 1e6, 1000)], 20e-6, linger_s=0.5)
        return [arrival.number for arrival in arrivals] == list(range(20))

    change(0)
    with links.repeating(change, 0.05):
        bed.wait_until(burst_arrives)
    bed.set_link_rates({("hub", site): 8}, report=False)


@pytest.mark.parametrize(("site", "user", "rate_mbps"), [("near", NEAR, 8), ("slow", SLOW, 2)])
def test_a_silence_overrides_the_weather_and_a_rate_of_0_is_an_outage(bed, site, user, rate_mbps):
    way = ("hub", site)
    bed.silence_link(*way)
    bed.set_link_rates({way: 1.25}, report=False)
    assert not delivered(bed, user)
    bed.restore_link(*way)
    bed.wait_until(lambda: delivered(bed, user))
    bed.set_link_rates({way: 0}, report=False)
    assert not delivered(bed, user)
    bed.set_link_rates({way: rate_mbps}, report=False)
    bed.wait_until(lambda: delivered(bed, user))


def test_each_direction_of_a_link_counts_its_own_bytes(bed):
    before = bed.counters()
    [arrivals] = links.carry(bed, [Stream(HUB, NEAR, 500)], 0.3)
    counted = bed.counters().since(before)
    by_way = {(link["from"], link["to"]): link["bytes"] for link in counted.links}
    assert len(by_way) == 12
    assert sum(by_way.values()) == counted.radio_bytes
    one_way = by_way["hub", "near"] - by_way["near", "hub"]
    assert one_way == pytest.approx(len(arrivals) * 1514, rel=0.1)


def test_a_congestion_control_that_the_kernel_lacks_is_named():
    cluster = {"hub": "hub", "sites": [{"name": "hub"}], "backhaul": {"delay_ms": 1}}
    message = r"congestion_control: this kernel has no 'cubik'; it has .*reno"
    with pytest.raises(InputError, match=message), Bed.of(cluster, congestion_control="cubik"):
        pass


def test_only_shaped_viewers_have_devices_for_it(bed):
    ports = re.findall(
        r"^\d+: (\w+-p\d+)", bed.run(SWITCHES, "ip", "link", "show", "type", "tun"), re.M
    )
    assert len(ports) == len(links.VIEWERS)
    with pytest.raises(InputError, match="u2 is not a viewer with a shaped link"):
        bed.set_access({ONE: AccessLink(1, 1), NEAR: AccessLink(1, 1)})


def test_wirefilter_is_needed_only_without_netem(bed):
    programs = bed.run(SWITCHES, "ps", "-eo", "comm").split()
    assert ("wirefilter" in programs) == (bed.platform["delay"] != "netem")
