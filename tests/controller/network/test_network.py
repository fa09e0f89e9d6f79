"""Links and recovery."""

import random
from dataclasses import replace

import pytest

from hubcache import _messages as msg
from hubcache.controller.network.probes import Probes
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import CONTROLLER_PORT, Group, Output, Rule, match
from tests.controller.fake_switch import FakeSwitch
from tests.controller.fakes import USER_PORT, Lab, diamond, unit
from tests.controller.walk import from_host

A = unit("a")


@pytest.fixture
def lab():
    lab = Lab(diamond(controller={"strategy": "crcbp", "user_timeout_s": 6}))
    lab.take_changes()
    return lab


def path(lab, source, target):
    packet = from_host(lab.wiring[source].edge, lab.wiring[target].edge.address, 8081)
    return lab.walk(source, packet).path


def link(lab, sender, receiver):
    return next(k for k in lab.status()["links"] if (k["from"], k["to"]) == (sender, receiver))


def users(lab):
    return {user["address"]: user["site"] for user in lab.status()["users"]}


def test_noise_moves_nothing(lab):
    noise, base = random.Random(1), dict(lab.delay_ms)
    for _ in range(200):
        lab.delay_ms = {way: delay + noise.expovariate(1 / 5) for way, delay in base.items()}
        lab.controller.fabric.links.report_rate(("r1", "r3"), noise.uniform(17, 23))
        lab.run(0.1)
    assert lab.take_changes() == []


def test_an_overloaded_machine_that_delays_every_probe_moves_nothing(lab):
    noise, base = random.Random(1), dict(lab.delay_ms)
    for _ in range(200):
        lab.delay_ms = {way: delay + noise.uniform(6, 30) for way, delay in base.items()}
        lab.run(0.1)
    assert [k["delay_ms"] for k in lab.status()["links"]] == list(base.values())


def test_a_lasting_rise_in_delay_moves_that_direction_only(lab):
    lab.delay_ms["r1", "r3"] = 40
    lab.run(6)
    assert link(lab, "r1", "r3")["delay_ms"] == pytest.approx(40)
    assert (path(lab, "r0", "r3"), path(lab, "r3", "r0")) == (
        ["r0", "r2", "r3"],
        ["r3", "r1", "r0"],
    )


def test_a_reported_fade_moves_the_route_and_its_end_moves_it_back(lab):
    lab.controller.fabric.links.report_rate(("r1", "r3"), 2)
    lab.run(0.1)
    assert (link(lab, "r1", "r3")["weight_ms"], path(lab, "r0", "r3")[1]) == (105, "r2")
    lab.controller.fabric.links.report_rate(("r1", "r3"), None)
    lab.run(0.1)
    assert path(lab, "r0", "r3")[1] == "r1"


def test_a_silent_link_is_found_within_a_second_and_taken_back(lab):
    lab.silent.add(("r1", "r3"))
    lab.run(0.9)
    assert (link(lab, "r1", "r3")["up"], link(lab, "r3", "r1")["up"]) == (False, True)
    assert path(lab, "r0", "r4") == ["r0", "r2", "r3", "r4"]
    lab.silent.clear()
    lab.run(1)
    assert path(lab, "r0", "r4") == ["r0", "r1", "r3", "r4"]


def test_a_congested_link_that_loses_only_probes_stays_up(lab):
    lab.silent.add(("r1", "r3"))
    for step in range(1, 60):
        lab.switches["r3"].received_bytes[lab.wiring["r3"].link_ports["r1"]] = 250_000 * step
        lab.run(0.1)
    assert link(lab, "r1", "r3")["load_mbps"] == pytest.approx(20, rel=0.02)
    assert lab.take_changes() == []


def test_a_pause_of_the_controller_fails_no_link_and_no_edge(lab):
    lab.now += 20
    lab.controller.tick(lab.now)
    lab.run(1)
    assert lab.take_changes() == []


def test_switches_that_stand_still_for_a_while_lose_no_link(lab):
    lab.silent = set(lab.delay_ms)
    for switch in lab.switches.values():
        switch.paused = True
    lab.run(2)
    for switch in lab.switches.values():
        switch.paused = False
    lab.settle()  # the counters are read before the waiting probes have crossed
    assert lab.status()["problems"] == []


def test_a_switch_that_only_lost_its_control_connection_keeps_its_traffic(lab):
    lab.switches["r4"].close()
    lab.run(2)
    assert not link(lab, "r3", "r4")["up"]
    assert path(lab, "r0", "r4")[-1] == "r4"


