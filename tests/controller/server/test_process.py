"""`hubcache controller` as a process: its API, who may use it, and its signals."""

import asyncio
import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import aiohttp
import pytest

from hubcache import _messages as msg
from hubcache.topologies import save_cluster
from tests.controller.fakes import diamond, unit

TOKEN = "0123456789abcdef0123"
ANY_PORT = {"api": "127.0.0.1:0", "openflow": "127.0.0.1:0", "strategy": "crcbp"}


@contextmanager
def controller(path, **settings):
    save_cluster(diamond(controller=ANY_PORT | settings), path)
    command = [sys.executable, "-m", "hubcache", "controller", str(path), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            process.addresses = json.loads(process.stdout.readline())
            process.url = f"http://{process.addresses['api']}"
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    with controller(tmp_path_factory.mktemp("hub") / "cluster.yaml") as process:
        yield process


@pytest.fixture
async def api(hub):
    async with aiohttp.ClientSession(hub.url) as session:
        yield session


async def until(session, route, holds):
    async with asyncio.timeout(20):
        while not holds(answer := await (await session.get(route)).json()):
            await asyncio.sleep(0.05)
    return answer


async def fake_edge(session, site, first_reports=()):
    """Fills at once, and answers purges and scrapes."""
    async with session.ws_connect(msg.CHANNEL_PATH, params={"site": site}) as channel:
        replies = [msg.Hello(), *first_reports]
        while True:
            await channel.send_bytes(msg.REPORTS.dump_json([*replies, msg.Heartbeat(0, {}, 0)]))
            replies = []
            try:
                orders = msg.ORDERS.validate_json((await channel.receive(0.3)).data)
            except TimeoutError:
                continue
            for order in orders:
                if isinstance(order, msg.Pin):
                    replies.append(msg.Holding(order.unit, whole=True, pinned=True))
                elif isinstance(order, msg.Purge | msg.Scrape):
                    replies.append(msg.Reply(order.id, purged=2, metrics=f"# from {site}\n"))


async def test_edges_commands_and_metrics(hub, api, cli):
    wanted = unit("a")
    demand = {"r3": [msg.Demand("10.1.0.7", wanted)]}
    edges = [
        asyncio.create_task(fake_edge(api, f"r{n}", demand.get(f"r{n}", ()))) for n in range(5)
    ]

    def run(*args):
        return asyncio.to_thread(cli, *args, "--api", hub.addresses["api"])

    try:
        await until(api, "/v1/status", lambda status: status["sites"][3]["replicas"])
        explained = await run("explain", "r4", wanted.segments[0].url)
        assert "r3 > r4" in explained.stdout
        assert "r3 has the only ready replica" in explained.stdout
        assert "from r3" in (await run("flows", "--site", "r4", "--table", "steer")).stdout
        assert "the switch of r0 (datapath id 0x1) is not connected" in (await run("status")).stdout
        purged = json.loads((await run("purge", "http://a/", "--json")).stdout)
        assert (purged["purged"], purged["pending"]) == (10, [])
        assert 'hubcache_site_replicas{site="r3"} 1.0' in await (await api.get("/metrics")).text()
        for target in (await (await api.get("/v1/targets")).json())[1:]:
            labels = target["labels"]
            relayed = await api.get(labels["__metrics_path__"])
            assert await relayed.text() == f"# from {labels['site']}\n"
    finally:
        for edge in edges:
            edge.cancel()
        await asyncio.wait(edges)
    await until(api, "/v1/status", lambda status: not any(s["edge_alive"] for s in status["sites"]))
    assert (await api.get("/v1/edges/r1/metrics")).status == 503


async def test_the_mobile_core_and_the_radios_report_through_the_api(api):
    for site in ("r1", "r2"):
        at = {"site": site, "port": 20, "mac": "02:00:00:00:00:07"}
        assert (await api.put("/v1/users/10.1.0.7", json=at)).ok
        status = await (await api.get("/v1/status")).json()
        assert [user["site"] for user in status["users"]] == [site]
    assert [(await api.delete("/v1/users/10.1.0.7")).status for _ in range(2)] == [200, 404]
    faded = await api.put("/v1/links/r0/r1", json={"rate_mbps": 2})
    assert await faded.json() == {"weight_ms": 103}


@pytest.mark.parametrize(
    ("method", "route", "body", "cause"),
    [
        ("PUT", "/v1/links/r0/r4", "{}", "no link runs from 'r0' to 'r4'"),
        ("PUT", "/v1/links/r0/r1", '{"rate_mbps": 0}', "rate_mbps: should be greater than 0"),
        ("PUT", "/v1/links/r0/r1", '{"rate": 3}', "unknown key 'rate'"),
        ("PUT", "/v1/links/r0/r1", "{", "not JSON"),
        ("PUT", "/v1/users/me", '{"site": "r1", "port": 9, "mac": "02:00:00:00:00:07"}', "IPv4"),
        (
            "PUT",
            "/v1/users/10.1.0.1",
            '{"site": "r1", "port": 1, "mac": "02:00:00:00:00:07"}',
            "access",
        ),
        ("POST", "/v1/purge", "{}", "prefix: this key is required"),
        ("GET", "/v1/explain?user=nobody&url=x", None, "neither an attached user"),
        ("GET", "/v1/flows?table=nat", None, "unknown table"),
        ("GET", "/v1/channel?site=r9", None, "unknown site 'r9'"),
    ],
)
async def test_a_bad_request_names_its_cause(api, method, route, body, cause):
    reply = await api.request(method, route, data=body)
    assert reply.status == 400
    assert cause in (await reply.json())["error"]


@pytest.mark.parametrize("headers", [{"Origin": "http://a.example"}, {"Host": "rebound.example"}])
async def test_a_web_page_cannot_use_an_api_that_has_no_token(api, headers):
    assert (await api.post("/v1/purge", json={"prefix": ""}, headers=headers)).status == 403


async def test_bad_peers_are_dropped_and_do_no_harm(hub, api):
    async with api.ws_connect(msg.CHANNEL_PATH, params={"site": "r1"}) as channel:
        await channel.send_str('[{"type": "demand"}]')
        assert len([frame async for frame in channel]) <= 2, "its greeting, and then the end"
    reader, writer = await asyncio.open_connection(*hub.addresses["openflow"].split(":"))
    writer.write(b"GET / HTTP/1.1\r\n\r\n")
    assert len(await reader.read()) <= 8, "at most a hello, and then the end"
    writer.close()
    assert (await api.get("/v1/status")).ok


async def test_token_reload_and_exit(tmp_path, cli):
    path = tmp_path / "cluster.yaml"
    (tmp_path / "token").write_text(TOKEN + "\r\n", encoding="utf-8-sig")
    with controller(path, token_file="token") as hub:
        async with aiohttp.ClientSession(hub.url) as stranger:
            for route in ("/v1/status", "/metrics", "/v1/channel?site=r1"):
                for headers in ({}, {"Authorization": "Bearer wrong"}):
                    assert (await stranger.get(route, headers=headers)).status == 401
        assert "--token-file" in cli.error("status", "--api", hub.url)
        assert (
            cli.json("status", "--api", hub.url, "--token-file", tmp_path / "token")["hub"] == "r0"
        )

        async with aiohttp.ClientSession(
            hub.url, headers={"Authorization": f"Bearer {TOKEN}"}
        ) as api:
            good = path.read_text()
            path.write_text(good.replace("hub: r0", "hub: r9"))
            hub.send_signal(signal.SIGHUP)
            status = await until(api, "/v1/status", lambda s: "reload failed" in s["problems"][-1])
            assert "unknown site 'r9'" in status["problems"][-1]
            assert status["strategy"] == "crcbp"
            path.write_text(good.replace("crcbp", "none"))
            hub.send_signal(signal.SIGHUP)
            status = await until(api, "/v1/status", lambda s: s["strategy"] == "none")
            assert not any("reload" in problem for problem in status["problems"])
        hub.terminate()
        assert hub.wait(10) == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"api": "0.0.0.0:0"}, "controller.token_file: it is required"),
        ({"token_file": "cluster.yaml"}, "the token must be one line"),
        ({"strategy": "best"}, "unknown strategy 'best'"),
        ({"options": {"replica": 2}}, "did you mean 'replicas'"),
        ({"tls": dict.fromkeys(("cert_file", "key_file", "ca_file"), "no.pem")}, "controller.tls"),
    ],
)
def test_bad_settings_stop_the_start(tmp_path, cli, settings, cause):
    save_cluster(diamond(controller=ANY_PORT | settings), tmp_path / "cluster.yaml")
    assert cause in cli.error("controller", tmp_path / "cluster.yaml", timeout=60)


def test_a_port_in_use_and_an_absent_controller_are_named(tmp_path, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        save_cluster(diamond(controller=ANY_PORT | {"openflow": address}), tmp_path / "c.yaml")
        done = cli("controller", tmp_path / "c.yaml", timeout=60)
    assert done.returncode == 1
    assert f"controller.openflow: cannot listen on {address}: Address already in use" in done.stderr
    assert f"no controller answers at http://{address}" in cli("status", "--api", address).stderr
