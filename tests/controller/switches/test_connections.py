"""Switches that misbehave on a real socket, and the codec between them and the controller."""

import asyncio
import ssl
import struct
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.controller.openflow import app, codec, connection, notices
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import Group, Rule
from hubcache.controller.openflow.sharing import Share
from hubcache.controller.server.auth import openflow_tls
from hubcache.controller.server.service import Service
from hubcache.edge.authority import Authority
from hubcache.topologies import save_cluster
from tests.controller.fakes import Lab, arp_request, diamond

HELLO, ERROR, FEATURES, PACKET_IN, FLOW_MOD, REQUEST, REPLY, BARRIER = 0, 1, 5, 10, 14, 18, 19, 20
FLOWS, AGGREGATE, PORT_STATS, GROUPS, TABLES, PORTS = 1, 2, 4, 7, 12, 13


def message(kind, body=b"", xid=0, version=4):
    return struct.pack("!BBHI", version, kind, 8 + len(body), xid) + body


def reply(kind, body=b"", xid=0):
    return message(REPLY, struct.pack("!H6x", kind) + body, xid)


def packet_in(frame, port=9, table=0, cookie=0):
    head = struct.pack("!IHBBQ", 2**32 - 1, len(frame), 0, table, cookie)
    return message(PACKET_IN, head + struct.pack("!HHII6x", 1, 12, 0x80000004, port) + frame)


class Switch:
    """Speaks just enough OpenFlow, holds nothing, and refuses questions that it does not know."""

    def __init__(self, dpid=1, auxiliary=0, hello=message(HELLO), ignores=(), refuses=None):  # noqa: B008
        self.features = struct.pack("!QIBB10x", dpid, 0, 254, auxiliary)
        self.hello, self.ignores, self.refuses = hello, ignores, refuses
        self.bodies = {FLOWS: b"", GROUPS: b"", PORT_STATS: b"", AGGREGATE: bytes(24)}
        self.bodies[PORTS] = struct.pack("!I12x16s32x", 1, b"s1-eth1")
        self.heard = []

    async def run(self, port, tls):
        with suppress(OSError, EOFError):
            reader, self.writer = await asyncio.open_connection("127.0.0.1", port, ssl=tls)
            try:
                self.writer.write(self.hello)
                while True:
                    _, kind, length, xid = struct.unpack("!BBHI", await reader.readexactly(8))
                    self.heard.append(kind)
                    self.writer.write(self.answer(kind, await reader.readexactly(length - 8), xid))
            finally:
                self.writer.transport.abort()

    def answer(self, kind, body, xid):
        if kind in self.ignores:
            return b""
        unknown = kind == REQUEST and body[1] not in self.bodies
        if unknown or (self.refuses and self.refuses(kind, body)):
            return message(ERROR, struct.pack("!HH", 1, 2), xid)
        if kind == REQUEST:
            return reply(body[1], self.bodies[body[1]], xid)
        if kind in (FEATURES, BARRIER):
            return message(kind + 1, self.features if kind == FEATURES else b"", xid)
        return b""


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(folder, tls=None):
    save_cluster(diamond(), folder / "cluster.yaml")
    service = Service(folder / "cluster.yaml")
    board, tasks = service.switchboard(guest=False), []
    server = await asyncio.get_running_loop().create_server(
        lambda: app.Datapath(board, openflow_tls(tls, folder)), "127.0.0.1", 0
    )

    def dial(switch, context=None):
        tasks.append(asyncio.create_task(switch.run(server.sockets[0].getsockname()[1], context)))
        return tasks[-1]

    service.dial, service.r0 = dial, service.controller.fabric.switches["r0"]
    service.lists = lambda text: any(text in problem for problem in service.status()["problems"])
    try:
        yield service
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        service.close()
        service.drop_switches()


