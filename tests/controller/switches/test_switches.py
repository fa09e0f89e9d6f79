"""A switch is kept as declared, whatever it refuses or loses."""

from dataclasses import replace

import pytest

from hubcache.controller.network.compiler import unit_rule
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import CONTROLLER_PORT, Group, Rule, match
from hubcache.controller.switches.reconciler import is_unit_rule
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


@pytest.fixture
def steady():
    """With the default time-outs, so that only the audit's own clock counts."""
    lab = Lab()
    lab.attach("r3")
    lab.want("r4", A)
    return lab


def reconnect(lab, site, **changes):
    switch = lab.switches[site]
    switch.close()
    switch.entries.clear()
    vars(switch).update(changes)
    lab.controller.fabric.connected(lab.now, switch)
    lab.run(1.5)
    return switch


def first(switch, test):
    return next(entry for entry in switch.entries.values() if test(entry))


def edit(test, **changes):
    def apply(switch):
        entry = first(switch, test)
        switch.entries[entry.key] = replace(entry, **changes)

    return apply


def swap_a_rule(switch):
    rule = switch.entries.pop(first(switch, is_unit_rule).key)
    stray = replace(rule, priority=7)
    switch.entries[stray.key] = stray


def wipe(switch):
    switch.entries.clear()
    switch.meters.clear()


@pytest.mark.parametrize(
    "damage",
    [
        edit(lambda entry: getattr(entry, "goto", None) == Table.ROUTE, goto=None),
        edit(is_unit_rule, actions=()),
        edit(lambda entry: isinstance(entry, Group), buckets=()),
        lambda switch: switch.meters.update({1: 5}),
        lambda switch: switch.entries.pop(first(switch, is_unit_rule).key),
        swap_a_rule,
        wipe,
    ],
    ids=["rule", "unit's rule", "group", "meter", "deleted", "swapped", "wiped"],
)
def test_any_damage_is_mended_within_ten_seconds(steady, damage):
    switch = next(s for s in steady.switches.values() if any(map(is_unit_rule, s.entries.values())))
    before = dict(switch.entries), dict(switch.meters)
    damage(switch)
    assert (switch.entries, switch.meters) != before
    steady.run(9)
    assert (switch.entries, switch.meters) == before
    assert steady.status()["problems"] == []


def test_a_large_table_is_read_in_small_slices_that_miss_nothing(steady):
    fake, switch = steady.switches["r3"], steady.controller.fabric.switches["r3"]
    rules = [unit_rule(f"10.130.{n // 250}.{n % 250}", fake.wiring, "") for n in range(600)]
    switch.reconciler.declare("many", rules)
    steady.settle()
    steady.take_changes()
    reads, tell = [], fake.tell

    def overhear(event):
        if isinstance(event, of.RulesRead):
            reads.append([rule for rule, _ in event.rules])
        tell(event)

    fake.tell = overhear
    steady.run(9)
    assert {rule for read in reads for rule in read} >= set(rules)
    assert max(map(len, reads)) < 150
    assert steady.take_changes() == []


def test_a_full_table_is_filled_once_it_has_room(steady):
    site = next(n for n, s in steady.switches.items() if any(map(is_unit_rule, s.entries.values())))
    before = dict(steady.switches[site].entries)
    switch = reconnect(steady, site, max_unit_rules=0)
    steady.run(9)
    assert any("full table" in problem for problem in steady.status()["problems"])
    switch.max_unit_rules = None
    steady.run(10)
    assert switch.entries == before
    assert steady.status()["problems"] == []


def test_a_rival_for_the_rules_is_named(lab):
    stray = Rule(Table.ROUTE, 999, match(in_port=7))
    for _ in range(4):
        lab.switches["r3"].entries[stray.key] = stray
        lab.run(2)
    [problem] = lab.status()["problems"]
    assert "something else keeps changing the rules of the switch of r3" in problem


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"unsupported": ("dec_ttl",)}, "lacks dec_ttl"),
        ({"unsupported": ("reads",)}, "will not list its rules"),
        ({"description": of.SwitchDescribed(groups=False)}, "lacks groups"),
        ({"description": of.SwitchDescribed(meters=False)}, "lacks meters"),
        (
            {"description": of.SwitchDescribed(missing_tables=3)},
            "5 tables, and needs tables 0 to 7",
        ),
    ],
)
def test_what_a_switch_lacks_is_named_and_worked_around(lab, changes, cause):
    reconnect(lab, "r3", **changes)
    lab.take_changes()
    lab.run(3)
    assert path(lab, "r4", "r0") == ["r4", "r3", "r1", "r0"]
    [problem] = lab.status()["problems"]
    assert cause in problem
    assert lab.take_changes() == []


def test_a_switch_that_stops_answering_is_listed_until_it_answers(lab):
    lab.switches["r4"].paused = True
    lab.run(3.5)
    assert "the switch of r4 is connected but does not answer" in lab.status()["problems"]
    lab.switches["r4"].paused = False
    lab.run(2)
    assert lab.status()["problems"] == []


def test_a_first_table_that_no_packet_reaches_is_named_until_one_does(lab):
    fake = lab.switches["r4"]
    lab.silent.add(("r3", "r4"))
    edge = lab.hosts.pop(("r4", fake.wiring.edge.port))
    reconnect(lab, "r4", description=of.SwitchDescribed(first_table=10))
    lab.run(3)
    assert any("no packet has reached table 10" in p for p in lab.status()["problems"])
    lab.hosts["r4", edge.port] = edge
    lab.run(1)
    assert not any("no packet" in problem for problem in lab.status()["problems"])
