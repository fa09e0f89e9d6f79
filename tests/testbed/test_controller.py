"""The controller on real switches: weights, failover, restarts and what users can reach."""

import re
import signal
import time
from contextlib import contextmanager

import pytest

from hubcache._messages import service_address
from hubcache.controller.openflow.pipeline import Table
from hubcache.emulation.agent.spec import SWITCHES
from tests.testbed.helpers import Bed

CACHE_BYTES = 1_000_000  # two of the four videos
CLUSTER = {
    "hub": "hub",
    "backhaul": {"delay_ms": 5, "rate_mbps": 20},
    "segment_size": "200 kB",
    "sites": [
        {"name": "hub", "cache": 0},
        {"name": "home"},
        {"name": "near", "cache": CACHE_BYTES},
        {"name": "far", "cache": CACHE_BYTES},
    ],
    "links": [
        {"from": "hub", "to": "far", "delay_ms": 1, "rate_mbps": 10},
        {"from": "home", "to": "near", "delay_ms": 1, "rate_mbps": 20},
        {"from": "home", "to": "far", "delay_ms": 1, "rate_mbps": 10},
        {"from": "near", "to": "far", "delay_ms": 1, "rate_mbps": 10},
    ],
}
SEGMENT = "/v0/seg-3.m4s"


@pytest.fixture(scope="module")
def cluster():
    with Bed.of(CLUSTER, "crcbp", {"replicas": 2}, players={"count": 1, "sites": ["home"]}) as bed:
        bed.fetch("u1", "/v0/manifest.mpd")
        bed.fetch("u1", SEGMENT)
        yield bed


@pytest.fixture
def bed(cluster):
    """With both replicas ready and nothing left over from the test before."""

    def calm():
        status = cluster.status()
        return status.get("settled") and not (status["recovering"] or status["problems"])

    cluster.wait_until(lambda: calm() and cluster.holders("v0") == {"near", "far"}, "calm")
    cluster.wait_until(lambda: source(cluster) == "near", "the nearest replica")
    return cluster


def source(bed):
    reply = bed.fetch("u1", SEGMENT)
    assert reply.body == bed.original(SEGMENT)
    return reply.source.rpartition("=")[2]


def everything(bed):
    return {
        (site, line.strip())
        for site in bed.wiring
        for line in bed.rules(site) + bed.ofctl(site, "dump-groups").splitlines()[1:]
    }


@contextmanager
def paused_controller(bed):
    bed.services["controller"].send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        bed.services["controller"].send_signal(signal.SIGCONT)


def test_a_steady_network_causes_no_flow_changes(bed):
    flow_mods, end = bed.status()["flow_mods"], time.monotonic() + 6
    while time.monotonic() < end:
        assert source(bed) == "near"
    assert bed.status()["flow_mods"] == flow_mods
    assert bed.link_status("near", "home")["load_mbps"] > 0.1


def test_a_fade_moves_the_steering_to_another_replica(bed):
    bed.fade_link("home", "near")
    try:
        bed.wait_until(lambda: source(bed) == "far", "the other replica")
        assert bed.wiring["far"].edge.mac in "".join(
            rule for rule in bed.rules("home", f"table={Table.STEER:d}") if "priority=300" in rule
        )
    finally:
        bed.restore_link("home", "near")


def test_a_port_that_goes_down_fails_over_with_no_controller(bed):
    try:
        with paused_controller(bed):
            bed.fail_link("home", "near")
            bed.wait_until(lambda: source(bed) == "near", "the alternate path")
    finally:
        bed.restore_link("home", "near")


def test_a_silent_link_is_found_and_steered_around(bed):
    bed.silence_link("home", "near")
    try:
        bed.wait_until(lambda: not bed.link_status("near", "home")["up"], "the loss to be found")
        bed.wait_until(lambda: source(bed) == "far", "the other replica")
    finally:
        bed.restore_link("home", "near")


