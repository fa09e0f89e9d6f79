"""Follows docs/in-band.md on plain namespaces: a loop, radios that are learning bridges, DHCP from
dnsmasq, and no management network. The tests share one cluster, and each leaves it whole."""

import os
import random
import re
from contextlib import closing, contextmanager

import pytest

from hubcache.emulation.testbed.sandbox import wait_until
from tests.testbed.machines import Machines, how_to

SITES = ("hub", "hill", "vale")
RADIOS = {"hub-hill": (3, 2), "hub-vale": (4, 1), "hill-vale": (3, 2)}
SEGMENTS, FILMS = 16, 6
ORIGIN = "http://198.51.100.10"

DHCP_SCRIPT = """#!/bin/sh
[ $1 = bound ] || exit 0
ip address add $ip/$mask dev $interface
ip route add default via $router
"""


class Cluster:
    def __init__(self, machines):
        self.machines = machines
        self.on = machines.on
        self.films = iter(range(FILMS))

    def status(self):
        return self.machines.json(
            "switch-hub",
            "curl -sS --retry 30 --retry-connrefused --retry-delay 1 --cacert ca.pem "
            '-H "Authorization: Bearer $(cat token)" https://10.0.1.1:8470/v1/status',
        )

    def wait_for_problem(self, text):
        return wait_until(
            lambda: [p for p in self.status()["problems"] if text in p], text, 60, 0.2
        )

    def wait_until_well(self):
        seen = []

        def well():
            status = self.status()
            seen[:] = [p for p in status["problems"] if "faded" not in p]
            return status["ready"] and not status["recovering"] and not seen

        try:
            wait_until(well, "no problems", 90, 0.2)
        except Exception as error:
            raise AssertionError(seen) from error

    def play(self, user, film, segments=range(SEGMENTS)):
        """The source of each segment. There is one connection, and no second try."""
        names = ["index.m3u8", *(f"{n}.ts" for n in segments)]
        fetches = " ".join(f"-o {user}/{name} {ORIGIN}/{film}/{name}" for name in names)
        heads = self.on(user, f"curl -sS --fail --fail-early --max-time 60 -D - {fetches}")
        directory = self.machines.directory
        for name in names:
            assert (directory / user / name).read_bytes() == (
                directory / f"www/{film}/{name}"
            ).read_bytes()
        return re.findall(r"Hubcache-Source: (\w+)", heads)[1:]

    @contextmanager
    def fault(self, machine, breaks, mends):
        self.on(machine, breaks)
        yield
        self.on(machine, mends)
        self.wait_until_well()


def write_films(directory):
    draw = random.Random(1)
    for film in range(FILMS):
        (folder := directory / "www" / str(film)).mkdir(parents=True)
        entries = "".join(f"#EXTINF:2,\n{n}.ts\n" for n in range(SEGMENTS))
        playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{entries}#EXT-X-ENDLIST\n"
        (folder / "index.m3u8").write_text(playlist)
        for n in range(SEGMENTS):
            (folder / f"{n}.ts").write_bytes(draw.randbytes(40_000))
        for file in folder.iterdir():
            os.utime(file, (1e9, 1e9))


def lay_cables(machines):
    for site, port in zip(SITES, (1, 1, 3), strict=True):
        machines.cable(f"switch-{site}", f"eth{port}", f"edge-{site}", "eth1")
    for site in SITES[1:]:
        machines.cable(f"switch-{site}", "eth4", f"user-{site}", "eth1")
    machines.cable("switch-hub", "eth2", "core", "eth1")
    for radio, ports in RADIOS.items():
        machines.on(radio, "ip link add air up type bridge mcast_snooping 0")
        for site, port in zip(radio.split("-"), ports, strict=True):
            machines.cable(f"switch-{site}", f"eth{port}", radio, site)
            machines.on(radio, f"ip link set {site} master air up")
        machines.on(radio, f"tcpdump -lnei air ether multicast > {radio}/flooded &")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("c")
    file, steps = how_to("in-band.md")
    (directory / "cluster.yaml").write_text(file)
    (directory / "dhcp").write_text(DHCP_SCRIPT)
    (directory / "dhcp").chmod(0o755)
    write_films(directory)
    earlier = dict(reversed(how_to("own-switches.md")[1]))
    names = [f"{kind}-{site}" for kind in ("switch", "edge") for site in SITES]
    with closing(Machines(directory, [*names, *RADIOS, "core", "user-hill", "user-vale"])) as m:
        lay_cables(m)
        m.on("switch-hub", earlier["the controller"].replace("192.168.50.1", "10.0.1.1"))
        m.on("core", earlier["the core router"])
        m.on(
            "core",
            "ip address add 198.51.100.10/32 dev lo\n"
            "python -m http.server -p HTTP/1.1 -d www -b 198.51.100.10 80 2> origin.log &",
        )
        for site in SITES:
            m.on(
                f"edge-{site}",
                earlier["edge hub"].replace("hub ", f"{site} ").replace("-hub", f"-{site}"),
            )
        for where, text in reversed(steps):
            m.on("core" if where == "the core router" else where.replace(" ", "-"), text)
        cluster = Cluster(m)
        cluster.wait_until_well()
        for site in SITES[1:]:
            m.on(f"user-{site}", "ip link set eth1 up; udhcpc -nqi eth1 -s ./dhcp -t 30 -T 1")
        yield cluster


