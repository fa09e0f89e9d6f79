"""Ordinary radios: learning bridges, small MTUs, parallel links and shared ports."""

import itertools
import random
from collections import Counter
from ipaddress import IPv4Network

import pytest

from hubcache.controller.network.forwarding import Forwarding
from hubcache.controller.network.mtu import MtuSearch
from hubcache.controller.openflow import messages as of
from tests.controller.fakes import ORIGIN, USER_PORT, Lab, diamond, unit
from tests.controller.walk import from_host


def between(lab, source, target, flow_hash=0, **fields):
    packet = from_host(lab.wiring[source].edge, lab.wiring[target].edge.address, 8081)
    return lab.walk(source, packet | fields, flow_hash)


def link(lab, sender, receiver):
    return next(k for k in lab.status()["links"] if (k["from"], k["to"]) == (sender, receiver))


def cluster_of(sites, *links, **changes):
    keys = ("from", "to", "rate_mbps", "from_port", "to_port")
    return diamond(
        sites=[{"name": f"r{n}", "cache": 10**6} for n in range(sites)],
        links=[dict(zip(keys, values, strict=False), delay_ms=3) for values in links],
        **changes,
    )


def test_no_bridge_sees_an_address_on_both_of_its_sides_whatever_fails():
    lab, sides = Lab(), {}
    for failed in [None, *lab.delay_ms]:
        lab.silent = {failed}
        lab.run(1.5)
        for source, target in itertools.permutations(lab.wiring, 2):
            for sender, receiver, frame in between(lab, source, target).frames:
                for mac, side in ((frame["eth_src"], sender), (frame["eth_dst"], receiver)):
                    assert sides.setdefault(mac, side) == side
    assert {cable.mac for cable in lab.wiring["r3"].cables["r2"]} < sides.keys()


def test_a_radios_own_chatter_does_not_keep_a_dead_link_up():
    lab = Lab()
    lab.silent.add(("r1", "r3"))
    lab.carry(1, {("r1", "r3"): 0.01})
    assert not link(lab, "r1", "r3")["up"]


@pytest.mark.parametrize(("mtu", "found"), [(1400, 1400), (1499, 1492), (1010, 1000), (576, 576)])
def test_a_small_mtu_is_listed_within_ten_seconds_and_clears(mtu, found):
    lab = Lab()
    lab.mtus["r1", lab.wiring["r1"].link_ports["r3"]] = mtu
    lab.run(8)
    [problem] = lab.status()["problems"]
    assert f"from r1 to r3 has an MTU of about {found}" in problem
    assert (lab.controller.fabric.mtu, link(lab, "r3", "r1")["mtu"]) == (found, 1500)
    lab.mtus.clear()
    lab.run(5)
    assert (lab.controller.fabric.mtu, lab.status()["problems"]) == (1500, [])


def test_an_mtu_that_the_file_gives_is_used_and_not_listed():
    lab = Lab(
        diamond(
            sites=[{"name": "r0"}, {"name": "r1"}],
            links=[{"from": "r0", "to": "r1", "delay_ms": 1, "mtu": 1410}],
        )
    )
    lab.mtus = dict.fromkeys(lab.cables, 1410)
    lab.run(8)
    assert (lab.controller.fabric.mtu, lab.status()["problems"]) == (1410, [])


def test_a_link_that_seems_busy_now_and_then_still_has_its_mtu_found():
    search = MtuSearch(1500)
    for step in range(70):
        for size in search.due(step / 10, busy=step % 20 == 15):
            if size <= 1400:
                search.arrived(size)
    assert search.mtu == 1400


