"""Control over the radio links, on parallel, point-to-multipoint and small-MTU links."""

import re
import sys

import pytest

from hubcache.emulation.agent.spec import ORIGIN, SWITCHES
from tests.testbed.helpers import Bed


def link(a, b, rate_mbps=4, **keys):
    return {"from": a, "to": b, "delay_ms": 2, "rate_mbps": rate_mbps, **keys}


CLUSTER = {
    "hub": "hub",
    "sites": [
        {"name": "hub"},
        {"name": "east", "cache": "5 MB"},
        {"name": "west", "has_edge": False},
        {"name": "far", "cache": "5 MB"},
    ],
    "links": [
        link("hub", "east", from_port=7),
        link("hub", "west", from_port=7),
        link("east", "west"),
        link("east", "far", 1, mtu=1400),
        link("east", "far", 3, mtu=1400),
    ],
}


@pytest.fixture(scope="module")
def bed():
    with Bed.of(CLUSTER, "lru", control="in-band") as bed:
        yield bed


@pytest.fixture(scope="module")
def far_user(bed):
    user = bed.add_user("far")
    bed.fetch(user, "/v1/init.mp4")
    return user


def connections(bed):
    """The address and port of each switch and edge, as the controller's host has them."""
    listing = bed.run(bed.blueprint.controller_host, "ss", "-Htn", "state", "established")
    return {tuple(line.split()[-1].split(":")) for line in listing.splitlines()}


def carried(counters):
    return {(link["from"], link["to"]): link["bytes"] for link in counters.links}


def test_each_switch_and_edge_connects_from_its_own_address(bed):
    hosts = [host for site in bed.wiring.values() for host in (site.local, site.edge) if host]
    assert {address for address, _ in connections(bed)} == {str(host.address) for host in hosts}
    assert bed.platform["control"] == "in-band"


def test_a_shared_port_counts_each_of_its_links_apart(bed):
    user, before = bed.add_user("west"), bed.counters()
    size = sum(len(reply.body) for reply in bed.download_video(user, "v0"))
    counted = bed.counters().since(before)
    ways = carried(counted)
    assert ways["hub", "west"] + ways["east", "west"] > size
    assert min(ways["hub", "west"], ways["hub", "east"]) < size, "the radio floods"
    assert counted.radio_bytes == sum(ways.values())


DATAGRAMS = """
import socket, sys, time
address, count, size, per_s = sys.argv[1], *map(int, sys.argv[2:])
start = time.monotonic()
for number in range(count):
    time.sleep(max(start + number / per_s - time.monotonic(), 0))
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        out.sendto(bytes(size - 28), (address, 9))
"""


def send(bed, user, count, packet_bytes, per_s):
    arguments = (bed.address_of(user), count, packet_bytes, per_s)
    bed.run(ORIGIN, sys.executable, "-c", DATAGRAMS, *arguments)


def test_parallel_links_are_counted_as_one_and_drop_what_exceeds_their_mtu(bed, far_user):
    def received():
        counts = bed.run(far_user, "cat", "/proc/net/snmp")
        return int(re.search(r"Udp: \d+ (\d+)", counts)[1])  # NoPorts

    before = bed.counters()
    send(bed, far_user, 40, 1401, 100)
    sent = 0
    while sent < 20 and not received():
        send(bed, far_user, 1, 1400, 1)
        sent += 1
    assert 0 < bed.wait_until(received, "a datagram that fits") <= sent
    send(bed, far_user, 40, 1400, 50)
    arrived = received()
    assert carried(bed.counters().since(before))["east", "far"] > arrived * 1400


def test_video_crosses_links_with_a_small_mtu(bed, far_user):
    assert len(bed.download_video(far_user, "v1")) == 8


def test_control_survives_a_saturated_link(bed, far_user):
    def dropped():
        return sum(map(int, re.findall(r"dropped (\d+)", bed.run(SWITCHES, "tc", "-s", "qdisc"))))

    before, lost = connections(bed), dropped()
    send(bed, far_user, 2400, 1000, 800)
    assert dropped() > lost + 300
    bed.wait_for("ready")
    assert connections(bed) == before


def test_a_switch_stays_connected_when_one_of_its_paths_fails(bed):
    def switches():
        addresses = {str(site.local.address) for site in bed.wiring.values()}
        return {end for end in connections(bed) if end[0] in addresses}

    before = switches()
    bed.fail_link("hub", "east")
    bed.wait_until(lambda: not bed.link_status("hub", "east")["up"], "the failure to be found")
    bed.wait_for("ready")
    assert bed.link_status("hub", "west")["up"]
    assert switches() == before
    bed.restore_link("hub", "east")


def test_a_site_that_is_cut_off_loses_the_controller_and_returns_after_a_restart(bed, far_user):
    def heard():
        return bed.site_status("far")["edge_alive"]

    bed.silence_link("east", "far")
    bed.wait_until(lambda: not heard(), "the edge to be missed")
    bed.restart_switch("far")
    assert "table=" not in "".join(bed.rules("far"))
    bed.restore_link("east", "far")
    bed.wait_until(lambda: "table=" in "".join(bed.rules("far")), "the controller's rules")
    bed.wait_for("ready")
    assert bed.fetch(far_user, "/v2/init.mp4").body == bed.original("/v2/init.mp4")
