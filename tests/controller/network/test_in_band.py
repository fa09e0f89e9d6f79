"""Control packets walk through the tables of random clusters, in every copy."""

import itertools

import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache.controller.network.in_band import ControlPaths
from hubcache.controller.openflow.rules import IN_PORT, Output, SetField
from hubcache.topologies import Cluster
from hubcache.topologies._wiring import wire
from tests.controller.fakes import USER_PORT, Lab, diamond
from tests.controller.walk import Table, from_host, tcp

CONTROLLER = {"in_band": {}, "openflow": "10.0.1.1:6653", "api": "10.0.1.1:8470"}


@st.composite
def clusters(draw):
    """A tree and a few more links, some of them parallel or on a shared port."""
    count = draw(st.integers(2, 7))
    pairs = [(draw(st.integers(0, n - 1)), n) for n in range(1, count)]
    pairs += draw(
        st.lists(st.sampled_from(list(itertools.combinations(range(count), 2))), max_size=4)
    )
    links = [
        {"from": f"r{a}", "to": f"r{b}", "delay_ms": draw(st.integers(0, 9))}
        | ({"from_port": 50} if (a, b) not in pairs[:index] and draw(st.booleans()) else {})
        for index, (a, b) in enumerate(pairs)
    ]
    controller = CONTROLLER | draw(st.sampled_from([{}, {"in_band": {"port": 60}}]))
    sites = [{"name": f"r{n}"} for n in range(count)]
    return Cluster.model_validate(
        {"hub": "r0", "sites": sites, "links": links, "controller": controller}
    )


def cables_of(wiring):
    """By the MACs of its ends, the sites that each direction of each cable joins, and the port."""
    return {
        (cable.mac, cable.peer_mac): (name, peer, cable.peer_port)
        for name, site in wiring.items()
        for peer, cables in site.cables.items()
        for cable in cables
    }


def copies(tables, wiring, site, source, target, broken):
    """How many copies of a packet arrive, and how many cross a link."""
    cables, arrived, crossed = cables_of(wiring), 0, 0
    own_mac = {
        (name, c.port): c.mac for name, s in wiring.items() for cs in s.cables.values() for c in cs
    }
    travelling = [(site, from_host(source, target.address, 6653))]
    while travelling:
        site, packet = travelling.pop()
        rule = tables[site].lookup(0, packet)
        for action in rule.actions if rule else ():
            if isinstance(action, SetField):
                packet[action.name] = action.value
            elif isinstance(action, Output):
                assert action.port != packet["in_port"], "OpenFlow would drop it"
                port = packet["in_port"] if action.port == IN_PORT else action.port
                if (site, port) not in own_mac:
                    assert (port, packet["eth_dst"]) == (target.port, target.mac)
                    arrived += 1
                elif (macs := (own_mac[site, port], packet["eth_dst"])) not in broken:
                    crossed += 1
                    assert crossed < 200, "a storm"
                    travelling.append((cables[macs][1], packet | {"in_port": cables[macs][2]}))
    return arrived


def connects(tables, wiring, site, broken):
    local, controller = wiring[site].local, wiring["r0"].controller
    up = copies(tables, wiring, site, local, controller, broken)
    return bool(up and copies(tables, wiring, "r0", controller, local, broken))


def tables_for(paths, wiring, site, broken=frozenset(), connected=True):
    rules = paths.rules(site, broken, connected)
    assert all(len({rule.key for rule in some}) == len(some) for some in rules.values())
    return {name: Table(rules.get(name, ())) for name in wiring}


def joined(wiring, broken):
    graph = nx.Graph([ends[:2] for macs, ends in cables_of(wiring).items() if macs not in broken])
    graph.add_node("r0")
    return nx.node_connected_component(graph, "r0") - {"r0"}


def failures(wiring):
    """Each cable, and all the cables of each switch."""
    cables = cables_of(wiring)
    yield from ({macs, macs[::-1]} for macs in cables if macs < macs[::-1])
    yield from ({macs for macs, ends in cables.items() if name in ends} for name in wiring)


@settings(max_examples=60)
@given(clusters())
def test_no_single_failure_needs_a_new_rule(cluster):
    wiring = wire(cluster)
    paths = ControlPaths(cluster, wiring)
    tables = {site: tables_for(paths, wiring, site) for site in wiring}
    for broken in (set(), *failures(wiring)):
        for site in joined(wiring, broken):
            assert connects(tables[site], wiring, site, broken)
    hub = wiring["r0"]
    assert hub.local == hub.controller or connects(tables["r0"], wiring, "r0", set())


@settings(max_examples=60)
@given(clusters(), st.data())
def test_any_path_that_is_left_is_found_and_the_sites_own_rules_stay(cluster, data):
    wiring = wire(cluster)
    paths, cables = ControlPaths(cluster, wiring), cables_of(wiring)
    broken = set().union(*data.draw(st.lists(st.sampled_from(list(failures(wiring))), max_size=3)))
    for site in joined(wiring, broken):
        own = {macs for macs, ends in cables.items() if site in ends}
        for known, connected in ((broken, True), (broken | own, False)):
            tables = tables_for(paths, wiring, site, known, connected)
            assert connects(tables, wiring, site, broken)
            assert tables[site].entries == tables_for(paths, wiring, site)[site].entries


def test_the_controller_adds_a_third_path_while_one_of_two_is_down():
    links = [
        {"from": a, "to": b, "delay_ms": 3}
        for n in (1, 2, 3)
        for a, b in (("r0", f"r{n}"), (f"r{n}", "r4"))
    ]
    lab = Lab(diamond(links=links, controller=CONTROLLER))
    before, cables = dict(lab.switches["r3"].entries), cables_of(lab.wiring)
    broken = {macs for macs, ends in cables.items() if "r4" in ends and "r3" not in ends}
    assert not connects(lab.switches, lab.wiring, "r4", broken)
    lab.silent |= {("r1", "r4"), ("r4", "r1")}
    lab.run(2)
    assert connects(lab.switches, lab.wiring, "r4", broken)
    lab.silent.clear()
    lab.run(2)
    assert lab.switches["r3"].entries == before


def test_a_stalled_connection_fails_no_link_but_a_dead_switch_does():
    lab = Lab(diamond(controller=CONTROLLER))
    lab.switches["r4"].paused = True
    lab.run(0.9)
    lab.switches["r4"].paused = False
    lab.run(0.2)
    assert lab.status()["problems"] == []
    lab.switches["r4"].paused = True
    lab.run(1.8)
    assert "the link from r4 to r3 is down" in lab.status()["problems"]


def test_only_edges_and_switches_reach_the_controller():
    lab = Lab(diamond(controller=CONTROLLER))
    hub, site, user = lab.wiring["r0"], lab.wiring["r4"], lab.attach("r4")
    assert lab.walk("r4", from_host(site.edge, "10.0.1.1", 8470)).end == ("r0", hub.controller.port)
    back = from_host(hub.controller, site.edge.address, 40000)
    assert lab.walk("r0", back).end == ("r4", site.edge.port)
    for address, port in itertools.product(
        ("10.0.1.1", site.local.address), (8470, 6653, 8080, 53)
    ):
        for mac in (hub.label_mac, hub.controller.mac, user["eth_dst"]):
            packet = tcp(USER_PORT, user["eth_src"], user["ipv4_src"], address, port)
            assert lab.walk("r4", packet | {"eth_dst": mac}).port is None
        assert lab.walk("r0", from_host(hub.router, address, port)).port is None
    posing = from_host(site.local, "10.0.1.1", 6653) | {"in_port": USER_PORT}
    assert lab.walk("r4", posing).path == ["r4"]
