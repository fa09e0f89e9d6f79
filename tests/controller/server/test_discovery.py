"""Discovery among switches in memory, joined by radios that learn."""

import heapq
import itertools
import socket
import ssl
import struct
import subprocess
import sys
from ipaddress import IPv4Address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache.controller.openflow import messages as of
from hubcache.controller.server.discovery_draft import Draft
from hubcache.controller.server.discovery_probing import Findings, FoundHost, FoundSwitch, Prober
from hubcache.edge.authority import Authority
from hubcache.topologies import load_cluster
from hubcache.topologies._settings import Addressing
from hubcache.topologies._wiring import LOCAL_PORT, wire

CONTROL_S = 0.02


class Switch:
    def __init__(self, air, dpid):
        self.air, self.dpid, self.rules = air, dpid, set()

    def send(self, commands):
        air = self.air
        for command in commands:
            match command:
                case of.Install(rule):
                    self.rules.add(rule)
                case of.Remove(rule):
                    self.rules.remove(rule)
                case of.Barrier(serial):
                    air.tell(0, self.dpid, of.BarrierReply(serial))
                case of.DescribePorts():
                    up = dict.fromkeys([*range(1, 6), LOCAL_PORT], True)
                    air.tell(0, self.dpid, of.PortsDescribed(up, {LOCAL_PORT: f"s{self.dpid}"}))
                case of.PacketOut(frame, ports):
                    for port in ports:
                        air.carry((self.dpid, port), frame)


class Air:
    """`ways` has the delay in ms by sender and receiver, where 23 is port 3 of switch 2."""

    def __init__(self, ways):
        self.ways = {(divmod(a, 10), divmod(b, 10)): ms for (a, b), ms in ways.items()}
        self.switches = [Switch(self, dpid) for dpid in {e[0] for way in self.ways for e in way}]
        self.prober = Prober(self.switches, Addressing(), 60)
        self.now, self.events, self.learnt, self.order = 0, [], {}, itertools.count()

    def tell(self, after_s, dpid, event):
        heapq.heappush(self.events, (self.now + CONTROL_S + after_s, next(self.order), dpid, event))

    def carry(self, sender, frame):
        self.learnt[frame[6:12]] = sender
        for (a, b), ms in self.ways.items():
            if a == sender and self.learnt.get(frame[:6], b) == b:
                self.tell(ms / 1000, b[0], of.PacketIn(b[1], frame))

    def settle(self):
        while self.events:
            self.now, _, dpid, event = heapq.heappop(self.events)
            self.prober.handle(self.now, dpid, event)

    def findings(self):
        self.prober.prepare(self.now)
        self.settle()
        for switch in self.switches * 2:
            for port, mac in self.prober.probes(switch.dpid):
                self.prober.probe(self.now, switch.dpid, port, mac)
            self.settle()
        self.prober.withdraw(self.now)
        assert not any(switch.rules for switch in self.switches)
        return self.prober.findings


def both(*links):
    return {way: ms for a, b, ms in links for way in ((a, b), (b, a))}


def draft(ways, hub="s1", access_points=()):
    return Draft(Air(ways).findings(), hub, access_points)


def links(found):
    return [
        f"{k.source}:{k.from_port}{'>' if k.directed else '-'}{k.target}:{k.to_port} {k.delay_ms:g}"
        for k in found.cluster.links
    ]


def says(found, text):
    return any(text in note for note in found.notes)


def test_parallel_and_one_way_links_are_found_with_delays_less_the_control_channels():
    found = draft(both((11, 21, 4), (12, 22, 7), (23, 31, 2)) | {(32, 13): 5})
    assert links(found) == ["s1:1-s2:1 4", "s1:2-s2:2 7", "s2:3-s3:1 2", "s3:2>s1:3 5"]
    assert says(found, "One-way: nothing came back from port 3 of s1")


def test_stations_that_hear_only_their_access_point_need_no_guess():
    found = draft(both((11, 21, 3), (21, 31, 4)))
    assert links(found) == ["s1:1-s2:1 3", "s2:1-s3:1 4"]
    assert says(found, "Point-to-multipoint: port 1 of s2 is the access point of s1, s3.")


@pytest.mark.parametrize(
    ("delays", "named", "expected", "note"),
    [
        ((3, 4, 7), (), ["s1:1-s2:1 3", "s2:1-s3:1 4"], "its delays are the least"),
        ((1, 1, 1), (), ["s1:1-s2:1 1", "s1:1-s3:1 1"], "the nearest to the hub"),
        ((1, 1, 1), ["s3:1"], ["s1:1-s3:1 1", "s2:1-s3:1 1"], "hear each other too"),
    ],
)
def test_stations_that_hear_each_other_are_a_star_and_not_a_mesh(delays, named, expected, note):
    ways = both(*zip((11, 21, 11), (21, 31, 31), delays, strict=True))
    found = draft(ways, access_points=named)
    assert links(found) == expected
    assert says(found, note)
    assert says(found, "see --access-point") == (not named)


def test_a_site_that_cannot_answer_is_left_out_and_named():
    found = draft(both((11, 21, 1)) | {(22, 31): 1})
    assert [site.name for site in found.cluster.sites] == ["s1", "s2"]
    assert says(found, "Left out: s3 (0x3)")


