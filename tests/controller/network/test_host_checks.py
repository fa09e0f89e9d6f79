"""An edge or a router that packets cannot reach is listed, and players leave the edge."""

from dataclasses import replace

import pytest

from tests.controller.fakes import Lab, unit

A = unit("a")


def test_players_and_steering_leave_an_edge_whose_cable_is_out_until_it_is_back():
    lab = Lab()
    player = lab.attach("r4")
    lab.want("r4", A)
    assert lab.dial("r1", A).path[-1] == "r4"
    host = lab.hosts.pop(("r4", 1))
    lab.run(2.5)
    lab.edges["r4"].connect()  # its management link is up
    lab.run(0.5)
    [problem] = lab.status()["problems"]
    assert "the edge of r4, 10.0.0.14, does not answer on port 1" in problem
    assert lab.walk("r4", player).path[-1] == "r3"
    assert lab.dial("r1", A).path[-1] != "r4"

    lab.hosts["r4", 1] = host
    lab.run(1)
    lab.edges["r4"].connect()
    lab.run(0.5)
    assert (lab.walk("r4", player).path, lab.status()["problems"]) == (["r4"], [])


def test_a_silent_router_and_one_with_another_mac_are_listed_until_mended():
    lab = Lab()
    router = lab.hosts.pop(("r0", 2))
    lab.run(9)
    [problem] = lab.status()["problems"]
    assert "the backhaul's router of r0, 10.0.0.15, does not answer on port 2" in problem
    lab.hosts["r0", 2] = replace(router, mac="02:00:00:00:00:99")
    lab.run(1.5)
    [problem] = lab.status()["problems"]
    assert f"has the MAC 02:00:00:00:00:99, not the cluster file's {router.mac}" in problem
    lab.hosts["r0", 2] = router
    lab.run(1.5)
    assert lab.status()["problems"] == []


@pytest.mark.parametrize(
    ("port", "problem"),
    [
        (1, "the edge of r0 cannot be reached: port 1 of r0 is down"),
        (2, "the backhaul's router of r0 cannot be reached: port 2 of r0 is down"),
        (3, "port 3 of r0 is down, for its link to r1"),
    ],
)
def test_a_port_that_is_down_is_named_as_the_cause(port, problem):
    lab = Lab()
    lab.switches["r0"].set_port(port, up=False)
    lab.settle()
    assert problem in lab.status()["problems"]


def test_a_port_that_the_switch_does_not_have_is_named():
    lab = Lab()
    lab.switches["r0"].close()
    lab.switches["r0"].missing_ports = {2}
    lab.controller.fabric.connected(lab.now, lab.switches["r0"])
    lab.run(1)
    [problem] = lab.status()["problems"]
    assert problem.endswith("the switch of r0 has no port 2")


def test_a_switch_that_stands_still_loses_no_edge():
    lab = Lab()
    lab.switches["r4"].paused = True
    lab.run(2.5)
    assert lab.controller.fabric.host_checks.lost_edges == set()
