"""Packets walk through the compiled tables of random directed clusters."""

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache._messages import service_address
from hubcache.controller.network.compiler import base_entries
from hubcache.controller.network.routing import Routes
from hubcache.controller.network.state import FabricState
from hubcache.controller.openflow.pipeline import Capabilities
from hubcache.controller.openflow.rules import CONTROLLER_PORT, ETH_ARP
from hubcache.controller.users.rules import user_rules
from hubcache.controller.users.users import User
from hubcache.topologies import Cluster
from hubcache.topologies._paths import configured_weights
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC, wire
from tests.controller.fakes import ORIGIN, Lab, diamond, unit
from tests.controller.walk import Table, from_host, tcp, walk


@st.composite
def clusters(draw):
    """A one-way ring, so that all is reachable, under any other one-way links. Ties are common."""
    names = [f"r{n}" for n in range(draw(st.integers(2, 7)))]
    ring = draw(st.permutations(names))
    ways = set(zip(ring, [*ring[1:], ring[0]], strict=True))
    ways |= {(a, b) for a in names for b in names if a != b and draw(st.integers(0, 9)) < 5}
    links = [
        {"from": a, "to": b, "delay_ms": draw(st.integers(0, 9)), "directed": True}
        for a, b in sorted(ways)
    ]
    sites = [{"name": name, "cache": 10**6} for name in names]
    return Cluster.model_validate(
        {"hub": "r0", "sites": sites, "links": links, "origins": [{"url": f"http://{ORIGIN}"}]}
    )


def reference(cluster):
    graph = nx.DiGraph()
    for link in cluster.links:
        graph.add_edge(link.source, link.target, weight=link.delay_ms)
    return graph, dict(nx.all_pairs_bellman_ford_path_length(graph))


def compiled(cluster, users=(), live=None, gateways=None, capabilities=None):
    wiring = wire(cluster)
    state = FabricState(
        cluster,
        wiring,
        Routes(list(wiring), configured_weights(cluster)),
        set(wiring) if live is None else live,
        {name: [("r0", 1.0)] for name in wiring} | (gateways or {}),
    )
    tables = {}
    for name in wiring:
        entries = base_entries(state, name, capabilities or Capabilities())
        entries += [r for u in users for r in user_rules(cluster, wiring[u.site], u, name)]
        tables[name] = Table(entries)
        assert len(tables[name].entries) == len(entries), "two entries share a key"
    return tables, wiring


@settings(max_examples=40)
@given(clusters(), st.data())
def test_every_fetch_reaches_the_nearest_ready_replica(cluster, data):
    graph, distance = reference(cluster)
    lab = Lab(cluster)
    held = {
        unit(f"v{n}"): data.draw(st.sets(st.sampled_from(sorted(lab.wiring)))) for n in range(3)
    }
    for wanted, holders in held.items():
        for name in holders:
            lab.edges[name].pinned[wanted.key] = wanted
            lab.edges[name].whole.add(wanted.key)
    lab.start_controller()
    lab.controller.strategy.place = lambda problem: None  # the replicas stay where they were found
    lab.connect_all()
    lab.run(3)

    for wanted, holders in held.items():
        assert lab.holders(wanted) == sorted(holders)
        for site in lab.wiring.keys() - holders:
            request = lab.dial(site, wanted)
            replica = lab.wiring[request.path[-1]]
            assert (request.port, request.packet["eth_dst"]) == (
                replica.edge.port,
                replica.edge.mac,
            )
            if holders:
                assert replica.name in holders
                assert distance[replica.name][site] == min(distance[h][site] for h in holders)
            else:
                assert replica.name == "r0"
            answer = from_host(replica.edge, request.packet["ipv4_src"], 40000)
            video = lab.walk(replica.name, answer | {"ipv4_src": request.packet["ipv4_dst"]})
            assert video.end == (site, lab.wiring[site].edge.port)
            assert video.packet["ipv4_dst"] == str(lab.wiring[site].edge.address)
            assert nx.path_weight(graph, video.path, "weight") == distance[replica.name][site]


@settings(max_examples=60)
@given(clusters())
def test_one_failed_link_never_loops_and_is_bypassed_where_an_alternate_exists(cluster):
    graph, distance = reference(cluster)
    tables, wiring = compiled(cluster)
    packets = {
        (a, b): from_host(wiring[a].edge, wiring[b].edge.address, 8081)
        for a in wiring
        for b in wiring
        if a != b
    }
    intact = {(a, b): walk(tables, wiring, a, packet).path for (a, b), packet in packets.items()}
    for ends in {frozenset(way) for way in graph.edges}:
        for name, table in tables.items():
            table.down_ports = {wiring[name].link_ports[n] for n in ends - {name} if name in ends}
        for (source, target), packet in packets.items():
            after = walk(tables, wiring, source, packet)
            assert nx.is_path(graph, after.path)
            if after.end == (target, wiring[target].edge.port):
                continue
            stuck = after.path[-1]
            assert stuck in ends and after.path == intact[source, target][: len(after.path)]
            for hop in set(graph[stuck]) - ends:
                assert distance[hop][target] >= distance[hop][stuck] + distance[stuck][target]


