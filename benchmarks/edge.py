"""The edge's hit rate beside one nginx worker, its memory, and how it scales with its store.

Needs nginx and wrk. Each pair is loaded in turns on loopback, and the medians are compared.
The edge is connected to a stand-in hub, so reporting demand is part of what is timed.
Name parts to run only those: `python benchmarks/edge.py hits idle`.
"""

import argparse
import asyncio
import http.client
import json
import os
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from aiohttp import web

from hubcache._messages import CHANNEL_PATH
from hubcache.cli._output import note, print_table
from hubcache.edge.authority import Authority
from hubcache.edge.http.metadata import Receipt, describe
from hubcache.edge.storage.disk import Directory, Record, write_all

SECONDS = 2
CONNECTIONS = 32
ORIGIN = "http://video.example"
STORE_SEGMENT_BYTES = 10_000
HIT_CASES = (
    ("1 MB hits", 10**6, False, 1.1),
    ("50 kB hits", 50_000, False, 0.7),
    ("1 MB hits over TLS", 10**6, True, 0.8),
)
"""Each with its size, whether it is over TLS, and the ratio to reach."""
SAME_SPEED = 0.9
"""What counts as just as fast, given the noise between runs."""

NGINX_CONF = """
daemon off; worker_processes 1; pid nginx.pid; events {{}}
http {{
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  server {{ listen 127.0.0.1:{port}; root www; }}
  server {{
    listen 127.0.0.1:{tls_port} ssl; root www; ssl_protocols TLSv1.2 TLSv1.3;
    ssl_certificate server.pem; ssl_certificate_key server.key;
  }}
}}
"""
RANDOM_SEGMENT_LUA = """
request = function() return wrk.format(nil, "/v/" .. math.random({count}) .. ".m4s") end
"""
MANIFEST = """<MPD mediaPresentationDuration="PT100000S"><Period><AdaptationSet>
<Representation id="v" bandwidth="80000"><SegmentTemplate duration="1" media="$Number$.m4s"/>
</Representation></AdaptationSet></Period></MPD>"""

Row = tuple[str, str, str, str, str, str]


@dataclass(frozen=True)
class Nginx:
    plain: str
    secure: str


@dataclass(frozen=True)
class Edge:
    pid: int
    endpoint: str

    def megabytes(self, field: str) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(field + ":")[2].split()[0]) * 1024 / 1e6

    def download(self, path: str, ca_file: Path | None = None) -> str:
        """Returns where the edge found it."""
        connection = http.client.HTTPConnection(self.endpoint, timeout=60)
        if ca_file:
            context = ssl.create_default_context(cafile=ca_file)
            connection = http.client.HTTPSConnection(self.endpoint, timeout=60, context=context)
        with closing(connection):
            connection.request("GET", path)
            reply = connection.getresponse()
            while reply.read(2**20):
                pass
            assert reply.status == 200 and not reply.length
            return reply.headers["Hubcache-Source"].partition(";")[0]


@contextmanager
def process(*command: object) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as running:
        try:
            yield running
        finally:
            running.terminate()


@contextmanager
def nginx(root: Path) -> Iterator[Nginx]:
    loopback = ("127.0.0.1", 0)
    with socket.create_server(loopback) as first, socket.create_server(loopback) as second:
        port, tls_port = first.getsockname()[1], second.getsockname()[1]
    (root / "nginx.conf").write_text(NGINX_CONF.format(port=port, tls_port=tls_port))
    with process(program("nginx"), "-p", root, "-c", "nginx.conf", "-e", "stderr") as server:
        while not (root / "nginx.pid").exists() and server.poll() is None:
            time.sleep(0.05)
        yield Nginx(f"127.0.0.1:{port}", f"127.0.0.1:{tls_port}")


@contextmanager
def edge(
    root: Path, name: str, upstream: Nginx, cache: str | None = None, memory: str | None = None
) -> Iterator[Edge]:
    source = {"upstream": f"http://{upstream.plain}"}
    secure = {"url": "https://127.0.0.1", "cert_file": "server.pem", "key_file": "server.key"}
    cluster = {
        "hub": "r0",
        "sites": [{"name": "r0", "cache": cache, "edge": {"directory": str(root / name)}}],
        "origins": [{"url": ORIGIN} | source, secure | source],
        "caching": {"memory": memory},
        "controller": {"socket": str(root / "hub.sock")},
    }
    file = root / f"{name}.json"
    file.write_text(json.dumps(cluster))
    options = ("--site", "r0", "--listen", "127.0.0.1:0", "--json")
    with process(sys.executable, "-m", "hubcache", "edge", file, *options) as running:
        assert running.stdout
        yield Edge(running.pid, json.loads(running.stdout.readline())["players"])


def start_hub(path: Path) -> None:
    """A hub that reads every report and orders nothing."""

    async def channel(request: web.Request) -> web.WebSocketResponse:
        connection = web.WebSocketResponse()
        await connection.prepare(request)
        async for _ in connection:
            pass
        return connection

    async def serve() -> None:
        app = web.Application()
        app.router.add_get(CHANNEL_PATH, channel)
        runner = web.AppRunner(app)
        await runner.setup()
        await web.UnixSite(runner, str(path)).start()
        await asyncio.Event().wait()

    threading.Thread(target=asyncio.run, args=(serve(),), daemon=True).start()


def program(name: str) -> str:
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return found or sys.exit(f"this benchmark needs {name}")