@pytest.fixture
async def hub(tmp_path):
    async with running(tmp_path) as service:
        yield service


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ({"hello": message(HELLO, version=1)}, "does not offer OpenFlow 1.3"),
        ({"hello": message(HELLO, struct.pack("!HHI", 1, 8, 1 << 6), version=6)}, "not offer"),
        ({"hello": b"\x16\x03\x01\x02\x00\x01\x00\x01"}, "it uses TLS"),
        ({"refuses": lambda kind, _: kind == FEATURES}, "in place of its features reply"),
    ],
)
async def test_a_failed_handshake_is_logged_once_and_listed_until_mended(
    hub, caplog, faults, cause
):
    for _ in range(2):
        await hub.dial(Switch(**faults))
    assert hub.lists(cause)
    assert caplog.text.count(cause) == 1
    hub.dial(Switch())
    await until(lambda: hub.r0.programmed)
    assert not hub.lists("cannot connect")


async def test_a_switch_that_sends_no_features_is_named(hub, monkeypatch):
    monkeypatch.setattr(app, "_HANDSHAKE_S", 0.1)
    while not hub.lists("fell silent before its features reply"):
        await hub.dial(Switch(ignores=(FEATURES,)))
        assert hub.lists("fell silent")


def test_a_notice_lapses_when_its_trouble_stops_recurring():
    board = notices.Notices()
    board.note("a", "lapsed", life_s=-1)
    board.note("b", "recent")
    assert board.current() == ["recent"]


async def test_each_failure_of_tls_is_named(tmp_path):
    ours, other = Authority(tmp_path / "ours"), Authority(tmp_path / "other")

    def client(trusts, issuer):
        context = ssl.create_default_context(cafile=trusts.ca_file)
        if issuer:
            files = issuer.issue("switch", "switch.example")
            context.load_cert_chain(files.cert_file, files.key_file)
        return context

    async with running(tmp_path, ours.issue("controller", "127.0.0.1")) as hub:
        for context, cause in [
            (None, "it uses plain TCP"),
            (client(ours, None), "TLS failed: peer did not return a certificate"),
            (client(ours, other), "TLS failed: unable to get local issuer certificate"),
        ]:
            await hub.dial(Switch(), context)
            await until(lambda cause=cause: hub.lists(cause))
        hub.dial(Switch(), client(ours, ours))
        await until(lambda: hub.r0.programmed)
        assert not hub.lists("cannot connect")


async def test_a_datapath_id_stays_with_its_holder_while_that_answers(hub, monkeypatch):
    monkeypatch.setattr(connection, "_RIVAL_WAIT_S", 60)
    hub.dial(holder := Switch())
    await until(lambda: hub.r0.programmed)
    channel = hub.r0.channel
    await hub.dial(Switch())
    assert hub.lists("already has its datapath id, 0x1")
    assert hub.r0.channel is channel

    monkeypatch.setattr(connection, "_RIVAL_WAIT_S", 0.05)
    holder.ignores = range(256)
    hub.dial(successor := Switch())
    await until(lambda: FLOW_MOD in successor.heard)
    assert not hub.lists("datapath id, 0x1")


async def test_an_auxiliary_connection_brings_packets_and_displaces_nothing(hub):
    hub.dial(Switch())
    await until(lambda: hub.r0.programmed)
    channel = hub.r0.channel
    task = hub.dial(auxiliary := Switch(auxiliary=1))
    await until(lambda: FEATURES in auxiliary.heard)
    auxiliary.writer.write(packet_in(arp_request("02:00:00:00:00:07", "10.1.0.7", "10.0.0.1")))
    await until(lambda: hub.status()["users"])
    assert hub.r0.channel is channel
    assert not task.done()


async def test_a_switch_that_will_not_read_all_tables_or_list_ports_is_programmed(hub):
    def refuses(kind, body):
        return kind == REQUEST and (body[1] == PORTS or (body[1] == FLOWS and body[8] == 255))

    hub.dial(switch := Switch(refuses=refuses))
    await until(lambda: FLOW_MOD in switch.heard)
    assert not hub.lists("will not list")


async def test_a_refused_rule_is_explained_by_the_features_of_its_table(hub):
    switch = Switch(refuses=lambda kind, body: kind == FLOW_MOD and body[16] == 4)
    only_eth_type = struct.pack("!HHI", 8, 8, 0x80000A02)
    switch.bodies[TABLES] = struct.pack("!HB61x", 72, 4) + only_eth_type
    hub.dial(switch)
    await until(lambda: hub.lists("table 4 cannot match ipv4_dst"))
    assert not hub.lists("cannot match eth_type")


