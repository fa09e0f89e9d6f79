"""What an edge says is wrong, and how it follows the controller's view of the network."""

import asyncio
import shutil
from ipaddress import IPv4Address

import pytest

from hubcache import InputError
from hubcache._certificates import for_server
from hubcache._messages import DataPlane, Demand, Heartbeat
from hubcache.edge import edge as edge_module
from hubcache.edge.authority import Authority
from hubcache.edge.control import channel, checks
from hubcache.edge.http.dialling import sending
from hubcache.edge.service import _load
from tests.edge.rig import ORIGIN, payload, until


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(checks, "EVERY_S", 0.03)
    monkeypatch.setattr(channel, "HEARTBEAT_INTERVAL_S", 0.02)


async def says(hub, site, *parts):
    """Waits until the edge lists exactly one problem with each of those texts."""

    def listed():
        problems = hub.heard(site, Heartbeat)[-1].problems
        return len(problems) == len(parts) and all(map(str.__contains__, problems, parts))

    await until(lambda: hub.heard(site, Heartbeat) and listed())


async def test_each_fault_is_listed_with_its_cause_until_it_is_mended(rig, origin, hub):
    gateway, far = await rig.edges({})
    origin.stop()
    await says(hub, "r0", f"the origin http://127.0.0.1:{origin.port}: connection refused")
    await says(hub, "r1")
    await origin.start()
    await says(hub, "r0")
    await gateway.stop()
    await says(hub, "r1", "cannot reach the hub's edge")
    await gateway.start()
    await says(hub, "r1")
    shutil.rmtree(far.directory)
    await says(hub, "r1", f"cannot write to {far.directory}: no such file")
    far.directory.mkdir()
    await says(hub, "r1")
    assert not (origin.requests or hub.heard("r0", Demand))
    assert not any(gateway.metrics.peer_requests.values())


async def test_an_origin_that_gives_only_errors_is_listed(edge, origin, hub):
    origin.put("/good", b"x")
    for number in range(3):
        origin.put(f"/{number}", b"", status=503)
        await edge.get(f"/{number}")
    await says(hub, "r0", f"only errors from the origin {ORIGIN}, the last with status 503")
    await edge.get("/good")
    await says(hub, "r0")


async def test_an_origin_with_an_untrusted_certificate_is_listed(rig, hub, tmp_path):
    files = Authority(tmp_path / "theirs").issue("origin", "127.0.0.1")
    context = for_server("", None, files.cert_file, files.key_file).server
    async with await asyncio.start_server(lambda _, w: w.close(), "127.0.0.1", ssl=context) as tls:
        upstream = f"https://127.0.0.1:{tls.sockets[0].getsockname()[1]}"
        ours = Authority(tmp_path / "ours").ca_file
        await rig.lone(origin={"upstream": upstream, "ca_file": ours})
        await says(hub, "r0", "TLS fails (unable to get local issuer certificate)")


async def test_a_starved_check_is_no_problem_while_replies_arrive():
    repeated = checks.Checks()
    starved = {"hub": checks.Check("cannot reach it", asyncio.Event().wait)}
    for turn in range(20):
        repeated.start_round(starved, {"hub"} if turn % 4 == 0 else set())
        assert not list(repeated.problems())
    repeated.start_round(starved)
    assert list(repeated.problems()) == ["cannot reach it: it does not answer"]
    repeated.close()


async def test_a_fall_in_the_mtu_resumes_a_fetch_on_a_connection_that_fits(
    rig, origin, hub, monkeypatch
):
    _, far = await rig.edges({})
    page = origin.put("/a", payload(200_000), gate=asyncio.Event(), gate_at=100_000)
    async with far.open("/a") as reply:
        first = await reply.content.readexactly(100_000)
        await hub.order("r1", DataPlane(1400))
        await until(lambda: far.metrics.resumes)
        page.gate.set()
        assert first + await reply.read() == page.body
    for rise_after_s, fits in ((60, True), (0, False)):
        monkeypatch.setattr(edge_module, "_MTU_RISE_AFTER_S", rise_after_s)
        await hub.order("r1", DataPlane(1500))
        _, writer = await far.connect()
        assert (sending(writer.get_extra_info("socket")).packet_bytes <= 1400) == fits
        writer.close()


async def test_an_edge_starts_from_the_least_mtu_in_its_file(rig):
    _, far = await rig.edges({}, links=[{"from": "r0", "to": "r1", "delay_ms": 1, "mtu": 1300}])
    _, writer = await far.connect("peers")
    assert sending(writer.get_extra_info("socket")).packet_bytes == 1300
    writer.close()


def test_no_edge_runs_at_a_site_that_has_none(tmp_path):
    (tmp_path / "cluster.yaml").write_text(
        "{hub: a, sites: [{name: a}, {name: b, has_edge: false}], "
        "links: [{from: a, to: b, delay_ms: 1}]}"
    )
    with pytest.raises(InputError, match="'b' has `has_edge: false`"):
        _load(tmp_path / "cluster.yaml", "b")


async def test_a_host_of_release_1_and_an_origin_that_the_edge_lacks_are_listed(rig, hub):
    await rig.edges()
    await hub.order(
        "r0", DataPlane(origins={"http://new.example": ((IPv4Address("192.0.2.1"), 80),)})
    )
    await says(hub, "r0", "does not cache the origin http://new.example", "players of 192.0.2.1")