def test_neither_random_loss_nor_a_full_queue_is_taken_for_an_mtu():
    draw, lossy, full = random.Random(1), MtuSearch(1500), MtuSearch(1500)
    for step in range(36_000):
        for size in lossy.due(step / 10, busy=False):
            if draw.random() > 0.1:
                lossy.arrived(size)
        for size in full.due(step / 10, busy=step // 15 % 2):
            if size < 1300 or step % 30 < 5:
                full.arrived(size)
        assert (lossy.mtu, full.mtu) == (1500, 1500)


@pytest.fixture
def parallel():
    return Lab(cluster_of(2, ("r0", "r1", 30, 5, 5), ("r0", "r1", 10, 6, 6)))


def ports_used(lab):
    walks = [between(lab, "r0", "r1", flow_hash) for flow_hash in range(133)]
    assert {walk.end for walk in walks} == {("r1", lab.wiring["r1"].edge.port)}
    return Counter(walk.packet["in_port"] for walk in walks)


def test_parallel_links_share_connections_by_their_rates(parallel):
    assert ports_used(parallel) == {5: 100, 6: 33}
    assert (link(parallel, "r0", "r1")["rate_mbps"], parallel.status()["problems"]) == (40, [])


@pytest.mark.parametrize(("dead", "left", "rate_mbps"), [(5, 6, 10), (6, 5, 30)])
def test_one_of_parallel_links_is_left_out_while_it_is_silent(parallel, dead, left, rate_mbps):
    parallel.silent.add(("r0", dead))
    parallel.run(1)
    assert ports_used(parallel).keys() == {left}
    assert link(parallel, "r0", "r1")["rate_mbps"] == rate_mbps
    [problem] = parallel.status()["problems"]
    assert f"from r0 to r1 on port {dead} is down" in problem
    parallel.silent.add(("r0", left))
    parallel.run(1)
    assert "r1 is cut off from the hub" in parallel.status()["problems"]
    parallel.silent.clear()
    parallel.run(1)
    assert (ports_used(parallel).keys(), parallel.status()["problems"]) == ({5, 6}, [])


def test_the_switch_itself_leaves_out_a_parallel_link_whose_port_is_down(parallel):
    parallel.switches["r0"].set_port(5, up=False)
    assert ports_used(parallel).keys() == {6}
    parallel.settle()
    assert link(parallel, "r0", "r1")["up"]


@pytest.fixture
def multipoint():
    """The stations of r0's port 7 hear each other's frames, as when the access point floods."""
    lab = Lab(cluster_of(4, *(("r0", f"r{n}", 20, 7, 7) for n in (1, 2, 3))))
    for a, b in itertools.permutations(("r1", "r2", "r3"), 2):
        lab.cables[a, 7].append((b, 7))
    lab.run(1)
    return lab


def test_stations_on_one_port_reach_each_other_through_it(multipoint):
    assert multipoint.status()["problems"] == []
    for source, target in itertools.permutations(multipoint.wiring, 2):
        walk = between(multipoint, source, target)
        assert walk.end == (target, multipoint.wiring[target].edge.port)
        assert "r0" in walk.path
    _, _, frame = between(multipoint, "r0", "r1").frames[0]
    assert multipoint.switches["r2"].process(frame | {"in_port": 7}) is None


def test_a_lane_turns_back_on_a_shared_port_too(multipoint):
    hub, lane = multipoint.switches["r0"], IPv4Network("10.128.0.0/14")
    forwarding = Forwarding(
        multipoint.controller.fabric.state,
        hub.wiring,
        multipoint.controller.fabric.switches["r0"].capabilities,
    )
    hub.entries |= {r.key: r for r in forwarding.lane_rules(multipoint.wiring["r2"], lane, "r3")}
    assert between(multipoint, "r1", "r2", ipv4_src="10.128.0.1").path == ["r1", "r0", "r3"]


def test_a_shared_ports_counter_is_shared_out_and_hides_no_dead_station(multipoint):
    for station in ("r1", "r2"):  # so that only the test gives their counters
        multipoint.controller.fabric.switches[station].poll_ports = lambda *_: None
    multipoint.silent.add(("r3", "r0"))
    for step in range(1, 60):
        multipoint.switches["r0"].received_bytes[7] = step * 100_000
        for station, rate in (("r1", 75_000), ("r2", 25_000)):
            multipoint.switches[station].tell(of.PortsRead({}, {7: step * rate}))
        multipoint.run(0.1)
    loads = [link(multipoint, station, "r0")["load_mbps"] for station in ("r1", "r2")]
    assert loads == pytest.approx([6, 2], rel=0.05)
    assert [link(multipoint, f"r{n}", "r0")["up"] for n in (1, 2, 3)] == [True, True, False]


def test_the_viewers_of_a_site_with_no_edge_go_to_the_nearest():
    sites = [{"name": f"r{n}", "cache": 250_000} for n in range(4)]
    lab = Lab(diamond(sites=[*sites, {"name": "r4", "has_edge": False}]))
    player = lab.attach("r4")
    assert lab.walk("r4", player).end == ("r3", lab.wiring["r3"].edge.port)
    reply = from_host(lab.wiring["r3"].edge, player["ipv4_src"], 40000) | {"ipv4_src": ORIGIN}
    assert lab.walk("r3", reply).end == ("r4", USER_PORT)
    lab.want("r3", unit("a"))
    status = lab.status()
    assert (status["settled"], status["problems"]) == (True, [])
    assert [site["steering_rules"] for site in status["sites"][3:]] == [0, 0]
