"""The scenario's radios on real packets."""

import math
import time
from contextlib import closing

import pytest

from hubcache.emulation.radios import Radios
from tests.testbed.helpers import Bed

CLUSTER = {
    "hub": "h",
    "backhaul": {"delay_ms": 1, "rate_mbps": 50},
    "sites": [
        {"name": "h"},
        {"name": "a", "position": {"x_m": 0, "y_m": 0}},
        {"name": "b", "position": {"x_m": 1000, "y_m": 0}},
    ],
    "links": [{"from": "h", "to": site, "delay_ms": 1, "rate_mbps": 10} for site in "ab"],
}
RAIN = {"link": ["h", "a"], "rain_mm_h": [[0, 0], [0.5, 95]], "frequency_ghz": 23, "length_km": 5}
DRIVE = {"model": "route", "points": [[0, 0], [1000, 0], [1000, 1e6]], "speed_mps": 1000}
SIZE = 125_000


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """A testbed a second or more into its radios, which the controller is not told of."""
    folder = tmp_path_factory.mktemp("radio")
    (folder / "megabit").write_bytes(bytes(SIZE))
    (folder / "log.csv").write_text("duration_ms,bandwidth_kbps,latency_ms\n1000,1000,200\n")
    players = [
        {"count": 1, "sites": ["a"]},
        {"count": 1, "sites": ["h"], "access_trace": str(folder / "log.csv")},
        {"count": 1, "mobility": DRIVE, "access_trace": 20},
    ]
    radios = {"links": [RAIN, {"backhaul": "h", "rate_mbps": 40}]}
    with Bed.of(CLUSTER, "none", players=players, radios=radios) as bed:
        bed.serve("files", folder)
        with closing(Radios(bed, time.monotonic())) as driver:
            bed.wait_until(lambda: driver.check() or driver.timeline()["handovers"])
            yield bed, driver


def test_rain_slows_a_link_behind_the_controllers_back(played):
    bed, driver = played
    rates = {(k["from"], k["to"]): k["rate_mbps"] for k in driver.timeline()["links"]}
    assert rates == {("h", "a"): [10, 2], ("a", "h"): [10, 2], ("origin", "h"): [40]}
    assert bed.fetch("u1", "/files/megabit").seconds > 0.9 / 2
    assert bed.link_status("h", "a")["rate_mbps"] == 10
    assert {"from": "h", "to": "a", "rate_mbps": 2} in bed.api("/map/truth.json")["links"]


def test_a_log_gives_a_viewer_its_rate_and_round_trip(played):
    bed, _ = played
    # One round trip to connect, and one for the request.
    assert bed.fetch("u2", "/files/megabit").seconds > 0.9 * (1 + 2 * 0.2)


def test_a_moving_viewer_is_handed_over_and_keeps_fetching(played):
    bed, driver = played
    assert driver.timeline()["handovers"] == [{"user": "u3", "at_s": 0.6, "site": "b"}]
    assert bed.fetch("u3", "/files/megabit").body == bytes(SIZE)
    users = {user["address"]: user["site"] for user in bed.status()["users"]}
    assert users[bed.address_of("u3")] == "b"

    def shown():
        (viewer,) = bed.api("/map/truth.json")["viewers"]
        return viewer["site"] == "b" and math.dist(viewer["position"], (0, 0)) > 1000

    bed.wait_until(shown, "the map to show the viewer")