@settings(max_examples=30)
@given(clusters(), st.booleans())
def test_traffic_that_is_not_video_is_forwarded(cluster, groups):
    users = [
        User(f"10.1.0.{n}", f"02:00:00:00:00:{n:02x}", site.name, 100)
        for n, site in enumerate([*cluster.sites, cluster.sites[-1]], 1)
    ]
    tables, wiring = compiled(cluster, users, capabilities=Capabilities(groups=groups))
    router = wiring["r0"].router
    for user in users:
        out = walk(tables, wiring, user.site, tcp(100, user.mac, user.address, ORIGIN, 443))
        assert (out.end, out.packet["eth_dst"]) == (("r0", router.port), router.mac)
        arrivals = [walk(tables, wiring, "r0", from_host(router, user.address, 40000))]
        for other in set(users) - {user}:
            packet = tcp(100, other.mac, other.address, user.address, 22)
            arrivals.append(walk(tables, wiring, other.site, packet))
        for arrival in arrivals:
            assert (arrival.end, arrival.packet["eth_dst"]) == ((user.site, 100), user.mac)


USER = User("10.1.0.7", "02:00:00:00:00:07", "r4", 100)


def from_user(target, port):
    return tcp(USER.port, USER.mac, USER.address, target, port)


@pytest.mark.parametrize(
    ("live", "served_at"), [({"r0", "r3", "r4"}, "r4"), ({"r0", "r1", "r3"}, "r3"), ({"r0"}, "r0")]
)
def test_players_go_to_the_nearest_live_edge(live, served_at):
    tables, wiring = compiled(diamond(), [USER], live)
    arrival = walk(tables, wiring, "r4", from_user(ORIGIN, 80))
    assert arrival.end == (served_at, wiring[served_at].edge.port)


@pytest.mark.parametrize(
    ("scheme", "port", "quic_ends"), [("https", 443, "r4"), ("http", 80, "r0")]
)
def test_quic_to_an_https_origin_goes_to_the_edge_to_be_refused(scheme, port, quic_ends):
    files = {"cert_file": "a.pem", "key_file": "a.key"} if scheme == "https" else {}
    tables, wiring = compiled(diamond(origins=[{"url": f"{scheme}://{ORIGIN}", **files}]), [USER])
    packet = from_user(ORIGIN, port)
    assert walk(tables, wiring, "r4", packet).end == ("r4", wiring["r4"].edge.port)
    packet |= {"ip_proto": 17, "udp_dst": packet.pop("tcp_dst")}
    assert walk(tables, wiring, "r4", packet).end[0] == quic_ends


def test_with_no_live_edge_players_reach_the_origin():
    tables, wiring = compiled(diamond(), [USER], live=set())
    assert walk(tables, wiring, "r4", from_user(ORIGIN, 80)).end == ("r0", wiring["r0"].router.port)


def test_users_and_the_core_cannot_reach_what_is_for_edges():
    cluster = diamond(controller={"api": "192.0.2.1:8470", "openflow": "192.0.2.1:6653"})
    tables, wiring = compiled(cluster, [USER])
    edge = wiring["r1"].edge
    service = service_address("any", cluster.addressing.service_prefix)
    closed = [(service, 8081), (edge.address, 8081), (cluster.addressing.hairpin, 8081)]
    for target in [*closed, (edge.address, 22), ("192.0.2.1", 8470), ("192.0.2.1", 6653)]:
        for mac in (VIRTUAL_GATEWAY_MAC, edge.mac):
            assert walk(tables, wiring, "r4", from_user(*target) | {"eth_dst": mac}).port is None
    for target in closed:
        assert walk(tables, wiring, "r0", from_host(wiring["r0"].router, *target)).port is None
    assert walk(tables, wiring, "r4", from_user(edge.address, 8080)).end == ("r1", edge.port)
    posing = from_user(service, 8081) | {"ipv4_src": str(wiring["r4"].edge.address)}
    assert walk(tables, wiring, "r4", posing).end == ("r4", CONTROLLER_PORT)


def test_the_switch_itself_answers_arp_for_the_gateway():
    tables, wiring = compiled(diamond(), [USER])
    request = {"in_port": 100, "eth_src": USER.mac, "eth_type": ETH_ARP, "arp_op": 1}
    reply = walk(tables, wiring, "r4", request | {"arp_spa": USER.address, "arp_tpa": "10.0.0.1"})
    assert reply.end == ("r4", 100)
    fields = [reply.packet[name] for name in ("arp_op", "arp_spa", "arp_sha", "arp_tpa", "eth_dst")]
    assert fields == [2, "10.0.0.1", VIRTUAL_GATEWAY_MAC, USER.address, USER.mac]


def test_misses_split_between_gateways_by_their_shares():
    sites = [{"name": f"r{n}"} for n in range(4)] + [{"name": "r4", "backhaul": {"delay_ms": 9}}]
    cluster = diamond(sites=sites)
    tables, wiring = compiled(cluster, gateways={"r4": [("r4", 0.3), ("r0", 0.7)]})
    miss = from_host(wiring["r4"].edge, cluster.addressing.service_prefix[5], 8081)
    ends = [walk(tables, wiring, "r4", miss, flow_hash).path[-1] for flow_hash in range(100)]
    assert (ends.count("r4"), ends.count("r0")) == (30, 70)
    direct = walk(tables, wiring, "r4", from_host(wiring["r4"].edge, ORIGIN, 80))
    assert direct.end == ("r4", wiring["r4"].router.port)
