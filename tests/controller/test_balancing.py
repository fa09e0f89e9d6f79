"""Busy links move lanes, by rules that keep each connection on one path."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from hubcache import _messages as msg
from hubcache.controller.openflow import messages as of
from tests.controller.fakes import Lab, diamond, unit
from tests.controller.walk import tcp

SITES = [{"name": "r0"}, *({"name": f"r{n}"} for n in range(1, 5))]
UNITS = [unit(f"v{n}", size=25_000) for n in range(160)]


def reply_path(lab, wanted, site="r4"):
    """The sites that a unit's bytes cross, by the switches' rules."""
    source = lab.wiring[lab.dial(site, wanted).path[-1]]
    address = lab.controller.steering.address_of(wanted.key)
    packet = tcp(source.edge.port, source.edge.mac, address, lab.wiring[site].edge.address, 50_000)
    walk = lab.walk(source.name, packet)
    assert walk.end == (site, lab.wiring[site].edge.port)
    return tuple(walk.path)


def stream(lab, mbps, seconds, noise=0.0):
    """r4 fetches at that rate, and each link carries what its capacity allows."""
    chance = random.Random(1)
    for _ in range(seconds):
        paths = Counter(reply_path(lab, wanted) for wanted in UNITS)
        loads = Counter()
        for path, units in paths.items():
            rate = mbps * units / len(UNITS) * chance.uniform(1 - noise, 1 + noise)
            loads.update(dict.fromkeys(pairwise(path), rate))
        for _ in range(10):
            for wanted in chance.sample(UNITS, round(mbps / 2)):
                lab.edges["r4"].report(msg.Demand(f"user {chance.random()}", wanted))
            for (a, b), load in loads.items():
                capacity = lab.controller.fabric.links.states[a, b].capacity_mbps
                counters, port = lab.switches[b].received_bytes, lab.wiring[b].link_ports[a]
                counters[port] = counters.get(port, 0) + round(min(load, capacity) * 12_500)
            lab.run(0.1)
    return loads


def ring(strategy="adaptive", sites=SITES):
    cluster = diamond(sites=sites, controller={"strategy": strategy, "viewer_timeout_s": 1})
    links = [*cluster.links[:-1], cluster.links[-1].model_copy(update={"rate_mbps": 200})]
    return Lab(cluster.model_copy(update={"links": tuple(links)}))


def forwarding_changes(lab):
    changes = lab.take_changes()
    return [
        c for c in changes if isinstance(c, of.Install | of.Remove) and "units in" in c.entry.note
    ]


def test_steady_load_near_capacity_is_split_and_settles_and_idle_links_undo_it():
    lab = ring()
    loads = stream(lab, 34, 16, noise=0.15)
    assert loads["r0", "r1"] == pytest.approx(17, abs=4)
    assert loads["r0", "r2"] == pytest.approx(17, abs=4)
    assert forwarding_changes(lab)
    stream(lab, 34, 20, noise=0.15)
    assert forwarding_changes(lab) == []
    lab.run(25)
    assert {reply_path(lab, wanted) for wanted in UNITS} == {("r0", "r1", "r3", "r4")}
    assert not lab.controller.balancing.active


def test_lanes_leave_a_link_that_fades_or_fails():
    lab = ring()
    stream(lab, 20, 5)
    lab.controller.fabric.links.report_rate(("r0", "r1"), 4)
    assert 0 < stream(lab, 20, 8)["r0", "r1"] < 5.5
    lab.switches["r2"].tell(of.PortDown(lab.wiring["r2"].link_ports["r3"]))
    lab.settle()
    assert {reply_path(lab, wanted) for wanted in UNITS} == {("r0", "r1", "r3", "r4")}


def test_a_strategy_that_does_not_follow_load_keeps_its_paths_but_can_read_the_loads():
    lab = ring("lru")
    assert stream(lab, 16, 16)["r0", "r2"] == 0
    assert lab.controller.strategy.link_loads["r0", "r1"].utilisation == pytest.approx(
        0.8, abs=0.05
    )


def test_behind_full_links_a_site_that_is_getting_a_unit_relays_it():
    lab = ring(sites=[*SITES[:3], {"name": "r3", "cache": "1 MB"}, SITES[4]])
    lab.edges["r3"].fills_at_once = False
    idle, busy = unit("idle"), unit("busy")
    lab.want("r3", idle)
    assert lab.dial("r4", idle).path[-1] == "r0"
    stream(lab, 30, 2)
    lab.want("r3", busy)
    assert [lab.dial(site, busy).path[-1] for site in ("r3", "r4")] == ["r0", "r3"]
    assert not lab.status()["settled"]
    lab.run(1.5)
    assert lab.dial("r4", busy).path[-1] == "r0", "its viewer has stopped, so no more will arrive"


@pytest.mark.parametrize("order", [1, -1])
def test_no_traffic_moves_between_equal_paths_when_prices_start_to_count(order):
    pairs = [("r0", "r1"), ("r0", "r2"), ("r1", "r3"), ("r2", "r3"), ("r3", "r4")]
    links = [{"from": a, "to": b, "delay_ms": 3, "rate_mbps": 20} for a, b in pairs]
    lab = Lab(diamond(sites=SITES[::order], links=links, controller={"strategy": "adaptive"}))
    before = reply_path(lab, UNITS[0])
    lab.controller.balancing.balancer._start()
    lab.settle()
    assert lab.controller.balancing.active
    assert (reply_path(lab, UNITS[0]), forwarding_changes(lab)) == (before, [])
