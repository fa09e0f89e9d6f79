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


def test_a_switchs_ports_are_read_when_it_connects_and_then_followed(lab):
    fake, switch = lab.switches["r4"], lab.controller.fabric.switches["r4"]
    edge, link = fake.wiring.edge.port, fake.wiring.link_ports["r3"]
    fake.close()
    assert switch.ports is None
    fake.missing_ports, fake.down_ports = {edge}, {link}
    lab.controller.fabric.connected(lab.now, fake)
    lab.settle()
    assert switch.ports == {link: False}
    fake.set_port(edge, up=True)
    fake.set_port(link, up=True)
    fake.set_port(edge, up=False)
    assert switch.ports == {edge: False, link: True}
    fake.tell(of.PortDown(edge, deleted=True))
    assert switch.ports == {link: True}