def wrk(*arguments: object) -> float:
    command = [program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    return float(output.partition("Requests/sec:")[2].split()[0])


def compare(
    case: str, ours: list[object], baseline: list[object], target: float, rounds: int = 5
) -> Row:
    note(case)
    rates = [(wrk(*ours), wrk(*baseline)) for _ in range(rounds)]
    our_rate, their_rate = (median(side) for side in zip(*rates, strict=True))
    ratio = our_rate / their_rate
    figures = (f"{our_rate:,.0f}/s", f"{their_rate:,.0f}/s", f"{ratio:.2f}x", f"{target}x")
    return (case, *figures, "met" if ratio >= target else "missed")


def limit(case: str, megabytes: float, most: int) -> Row:
    verdict = "met" if megabytes < most else "missed"
    return (case, f"{megabytes:.1f} MB", "-", "-", f"{most} MB", verdict)


def hit_rows(root: Path, upstream: Nginx) -> Iterator[Row]:
    with edge(root, "hits", upstream) as cache:
        for number, (label, size, secure, target) in enumerate(HIT_CASES, 1):
            path, ca_file = f"/v/{number}.m4s", root / "ca.pem" if secure else None
            (root / "www" / path[1:]).write_bytes(os.urandom(size))
            cache.download("/v/manifest.mpd", ca_file)
            assert [cache.download(path, ca_file) for _ in range(2)] == ["origin", "local"]
            scheme, other = ("https", upstream.secure) if secure else ("http", upstream.plain)
            ours, theirs = f"{scheme}://{cache.endpoint}{path}", f"{scheme}://{other}{path}"
            yield compare(f"{label}, against nginx", [ours], [theirs], target)


def idle_rows(root: Path, upstream: Nginx) -> Iterator[Row]:
    with edge(root, "idle", upstream) as cache:
        time.sleep(1)
        yield limit("idle, with a certificate", cache.megabytes("VmRSS"), 70)


def memory_rows(root: Path, upstream: Nginx) -> Iterator[Row]:
    with (root / "www" / "film").open("wb") as film:
        film.truncate(10**9)
    for label, capacity in (("relaying", "10 MB"), ("relaying and storing", "2 GB")):
        note(label)
        with edge(root, label, upstream, capacity) as cache:
            time.sleep(1)
            idle = cache.megabytes("VmRSS")
            with closing(http.client.HTTPConnection(cache.endpoint)) as slow:
                slow.request("GET", "/film?slow")
                slow.getresponse().read(1)
                cache.download("/film")
                added = cache.megabytes("VmHWM") - idle
                yield limit(f"added by {label} 1 GB, beside a stalled client", added, 50)
        shutil.rmtree(root / label)


def fill_store(path: Path, count: int) -> None:
    """Writes the files that an edge would have, which is quicker than fetching them."""
    body, now = os.urandom(STORE_SEGMENT_BYTES), time.time()
    fields = [("Content-Type", "video/mp4"), ("ETag", '"1"'), ("Cache-Control", "max-age=3600")]
    metadata = describe(fields, {}, Receipt(now, now, True), len(body), "segment")
    crc = zlib.crc32(body)
    with closing(Directory(path)) as directory:
        for number in range(1, count + 1):
            name, fd = directory.create_piece()
            write_all(fd, body)
            record = Record(f"{ORIGIN}/v/{number}.m4s", metadata, 0, len(body), crc)
            directory.finish_piece(name, fd, record)
            os.close(fd)


def store_rows(root: Path, upstream: Nginx) -> Iterator[Row]:
    """Segments are chosen at random. The small store fits in the hot set, unlike the large."""

    def load(cache: Edge, count: int) -> list[object]:
        (script := root / f"{count}.lua").write_text(RANDOM_SEGMENT_LUA.format(count=count))
        return ["-s", script, f"http://{cache.endpoint}"]

    note("storing 101,000 segments")
    for count in (1_000, 100_000):
        fill_store(root / str(count), count)
    os.sync()
    for hot_set, memory in (("no hot set", "0"), ("default hot set", None)):
        with (
            edge(root, "1000", upstream, memory=memory) as small,
            edge(root, "100000", upstream, memory=memory) as large,
        ):
            for cache in (small, large):
                cache.download("/v/manifest.mpd")
            baseline = load(small, 1_000)
            if memory is None:
                case = "100,000 stored against 1,000: the same 1,000 read"
                yield compare(case, load(large, 1_000), baseline, SAME_SPEED, rounds=3)
            wrk(*load(large, 100_000), "-d10s")  # each file is checksummed once after a start
            case = f"100,000 stored against 1,000: all read, {hot_set}"
            yield compare(case, load(large, 100_000), baseline, SAME_SPEED, rounds=3)
            in_use = f"{large.megabytes('VmRSS'):.1f} MB"
            yield (f"memory with 100,000 stored, {hot_set}", in_use, "-", "-", "-", "-")


PARTS = {"hits": hit_rows, "idle": idle_rows, "memory": memory_rows, "store": store_rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}")
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        root.chmod(0o755)  # nginx's worker drops root
        (root / "www" / "v").mkdir(parents=True)
        (root / "www" / "v" / "manifest.mpd").write_text(MANIFEST)
        Authority(root).issue("server", "127.0.0.1")
        start_hub(root / "hub.sock")
        with nginx(root) as upstream:
            rows = [row for name in names for row in PARTS[name](root, upstream)]
    print_table("Edge", ("Case", "Edge", "Baseline", "Ratio", "Target", "Verdict"), rows)


if __name__ == "__main__":
    main()