def test_a_guessed_port_is_a_spare_one_and_has_a_comment_above_it():
    lines = draft(both((11, 21, 1))).text().replace("\n#  ", "").replace("\n  #  ", "").split("\n")
    for entry, comment in (
        ("backhaul: {delay_ms: 30, port: 3}", "Guessed: the backhaul's port"),
        ("  - {name: s2, dpid: '0x2', edge: {port: 2}}", "Guessed: s2's edge port"),
    ):
        assert comment in lines[lines.index(entry) - 1]


def test_before_any_edge_runs_the_one_host_that_answers_is_the_hubs_router():
    findings = Air(both((11, 21, 1))).findings()
    router = FoundHost("02:00:00:00:00:03", IPv4Address("10.0.0.3"), CONTROL_S + 0.08)
    findings.switches[2].hosts[4] = {router.address: router}
    cluster = Draft(findings).cluster
    assert (cluster.hub, cluster.backhaul.port, cluster.backhaul.delay_ms) == ("s2", 4, 40)
    assert cluster.backhaul.router_mac == router.mac


@pytest.mark.parametrize(
    ("bridges", "names"),
    [
        (["br0", "hill"], ["site-1", "hill"]),
        (["radio", "radio"], ["site-1", "site-2"]),
        (["site-2", "a\nb"], ["site-1", "site-2"]),
    ],
)
def test_a_bridges_name_is_used_only_where_it_tells_the_site(bridges, names):
    findings = Air(both((11, 21, 1))).findings()
    for switch, bridge in zip(findings.switches.values(), bridges, strict=True):
        switch.bridge = bridge
    assert [site.name for site in Draft(findings, "0x1").cluster.sites] == names


def test_an_unknown_hub_is_refused_with_the_names_that_there_are():
    with pytest.raises(InputError, match=r"--hub: .* 'north'; there are s1, s2"):
        draft(both((11, 21, 1)), "north")


ENDS = st.tuples(st.integers(1, 4), st.integers(1, 3))


@settings(max_examples=40)
@given(st.lists(st.tuples(ENDS, ENDS, st.booleans()), max_size=8))
def test_whatever_is_heard_the_file_is_one_that_the_controller_accepts(tmp_path_factory, heard):
    switches = {d: FoundSwitch(d, ports=dict.fromkeys((1, 2, 3), True)) for d in range(1, 5)}
    ways = [way for a, b, two in heard for way in ((a, b), (b, a))[: 1 + two]]
    found = Draft(Findings(switches, dict.fromkeys(ways, 0.001)))
    (path := tmp_path_factory.getbasetemp() / "found.yaml").write_text(found.text())
    assert wire(load_cluster(path)) == wire(found.cluster)


@given(st.sampled_from([b"\x08\x00", b"\x08\x06", b"\x88\xb5"]), st.binary(max_size=80))
def test_frames_that_answer_nothing_of_ours_change_nothing(ethertype, body):
    air = Air(both((11, 21, 1)))
    findings = air.findings()
    before = repr(findings)
    air.prober.handle(air.now, 1, of.PacketIn(2, bytes(12) + ethertype + body))
    assert repr(findings) == before


def test_the_command_keeps_an_existing_file_and_says_when_no_switch_comes(cli, tmp_path):
    (tmp_path / "cluster.yaml").write_text("mine")
    options = ("discover", "--listen=127.0.0.1:0", "--wait=0")
    assert "--force" in cli.error(*options, cwd=tmp_path)
    done = cli(*options, "--force", cwd=tmp_path)
    assert (done.returncode, "no switch connected" in done.stderr) == (1, True)
    assert (tmp_path / "cluster.yaml").read_text() == "mine"


def test_over_tls_an_interrupted_run_takes_its_rules_back_and_writes_nothing(tmp_path):
    tls = Authority(tmp_path / "ca").issue("both", "127.0.0.1")
    context = ssl.create_default_context(cafile=tls.ca_file)
    context.load_cert_chain(tls.cert_file, tls.key_file)
    argv = [sys.executable, "-m", "hubcache", "discover", "--listen=127.0.0.1:0", "--switches=1"]
    argv += ["--wait=60", "--duration=30", *(f"--{k.replace('_', '-')}={v}" for k, v in tls)]
    flow_mods, stopped = [], False
    with subprocess.Popen(argv, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        address = "127.0.0.1", int(process.stderr.readline().rpartition(":")[2])
        with (
            context.wrap_socket(socket.create_connection(address), server_hostname=address[0]) as s,
            s.makefile("rb") as stream,
        ):
            # By request: hello, features, the ports (port 1 alone), and barrier.
            replies = {0: (0, b""), 5: (6, struct.pack("!QIB11x", 7, 0, 254)), 20: (21, b"")}
            replies[18] = 19, struct.pack("!H6xI60x", 13, 1)
            while header := stream.read(8):
                _, kind, length, xid = struct.unpack("!BBHI", header)
                body = stream.read(length - 8)
                if kind in replies:
                    answer, content = replies[kind]
                    s.sendall(struct.pack("!BBHI", 4, answer, 8 + len(content), xid) + content)
                elif kind == 14:
                    flow_mods.append((*struct.unpack_from("!B2xH", body, 17), body[22:24]))
                elif kind == 13 and not stopped:  # the first probe
                    process.terminate()
                    stopped = True
        assert "interrupted" in process.stderr.read()
    added = [(priority, expires) for command, expires, priority in flow_mods if command == 0]
    removed = [priority for command, _, priority in flow_mods if command == 4]
    assert [priority for priority, _ in added] == removed
    assert len(added) == 4
    assert all(expires for _, expires in added)
    assert not (tmp_path / "cluster.yaml").exists()
