"""What viewers of a 100 MB MP4 bring over the backhaul, as nginx counts it."""

import asyncio
import shutil
import socket
import subprocess
from types import SimpleNamespace

import pytest

from tests.edge.rig import until
from tests.edge.test_process import NGINX

pytestmark = pytest.mark.skipif(
    not (NGINX and shutil.which("ffmpeg")), reason="nginx and ffmpeg are needed"
)

NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  log_format bytes $bytes_sent; access_log sent.log bytes; sendfile on;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .; types {{ video/mp4 mp4; }}
  server {{ listen 127.0.0.1:{port}; root {root}; }}
}}
"""
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]
FIRST_30_S = ["-t", "30", "-c", "copy", "-f", "framecrc", "-"]


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    """100 s at 8 Mbit/s, with the index (moov) at either end."""
    root = tmp_path_factory.mktemp("films")
    noise = "nullsrc=size=160x120:rate=25,noise=alls=100:allf=t"
    for command in (
        f"-f lavfi -i {noise} -t 4 -c:v libx264 -preset ultrafast -g 25 -b:v 8M -maxrate 8M"
        " -bufsize 320k -x264-params filler=1 clip.mp4",
        "-stream_loop 24 -i clip.mp4 -c copy last.mp4",
        "-i last.mp4 -c copy -movflags faststart first.mp4",
    ):
        subprocess.run([*FFMPEG, *command.split()], cwd=root, check=True)
    assert (root / "last.mp4").stat().st_size == pytest.approx(100e6, rel=0.01)
    yield root
    shutil.rmtree(root)


@pytest.fixture
async def nginx(tmp_path, films):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "nginx.conf").write_text(NGINX_CONF.format(port=port, root=films))

    async def sent_bytes(edges):
        """Once every request that the edges have made is over, and none follows."""

        def logged():
            return (tmp_path / "sent.log").read_text().split()

        while True:
            await until(lambda: len(logged()) == sum(e.metrics.origin_requests for e in edges))
            before = logged()
            await asyncio.sleep(0.2)
            if logged() == before:
                return sum(map(int, before))

    with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as server:
        try:
            await until((tmp_path / "nginx.pid").exists)
            origin = {"upstream": f"http://127.0.0.1:{port}"}
            yield SimpleNamespace(origin=origin, sent_bytes=sent_bytes)
        finally:
            server.terminate()


async def start(rig, nginx, sites):
    if sites:
        return await rig.edges(*[{}] * sites, origin=nginx.origin)
    return [await rig.lone(origin=nginx.origin)]


async def watch(source):
    player = await asyncio.create_subprocess_exec(
        *FFMPEG, "-i", source, *FIRST_30_S, stdout=subprocess.PIPE
    )
    packets, _ = await player.communicate()
    assert player.returncode == 0
    return packets


async def read_and_pause(edge, length):
    """A bare socket, so that nothing but the kernel reads on."""
    loop, (host, port) = asyncio.get_running_loop(), edge.places["players"].split(":")
    player = socket.create_connection((host, int(port)))
    player.sendall(b"GET /first.mp4 HTTP/1.1\r\nHost: video.example\r\nRange: bytes=0-\r\n\r\n")
    player.setblocking(False)
    while length:
        data = await loop.sock_recv(player, min(length, 2**16))
        assert data
        length -= len(data)
    return player


@pytest.mark.parametrize(
    ("sites", "name", "together"), [(0, "first.mp4", False), (3, "last.mp4", True)]
)
async def test_three_viewers_of_the_first_30_percent(rig, nginx, films, sites, name, together):
    edges = await start(rig, nginx, sites)
    viewers = [watch(f"http://{edge.places['players']}/{name}") for edge in (edges * 3)[-3:]]
    seen = await asyncio.gather(*viewers) if together else [await viewer for viewer in viewers]
    assert seen == [await watch(films / name)] * 3
    sent = await nginx.sent_bytes(edges)
    print(f"{sent / 1e6:.1f} MB")
    assert 30e6 < sent < 40e6


@pytest.mark.parametrize("sites", [0, 1])
async def test_a_paused_viewer(rig, nginx, sites):
    edges = await start(rig, nginx, sites)
    with await read_and_pause(edges[-1], 10_000_000):
        sent = await nginx.sent_bytes(edges)
    print(f"{sent / 1e6 - 10:.1f} MB more")
    assert 10e6 < sent < 20e6


async def test_a_viewer_who_leaves_evicts_little(rig, nginx, films):
    (films / "short").write_bytes(bytes(1_000_000))
    edge = await rig.lone("16 MB", origin=nginx.origin)
    for number in range(16):
        await edge.get(f"/short?{number}")
    (await read_and_pause(edge, 100_000)).close()
    await nginx.sent_bytes([edge])
    assert edge.metrics.evictions["room"] <= 5  # the room for one unit