def test_a_rule_that_changes_under_a_transfer_still_gives_the_right_bytes(bed):
    def resumed():
        return bed.packets("home", f"table={Table.TALLY:d},dl_dst={bed.wiring['far'].edge.mac}")

    before, target = resumed(), bed.directory / "cut-short"
    with paused_controller(bed):
        bed.set_link_rates({("near", "home"): 0.1}, report=False)
        download = bed.spawn("u1", "curl", "-sSN", "-o", target, bed.origin_url + SEGMENT)
        bed.wait_until(lambda: target.exists() and target.stat().st_size, "the first bytes")
        assert target.stat().st_size < len(bed.original(SEGMENT))
    bed.api("/v1/links/near/home", "PUT", {"rate_mbps": 1})
    try:
        assert download.wait(30).returncode == 0
        assert target.read_bytes() == bed.original(SEGMENT)
        assert resumed() > before
    finally:
        bed.api("/v1/links/near/home", "PUT", {"rate_mbps": None})
        bed.set_link_rates(
            {("near", "home"): bed.blueprint.shapes["near", "home"].rate_mbps}, report=False
        )


def test_a_restarted_controller_wipes_no_rule_and_refills_nothing(bed):
    rules, fetches = everything(bed), len(bed.origin_requests())
    bed.kill_controller()
    for host in ("u1", bed.edge_host("home"), bed.edge_host("near")):
        bed.run(host, "ip", "neighbour", "flush", "all")
    assert source(bed) == "near", "the switches answer ARP and steer without the controller"
    bed.start_controller()
    bed.wait_until(lambda: bed.status().get("recovering") is False, "the recovery")
    bed.wait_for("settled")
    assert bed.status()["flow_mods"] == 0
    assert everything(bed) == rules
    assert [user["site"] for user in bed.status()["users"]] == ["home"]
    assert bed.metric("hubcache_cache_orders_total") == 0
    assert len(bed.origin_requests()) == fetches


def test_a_restarted_switch_gets_its_rules_back(bed):
    rules = everything(bed)
    bed.restart_switch("home")
    bed.wait_until(lambda: bed.rules("home"), "the first rules")
    bed.wait_until(lambda: source(bed) == "near" and not bed.status()["problems"], "the links")
    bed.wait_for("settled")
    assert everything(bed) == rules


def test_a_full_table_degrades_to_the_default_route(bed):
    table = f"{Table.STEER:d}"
    limit = len(bed.rules("home", f"table={table}"))
    bridge = bed.blueprint.bridges["home"]
    create = [
        "--",
        "--id=@t",
        "create",
        "Flow_Table",
        f"flow_limit={limit}",
        "overflow_policy=refuse",
    ]
    bed.run(
        SWITCHES, "ovs-vsctl", *create, "--", "set", "bridge", bridge, f"flow_tables:{table}=@t"
    )
    try:
        bed.fetch("u1", "/v1/manifest.mpd")
        bed.fetch("u1", "/v1/seg-1.m4s")
        bed.wait_until(lambda: bed.site_status("home")["omitted_rules"] == 1, "a rule left out")
        assert bed.metric("hubcache_openflow_errors_total", site="home") > 0
        for path in ("/v0/seg-2.m4s", "/v1/seg-2.m4s"):
            assert bed.fetch("u1", path).body == bed.original(path)
    finally:
        bed.run(SWITCHES, "ovs-vsctl", "clear", "bridge", bridge, "flow_tables")
        bed.services["controller"].send_signal(signal.SIGHUP)
    bed.wait_until(
        lambda: bed.metric("hubcache_config_reloads_total", result="success"), "a reload"
    )


def test_users_reach_each_other_and_the_core_but_nothing_of_the_edges(bed):
    other = bed.add_user("far")
    origin = bed.blueprint.origin_address
    for host, target in ((other, origin), ("u1", origin), ("u1", bed.address_of(other))):
        bed.run(host, "ping", "-c", 1, "-w", 10, target)
    plan, edge = bed.cluster.addressing, bed.wiring["near"].edge.address
    assert bed.fetch("u1", f"http://{edge}:{plan.player_port}{SEGMENT}").status == 200

    def dropped():
        flows = bed.ofctl("home", "dump-flows")
        return sum(map(int, re.findall(r"n_packets=(\d+).*actions=drop", flows)))

    closed = (edge, service_address("any", plan.service_prefix))
    dials = [bed.spawn("u1", "curl", "-m", 1, f"http://{a}:{plan.peer_port}/") for a in closed]
    assert [dial.wait(10).returncode for dial in dials] == [28, 28], "both time out"
    bed.wait_until(lambda: dropped() >= 2, "the drop rules to count them")
