"""A switch is kept as declared, whatever it refuses or loses."""

import pytest

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import CONTROLLER_PORT, Rule, match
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


def test_a_restarted_switch_is_reprogrammed(lab):
    lab.attach("r3")
    lab.want("r4", A)
    switch = lab.switches["r3"]
    before = dict(switch.entries)
    switch.close()
    switch.entries.clear()
    lab.run(1)
    lab.controller.fabric.connected(lab.now, switch)
    lab.run(1.5)
    assert switch.entries == before
    assert lab.status()["problems"] == []


def test_the_audit_repairs_what_someone_else_changed(lab):
    switch = lab.switches["r3"]
    before = dict(switch.entries)
    stray = Rule(Table.ROUTE, 999, match(in_port=7))
    switch.entries[stray.key] = stray
    lab.run(4)
    assert switch.entries == before
    assert lab.take_changes() == [of.Remove(stray)]


def test_a_switch_without_groups_or_meters_still_forwards(lab):
    switch = lab.switches["r3"]
    switch.close()
    switch.entries.clear()
    switch.unsupported = ("groups", "meters")
    lab.controller.fabric.connected(lab.now, switch)
    lab.run(1)
    assert path(lab, "r4", "r0") == ["r4", "r3", "r1", "r0"]
    assert switch.process({"in_port": USER_PORT}) == CONTROLLER_PORT
    assert lab.metric("openflow_errors_total", site="r3") > 0
    [problem] = lab.status()["problems"]
    assert "no fast failover" in problem
