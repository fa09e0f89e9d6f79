"""What the commands and an edge's channel make of an API under TLS."""

import asyncio
import logging
import socket
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiohttp import web

from hubcache import HubcacheError, InputError
from hubcache._messages import CHANNEL_PATH, Heartbeat
from hubcache.cli._client import call
from hubcache.controller.server.auth import api_tls
from hubcache.edge.authority import Authority
from hubcache.edge.control.channel import Channel
from hubcache.topologies._settings import ControllerSettings
from tests.edge.rig import until

IDLE_EDGE = SimpleNamespace(
    inventory=tuple, heartbeat=lambda: Heartbeat(0, {}, 0), set_connected=lambda _: None
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    ours = Authority(tmp_path_factory.mktemp("ours")).issue("api", "127.0.0.1").model_dump()
    stranger = Authority(tmp_path_factory.mktemp("theirs")).ca_file
    return {"ours": ours, "theirs": ours | {"ca_file": stranger}, None: None}


@asynccontextmanager
async def serving(tls, segment_sizes=None):
    async def status(request):
        return web.json_response(request.scheme)

    async def channel(request):
        opened = request.transport.get_extra_info("socket")
        segment_sizes.append(opened.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG))
        return web.Response(status=400)

    app = web.Application()
    app.add_routes([web.get("/v1/status", status), web.get(CHANNEL_PATH, channel)])
    runner = web.AppRunner(app)
    await runner.setup()
    context = api_tls(ControllerSettings(api_tls=tls), Path("cluster.yaml"))
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    try:
        yield f"127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


async def test_an_authority_makes_a_bare_address_https(files):
    async with serving(files["ours"]) as api:
        ca_file = files["ours"]["ca_file"]
        assert await asyncio.to_thread(call, api, None, ca_file, "/v1/status") == "https"


@pytest.mark.parametrize(
    ("served", "trusted", "command_says", "edge_says"),
    [
        ("ours", "theirs", "--ca-file the authority that signed", "check controller.api_tls.ca_"),
        ("ours", None, "give --api an https:// URL", "agree on controller.api_tls"),
        (None, "ours", "use http://", "has controller.api_tls too"),
    ],
)
async def test_a_wrong_authority_or_scheme_is_named(
    files, caplog, served, trusted, command_says, edge_says
):
    caplog.set_level(logging.INFO)
    async with serving(files[served]) as api:
        ca_file = trusted and files[trusted]["ca_file"]
        with pytest.raises(HubcacheError, match=command_says):
            await asyncio.to_thread(call, api, None, ca_file, "/v1/status")
        settings = ControllerSettings(api=api, api_tls=files[trusted])
        running = asyncio.create_task(Channel(settings, "r1").run(IDLE_EDGE))
        await until(lambda: "without the controller" in caplog.text)
        running.cancel()
    assert edge_says in caplog.text


async def test_an_in_band_channel_fits_any_link(files):
    sizes = []
    async with serving(files["ours"], sizes) as api:
        settings = ControllerSettings(api=api, api_tls=files["ours"], in_band={})
        running = asyncio.create_task(Channel(settings, "r1").run(IDLE_EDGE))
        await until(lambda: sizes)
        running.cancel()
    assert sizes[0] <= 536


def test_a_certificate_for_another_host_is_refused_at_the_start(files):
    settings = ControllerSettings(api="192.0.2.1:8470", api_tls=files["ours"])
    with pytest.raises(InputError, match=r"api_tls\.cert_file.*not valid for 192\.0\.2\.1"):
        api_tls(settings, Path("cluster.yaml"))