async def test_a_default_mininet_network_gets_a_hint(hub, caplog):
    hub.dial(Switch(dpid=99))
    await until(lambda: hub.lists("has Mininet's port names"))
    hub.dial(switch := Switch())
    await until(lambda: hub.r0.programmed)
    switch.writer.write(packet_in(arp_request("06:00:00:00:00:01", "10.0.0.1", "10.0.0.2"), 1))
    await until(lambda: hub.lists("10.0.0.2, as in a default Mininet network"))
    assert caplog.text.count("not a learning switch") == 2


def as_listed(wire):
    """The reply in which a switch would list what this flow-mod or group-mod added."""
    if wire[1] != FLOW_MOD:
        return reply(GROUPS, struct.pack("!H", len(wire) - 8) + wire[10:])
    head = struct.pack("!HB9x2s10x8s16x", len(wire), wire[24], wire[30:32], wire[8:16])
    return reply(FLOWS, head + wire[48:])


@pytest.fixture(scope="module")
def entries():
    lab = Lab()
    lab.attach("r3")
    return list(lab.switches["r3"].entries.values())


@pytest.mark.parametrize("share", [Share(), Share(0, 1), Share(246, 0xFFFF)])
def test_every_entry_reads_back_as_itself_and_only_for_its_owner(entries, share):
    assert {type(entry) for entry in entries} == {Rule, Group}
    for entry in entries:
        listed = as_listed(codec.encode(of.Install(entry), share))
        [read], _ = codec.decode_part(listed, share)
        assert read == (entry if isinstance(entry, Group) else (entry, 0))
        assert codec.decode_part(listed, Share(share.first_table, 2)) == ([], False)


@pytest.mark.parametrize(
    ("table", "cookie", "ours"), [(10, 7 << 48, True), (10, 7, False), (9, 7 << 48, False)]
)
def test_only_our_own_rules_packet_ins_are_taken(table, cookie, ours):
    event = codec.decode_news(packet_in(b"frame", 9, table, cookie), Share(10, 7))
    assert event == (of.PacketIn(9, b"frame") if ours else None)


@given(st.data())
def test_a_damaged_reply_is_read_or_called_malformed(entries, data):
    listed = bytearray(as_listed(codec.encode(of.Install(data.draw(st.sampled_from(entries))))))
    listed[data.draw(st.integers(16, len(listed) - 1))] = data.draw(st.integers(0, 255))
    with suppress(codec.MalformedError):
        body, _ = codec.decode_part(bytes(listed), Share())
        assert all(isinstance(item, Group) or isinstance(item[0], Rule) for item in body)


LOADER = """
import os
from os_ken.base.app_manager import AppManager
from hubcache import InputError

manager = AppManager.get_instance()
manager.load_apps(["hubcache.app", "os_ken.app.ofctl.service"])
for _ in range(2):
    try:
        manager.instantiate_apps()
    except InputError as error:
        print(error)
    os.environ["HUBCACHE_CLUSTER"] = "cluster.yaml"

from hubcache.app import Hubcache
app = manager.instantiate(Hubcache, cluster="shared.yaml")
os.remove("shared.yaml")
app.reload()
app.close()
print(app.CONF.ofp_listen_host, app.CONF.ofp_tcp_listen_port)
"""


def test_beside_another_application_it_starts_only_with_a_share(tmp_path, monkeypatch):
    monkeypatch.delenv("HUBCACHE_CLUSTER", raising=False)
    save_cluster(diamond(), tmp_path / "cluster.yaml")
    shared = {"api": "127.0.0.1:0", "openflow": "127.0.0.2:7", "shared_switches": {"cookie": 1}}
    save_cluster(diamond(controller=shared), tmp_path / "shared.yaml")
    command = [sys.executable, "-c", LOADER]
    done = subprocess.run(command, cwd=tmp_path, timeout=60, capture_output=True, check=True)
    unnamed, unshared, listener = done.stdout.splitlines()
    assert listener == b"127.0.0.2 7"
    assert b"the old configuration stays" in done.stderr, "it was asked to reload"
    assert b"set HUBCACHE_CLUSTER" in unnamed
    assert b"controller.shared_switches: it is required beside OfctlService" in unshared