def test_miswired_links_and_unknown_switches_are_reported(lab):
    to_r1, to_r2 = (lab.wiring["r3"].link_ports[name] for name in ("r1", "r2"))
    lab.cables["r1", lab.wiring["r1"].link_ports["r3"]] = [("r3", to_r2)]
    lab.cables["r2", lab.wiring["r2"].link_ports["r3"]] = [("r3", to_r1)]
    stranger = FakeSwitch(lab, lab.wiring["r0"])
    stranger.dpid = 0x63
    lab.controller.fabric.connected(lab.now, stranger)
    lab.hosts["r1", 1] = replace(lab.wiring["r1"].edge, mac="02:00:00:00:00:09")
    lab.run(1)
    problems = "\n".join(lab.status()["problems"])
    assert f"port {to_r2} of r3 is wired to r1, but the cluster file says to r2" in problems
    assert "datapath id 0x63 is not in the cluster file" in problems
    assert "port 1 of r1 has the MAC 02:00:00:00:00:09" in problems
    assert not link(lab, "r1", "r3")["up"]
    assert not stranger.inbox


def test_a_probe_without_the_key_is_ignored(lab):
    lab.silent.add(("r1", "r3"))
    for _ in range(15):
        for port in (USER_PORT, lab.wiring["r3"].link_ports["r1"]):
            lab.switches["r3"].tell(
                of.PacketIn(port, Probes().write(lab.wiring["r1"].cables["r3"][0], lab.now))
            )
        lab.run(0.1)
    assert lab.status()["problems"] == ["the link from r1 to r3 is down"]


def test_a_restarted_controller_changes_no_rule_and_fills_nothing(lab):
    lab.attach("r4")
    lab.want("r3", A)
    lab.controller.fabric.links.report_rate(("r1", "r3"), 2)
    lab.delay_ms["r0", "r2"] = 30
    lab.run(6)
    lab.take_changes()
    for edge in lab.edges.values():
        edge.orders.clear()

    lab.start_controller()
    for switch in lab.switches.values():
        lab.controller.fabric.connected(lab.now, switch)
        lab.run(0.4)
    for edge in lab.edges.values():
        edge.connect()
    lab.run(3)
    assert not lab.status()["recovering"]
    assert lab.take_changes() == []
    assert users(lab) == {"10.1.0.7": "r4"}
    assert link(lab, "r1", "r3")["rate_mbps"] == 2
    assert all(
        edge.orders == [msg.DataPlane(1500), msg.Welcome(True)] for edge in lab.edges.values()
    )


def test_edges_that_rejoin_one_by_one_cause_no_passing_rules():
    lab = Lab(diamond(controller={"strategy": "crcbp", "options": {"replicas": 2}}))
    lab.want("r4", A)
    assert lab.holders(A) == ["r3", "r4"]
    lab.take_changes()
    lab.start_controller()
    for switch in lab.switches.values():
        lab.controller.fabric.connected(lab.now, switch)
    for edge in lab.edges.values():
        edge.connect()
        lab.run(0.2)
    lab.run(3)
    assert lab.take_changes() == []


def test_a_restarted_controller_removes_only_what_is_stale(lab):
    lab.want("r3", A)
    correct = dict(lab.switches["r4"].entries)
    lab.edges["r3"].pinned.clear()
    lab.switches["r4"].entries[99] = Group(99, "foreign", ())
    lab.start_controller()
    lab.connect_all()
    lab.run(3)
    assert lab.dial("r4", A).path[-1] == "r0"
    assert len(correct.keys() - lab.switches["r4"].entries.keys()) == 1
    assert lab.switches["r4"].entries.items() <= correct.items()


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"origins": []}, "lists no `origins`"),
        ({"origins": [{"url": "http://video.example"}]}, "has no `addresses`"),
        ({"sites": [{"name": f"r{n}", "cache": 5 * (n == 2)} for n in range(5)]}, "r2 is 5 bytes"),
    ],
)
def test_a_file_that_would_cache_nothing_is_reported(changes, problem):
    [reported] = Lab(diamond(**changes)).status()["problems"]
    assert problem in reported


def test_the_first_releases_rules_are_replaced_at_once_and_what_they_knew_is_kept(lab):
    port = lab.wiring["r3"].link_ports["r1"]
    user = match(
        in_port=USER_PORT, eth_src="02:00:00:00:00:07", eth_type=0x800, ipv4_src="10.1.0.7"
    )
    released = [
        Rule(
            0,
            300,
            match(in_port=port, eth_type=0x88B5),
            (Output(CONTROLLER_PORT),),
            cookie=2_000_000,
        ),
        Rule(0, 300, user, (), 1),
        Rule(5, 300, match(eth_dst=lab.wiring["r3"].label_mac), (), 6),
    ]
    lab.switches["r3"].entries = {rule.key: rule for rule in released}
    lab.start_controller()
    lab.connect_all()
    lab.run(0.3)
    assert lab.status()["recovering"]
    assert not lab.switches["r3"].entries.keys() & {rule.key for rule in released}
    assert (users(lab), link(lab, "r1", "r3")["rate_mbps"]) == ({"10.1.0.7": "r3"}, 2)
    assert path(lab, "r0", "r3")[-1] == "r3"