def test_a_dhcp_client_plays_video_that_is_steered_to_its_neighbour(cluster):
    film = next(cluster.films)
    cluster.play("user-hill", film)
    wait_until(lambda: cluster.status()["sites"][2]["steering_rules"] >= 2, "steering", 60, 0.2)
    cluster.wait_until_well()
    assert cluster.play("user-vale", film)[0] == "peer"
    assert {user["site"] for user in cluster.status()["users"]} == {"hill", "vale"}


def test_a_silent_link_fails_no_segment_and_no_switch_loses_control(cluster):
    film, log = next(cluster.films), cluster.machines.directory / "log"
    cluster.play("user-hill", film, range(2))
    with cluster.fault("hub-hill", "ip link set hill nomaster", "ip link set hill master air"):
        cluster.play("user-hill", film, range(2, SEGMENTS))
        cluster.play("user-hill", next(cluster.films))
        cluster.wait_for_problem("the link from hub to hill is down")
    assert "the switch of hill has connected" in log.read_text()
    assert "has disconnected" not in log.read_text()


def test_users_and_the_core_cannot_reach_the_control_plane(cluster):
    def reached(machine, wait_s, *targets):
        dials = (f"(timeout {wait_s} bash -c '</dev/tcp/{t}' && echo {t}) &" for t in targets)
        return cluster.on(machine, " ".join(dials) + " wait").split()

    api, peer_port = "10.0.1.1/8470", "10.0.0.11/8081"
    assert sorted(reached("edge-vale", 30, api, peer_port)) == [peer_port, api]
    for machine in ("user-hill", "core"):
        assert reached(machine, 1, api, peer_port, "10.0.1.1/6653") == []


def test_players_leave_an_edge_whose_cable_is_out(cluster):
    drop = "tc qdisc add dev eth1 root pfifo limit 0"
    with cluster.fault("edge-vale", drop, "tc qdisc del dev eth1 root"):
        cluster.wait_for_problem("the edge of vale, 10.0.0.12, does not answer on port 3")
        assert cluster.play("user-vale", 0, range(2)) == ["local", "local"]


def test_a_small_mtu_is_found_and_video_flows(cluster):
    small = "ip link set hill mtu 1400; ip link set hub mtu 1400"
    with cluster.fault("hub-hill", small, small.replace("1400", "1500")):
        cluster.wait_for_problem("the link from hub to hill has an MTU of about 1400")
        cluster.play("user-hill", next(cluster.films))


def test_nothing_was_broadcast_over_a_radio(cluster):
    cluster.on("user-hill", "ping -bc1 -W0.1 10.1.255.255 || true")
    for radio in RADIOS:
        # One of our own shows that the capture works.
        cluster.on(radio, "ip address add 192.0.2.1/24 dev air; ping -c1 -W0.1 192.0.2.2 || true")
        capture = cluster.machines.directory / radio / "flooded"
        lines = wait_until(capture.read_text, "the capture", 30).splitlines()
        assert [line for line in lines if "192.0.2.2" not in line] == []


def test_players_reach_the_origin_when_their_edge_stops_while_the_controller_is_down(cluster):
    """It comes last, since it leaves the cluster so."""
    for machine, port in (("switch-hub", 8470), ("edge-hill", 8080)):
        listener = f"ss -Hltnp sport = {port}"
        [pid] = set(re.findall(r"pid=(\d+)", cluster.on(machine, listener)))
        cluster.on(machine, f"kill -9 {pid}; while {listener} | grep -q .; do sleep 0.05; done")
    fetch = f"curl -sS --fail -m 30 -D - -o passed.ts {ORIGIN}/0/0.ts"
    head = cluster.on("user-hill", f"for _ in 1 2 3 4 5; do {fetch} && break; done")
    directory = cluster.machines.directory
    assert (directory / "passed.ts").read_bytes() == (directory / "www/0/0.ts").read_bytes()
    assert "Hubcache" not in head
