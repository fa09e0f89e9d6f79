"""The emulated links do what the file says, by measurement.

Load can only add delay and take rate away, so the tight bounds are on the other side.
"""

import itertools
import json
import re
import sys

import pytest

from hubcache.emulation.agent.spec import ORIGIN
from tests.testbed.helpers import Bed

# The names are no use as names of bridges or interfaces.
HUB, WEST, EAST, FAR = SITES = ("the hub", "west side", "öst", "a site with a very long name")
CLUSTER = {
    "hub": HUB,
    "backhaul": {"delay_ms": 15, "rate_mbps": 10},
    "sites": [{"name": name} for name in SITES],
    "links": [
        {"from": HUB, "to": WEST, "delay_ms": 5, "rate_mbps": 4},
        {"from": HUB, "to": EAST, "delay_ms": 5, "rate_mbps": 4},
        {"from": WEST, "to": EAST, "delay_ms": 20, "rate_mbps": 2},
        {"from": HUB, "to": FAR, "delay_ms": 40, "rate_mbps": 6, "directed": True},
        {"from": FAR, "to": HUB, "delay_ms": 4, "rate_mbps": 2, "directed": True},
    ],
    "controller": {"link_timeout_s": 5},
}

RENO = {"congestion_control": "reno"}

# Hosts share one clock, so a one-way delay can be measured.
PORTS = itertools.count(5201)
SEND_TIMES = """
import socket, sys, time
out = socket.socket(type=socket.SOCK_DGRAM)
for _ in range(1000):
    out.sendto(repr(time.monotonic()).encode(), (sys.argv[1], 4000))
    time.sleep(0.02)
"""
RECEIVE_TIMES = """
import socket, time
inlet = socket.socket(type=socket.SOCK_DGRAM)
inlet.bind(("", 4000))
inlet.settimeout(10)
print(min(-float(inlet.recv(99)) + time.monotonic() for _ in range(12)) * 1000)
"""


@pytest.fixture(scope="module")
def bed():
    with Bed.of(CLUSTER, "none", players={"count": 4, "sites": SITES}, **RENO) as bed:
        for user in bed.blueprint.users:
            bed.wait_until(lambda user=user: answers(bed, user, bed.blueprint.origin_address))
        yield bed


def user_at(site):
    return f"u{SITES.index(site) + 1}"


def answers(bed, host, address):
    return bed.spawn(host, "ping", "-c1", "-W0.5", address).wait().returncode == 0


def delay_ms(bed, sender, receiver):
    source = bed.spawn(sender, sys.executable, "-c", SEND_TIMES, bed.address_of(receiver))
    try:
        return float(bed.run(receiver, sys.executable, "-c", RECEIVE_TIMES))
    finally:
        source.kill()


def start_transfer(bed, sender, receiver):
    port = ["--port", next(PORTS)]  # the last transfer's server may still be draining its link
    server = bed.spawn(receiver, "iperf3", "--server", "--one-off", "--forceflush", *port)
    bed.wait_until(lambda: "listening" in server.stdout.read_text())
    client = ["--client", bed.address_of(receiver), "--time", 1, "--length", "8K", "--json"]
    return bed.spawn(sender, "iperf3", *client, *port)


def rate_mbps(transfer):
    return json.loads(transfer.wait().stdout)["end"]["sum_received"]["bits_per_second"] / 1e6


def test_each_direction_has_its_own_delay(bed):
    assert 39.5 < delay_ms(bed, user_at(HUB), user_at(FAR)) < 50
    assert 3.5 < delay_ms(bed, user_at(FAR), user_at(HUB)) < 14


def test_the_backhaul_has_its_delay_and_rate(bed):
    assert 14.5 < delay_ms(bed, ORIGIN, user_at(HUB)) < 25
    assert 5 < rate_mbps(start_transfer(bed, ORIGIN, user_at(HUB))) < 10


