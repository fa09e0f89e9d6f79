"""The real command, in a process of its own, and against nginx."""

import asyncio
import json
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import aiohttp
import pytest

from tests.edge.rig import ORIGIN, Site, payload, until

NGINX = shutil.which("nginx", path="/usr/sbin:/usr/bin:/usr/local/sbin:/usr/local/bin")
NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  access_log off; sendfile on; gzip on; gzip_types *; gzip_vary on; gzip_proxied any;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  server {{
    listen 127.0.0.1:{port} ssl; root www;
    ssl_certificate cert.pem; ssl_certificate_key key.pem;
  }}
}}
"""


class Process(Site):
    async def start(self):
        self.file = self._rig.path / "cluster.json"
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "hubcache", "edge", self.file, "--site", "r0", "--json"),
            *("--listen", "127.0.0.1:0", "--directory", self.directory),
            stdout=subprocess.PIPE,
        )
        self.places = json.loads(await self.process.stdout.readline())
        return self

    def megabytes(self, field):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition(field + ":")[2].split()[0]) * 1024 / 1e6


@pytest.fixture
async def launch(rig):
    edge = Process(rig, "r0")

    async def start(site=None, **settings):
        document = rig.document([{"name": "r0", **(site or {})}], **settings)
        (rig.path / "cluster.json").write_text(json.dumps(document))
        return await edge.start()

    yield start
    with suppress(ProcessLookupError):
        edge.process.kill()
    await edge.process.wait()


@pytest.fixture
async def nginx(tmp_path):
    """Serves `www` over HTTPS, with a certificate of its own."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    (tmp_path / "www").mkdir()
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        " -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "nginx.conf").write_text(NGINX_CONF.format(port=port))
    with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as server:
        try:
            await until((tmp_path / "nginx.pid").exists)
            yield {"upstream": f"https://127.0.0.1:{port}", "ca_file": str(tmp_path / "cert.pem")}
        finally:
            server.terminate()


async def test_an_https_origin(rig, nginx, tmp_path):
    (tmp_path / "www" / "a b.m4s").write_bytes(payload(400_000))
    (tmp_path / "www" / "folder").mkdir()
    edge = await rig.lone(origin=nginx)
    assert (await edge.get("/a%20b.m4s", range="bytes=10-19")).body == payload(400_000)[10:20]
    for source in ("origin", "local"):
        reply = await edge.get("/a%20b.m4s", accept_encoding="gzip")
        assert (reply.body, reply.source) == (payload(400_000), source)
    checked = await edge.get("/a%20b.m4s", cache_control="no-cache")
    assert "fwd-status=304" in checked.headers["Cache-Status"]
    assert (await edge.get("/folder")).headers["Location"] == f"{ORIGIN}/folder/"
    await edge.stop()
    distrustful = await rig.lone(origin={"upstream": nginx["upstream"]})
    assert (await distrustful.get("/other")).status == 502


async def test_memory_stays_flat_for_a_long_film_and_a_stalled_client(launch, nginx, tmp_path):
    with (tmp_path / "www" / "film").open("wb") as film:
        film.truncate(250_000_000)
    edge = await launch({"cache": "10 MB"}, origin=nginx)
    idle = edge.megabytes("VmRSS")
    stalled = await edge.open("/film?stalled")
    async with edge.open("/film") as reply:
        assert sum([len(chunk) async for chunk in reply.content.iter_any()]) == 250_000_000
    stalled.close()
    assert idle < 70
    assert edge.megabytes("VmHWM") - idle < 50


async def test_kill_9_in_mid_write(launch, origin):
    edge = await launch()
    origin.put("/whole", payload(1000))
    page = origin.put("/half", payload(500_000), gate=asyncio.Event(), gate_at=250_000)
    await edge.get("/whole")
    async with edge.open("/half") as reply:
        await reply.content.readexactly(250_000)
        edge.process.kill()
        await edge.process.wait()
        with pytest.raises(aiohttp.ClientPayloadError):
            await reply.read()
    assert edge.files("part")
    page.gate.set()
    await edge.start()
    assert not edge.files("part")
    whole, half = await edge.get("/whole"), await edge.get("/half")
    assert (whole.source, half.source, half.body) == ("local", "origin", payload(500_000))


async def test_signals_and_the_metrics_port(launch, rig, origin):
    edge = await launch({"edge": {"metrics": "127.0.0.1:0"}}, controller={"socket": "absent"})
    origin.put("/a", b"x")

    async def reload(text, result):
        edge.file.write_text(text)
        edge.process.send_signal(signal.SIGHUP)
        async with asyncio.timeout(15):
            while f'reloads_total{{result="{result}"}} 1' not in await scrape():
                await asyncio.sleep(0.02)

    async def scrape():
        async with rig.client.get(f"http://{edge.places['metrics']}/metrics") as reply:
            return await reply.text()

    good = json.loads(edge.file.read_text())
    await reload("hub: [", "failed")
    await edge.get("/a")
    assert (await edge.get("/a?token=1")).source == "origin"
    good["origins"][0]["ignore_query"] = ["token"]
    await reload(json.dumps(good), "ok")
    assert (await edge.get("/a?token=2")).source == "local"
    edge.process.terminate()
    assert await edge.process.wait() == 0


@pytest.mark.parametrize(
    ("origins", "site", "message"),
    [
        ([{"url": ORIGIN}], "r00", "unknown site 'r00'; did you mean 'r0'?"),
        ([], "r0", "origins: an edge needs at least one"),
        ([{"url": ORIGIN, "ca_file": "none.pem"}], "r0", "origins[0].ca_file"),
    ],
)
def test_bad_input(cli, tmp_path, origins, site, message):
    file = tmp_path / "cluster.json"
    file.write_text(json.dumps({"hub": "r0", "sites": [{"name": "r0"}], "origins": origins}))
    assert message in cli.error("edge", file, "--site", site, "--directory", tmp_path, timeout=30)