def test_tcp_fills_each_link_to_its_rate_after_the_switch_has_restarted(bed):
    """TCP hangs if offloads are left on, and a switch resets the queue of a port that it adopts."""
    bed.restart_switch(HUB)
    for user in bed.blueprint.users:
        bed.wait_until(lambda user=user: answers(bed, user, bed.blueprint.origin_address))
    ways = {(HUB, WEST): 4, (HUB, EAST): 4, (FAR, HUB): 2}
    transfers = {way: start_transfer(bed, *map(user_at, way)) for way in ways}
    for way, configured in ways.items():
        assert 0.6 * configured < rate_mbps(transfers[way]) < configured, way


def test_capacity_is_the_configured_rate_and_not_the_speed_that_the_port_claims(bed):
    assert "10000 Mbps" in bed.ofctl(FAR, "dump-ports-desc")
    assert bed.link_status(FAR, HUB)["rate_mbps"] == 2
    assert bed.link_status(HUB, FAR)["rate_mbps"] == 6


def test_a_loop_gives_full_reachability_and_no_storm(bed):
    before = bed.counters()
    for user in bed.blueprint.users:
        bed.spawn(user, "ping", "-b", "-c3", "-i0.01", "-W0.1", "255.255.255.255").wait()
        for other in bed.blueprint.users:
            bed.wait_until(lambda user=user, other=other: answers(bed, user, bed.address_of(other)))
    # A storm would fill the loop, with a megabyte a second.
    assert bed.counters().since(before).radio_bytes < 150_000


def test_a_fade_is_in_force_and_reported_until_it_is_restored(bed):
    bed.fade_link(HUB, FAR, 1)
    assert bed.link_status(HUB, FAR)["rate_mbps"] == 1
    assert 0.4 < rate_mbps(start_transfer(bed, user_at(HUB), user_at(FAR))) < 1
    bed.restore_link(HUB, FAR)
    assert bed.link_status(HUB, FAR)["rate_mbps"] == 6
    assert 2 < rate_mbps(start_transfer(bed, user_at(HUB), user_at(FAR))) < 6


@pytest.mark.parametrize(("fault", "ports_down"), [("silence_link", 0), ("fail_link", 1)])
def test_only_a_failure_takes_the_ports_down(bed, fault, ports_down):
    def down(site):
        ports = bed.ofctl(site, "dump-ports-desc").partition("LOCAL")[0]
        return len(re.findall("LINK_DOWN", ports))

    getattr(bed, fault)(FAR, HUB)
    assert not answers(bed, user_at(FAR), bed.blueprint.origin_address)
    assert down(HUB) == down(FAR) == ports_down
    bed.restore_link(FAR, HUB)
    bed.wait_until(lambda: answers(bed, user_at(FAR), bed.blueprint.origin_address))


def test_a_user_keeps_its_address_through_a_handover(bed):
    user = bed.add_user(WEST)
    bed.wait_until(lambda: answers(bed, user, bed.blueprint.origin_address))
    bed.handover(user, FAR)
    assert delay_ms(bed, user_at(HUB), user) > 39.5


def test_every_host_uses_the_scenarios_congestion_control(bed):
    """No kernel that the tests run on has Reno as its default."""
    assert bed.platform["congestion_control"] == "reno"
    hold = f"exec 3<>/dev/tcp/{bed.blueprint.origin_address}/80; sleep 60"
    edge = bed.edge_host(WEST)
    holders = [bed.spawn(host, "bash", "-c", hold) for host in (user_at(WEST), edge)]
    for host in (user_at(WEST), edge, ORIGIN):
        sockets = bed.wait_until(
            lambda host=host: bed.run(host, "ss", "-HOti", "state", "established")
        )
        assert all(re.search(r"\breno\b", line) for line in sockets.splitlines()), host
    for holder in holders:
        holder.kill()


def test_the_controller_hears_of_the_weather_when_asked_and_a_fade_overrides_it(bed):
    def told_mbps(weather_mbps, report):
        bed.set_link_rates({(HUB, WEST): weather_mbps}, report)
        return bed.link_status(HUB, WEST)["rate_mbps"]

    assert told_mbps(3, report=False) == 4
    bed.fade_link(HUB, WEST, 1)
    assert told_mbps(2, report=True) == 1
    bed.restore_link(HUB, WEST)
    assert bed.link_status(HUB, WEST)["rate_mbps"] == 2
    assert told_mbps(4, report=True) == 4
