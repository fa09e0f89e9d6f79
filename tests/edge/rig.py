"""Real edges on loopback, between a scripted origin, a stand-in hub and a stand-in switch."""

import asyncio
import hashlib
import itertools
import os
import random
import re
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from types import SimpleNamespace

import aiohttp
from aiohttp import web
from yarl import URL

from hubcache._messages import CHANNEL_PATH, ORDERS, REPORTS, Hello, Reply, Welcome
from hubcache.edge.edge import Edge
from hubcache.topologies import Cluster

ORIGIN = "http://video.example"

_networks = itertools.count()


def payload(size, seed=0):
    return random.Random(str(seed)).randbytes(size)


def mpd(segments=8, extra=""):
    """One rendition, `v`, of one-second segments of about 1,000 bytes."""
    return f"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT{segments}S">
      <Period><AdaptationSet><Representation id="v" bandwidth="8000">{extra}
      <SegmentTemplate duration="1" initialization="init.mp4" media="seg-$Number$.m4s"/>
      </Representation></AdaptationSet></Period></MPD>""".encode()


def playlist(first, count, target_s=2, end=False):
    lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{target_s}", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
    lines += [f"#EXTINF:{target_s},\n{number}.ts" for number in range(first, first + count)]
    return "\n".join([*lines, "#EXT-X-ENDLIST" if end else ""]).encode()


async def until(condition, timeout_s=15):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.005)
    return result


@dataclass
class Page:
    """What the origin serves at a path, and how it misbehaves."""

    body: bytes
    headers: dict
    status: int = 200
    ranges: bool = True
    framing: str = "length"
    cuts: list = field(default_factory=list)
    """How many bytes each of the next replies gets before the connection is closed."""
    gate: asyncio.Event | None = None
    """Holds the reply, at `gate_at` bytes of the body or else before its head."""
    gate_at: int | None = None
    unsized: bool = False
    """A 206 gives the size as unknown."""
    interim: bytes = b""
    extra: object = None
    """A function of the request, which gives more headers."""


class Origin:
    def __init__(self):
        self.pages = {}
        self.requests = []
        self.port = 0
        self._writers = set()

    def put(self, path, body, etag=True, headers=None, **behaviour):
        """`body` may be a function of the request."""
        base = {"Cache-Control": "max-age=600", "Content-Type": "video/mp4"}
        if etag and not callable(body):
            base["ETag"] = f'"{hashlib.sha1(body).hexdigest()[:12]}"'
        merged = {n: v for n, v in (base | (headers or {})).items() if v is not None}
        self.pages[path] = Page(body, merged, **behaviour)
        return self.pages[path]

    def video(self, segments=8, size=1000, name="v"):
        self.put(f"/{name}/manifest.mpd", mpd(segments))
        self.put(f"/{name}/init.mp4", payload(100, name))
        for number in range(1, segments + 1):
            self.put(f"/{name}/seg-{number}.m4s", payload(size, number))

    def asked(self, path):
        return [request for request in self.requests if request.path == path]

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    def stop(self):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader, writer):
        self._writers.add(writer)
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while await self._answer(reader, writer):
                pass
        writer.close()

    async def _answer(self, reader, writer):
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[:-2]
        method, target, _ = first.split()
        asked = {n.lower(): v for n, _, v in (line.partition(": ") for line in lines)}
        sent = await reader.readexactly(int(asked.get("content-length", 0)))
        path = target.partition("?")[0]
        request = SimpleNamespace(method=method, target=target, path=path, headers=asked, body=sent)
        self.requests.append(request)
        page = self.pages.get(path) or Page(b"missing", {}, 404)
        writer.write(page.interim)
        if page.gate and page.gate_at is None:
            await page.gate.wait()
        status, headers, body = self._select(page, request)
        if page.framing == "chunked":
            headers["Transfer-Encoding"] = "chunked"
        elif page.framing == "length" and status != 304:
            headers["Content-Length"] = len(body)
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        writer.write(f"HTTP/1.1 {status} X\r\n{head}\r\n".encode())
        if method == "HEAD" or status == 304:
            return True
        cut = page.cuts.pop(0) if page.cuts else None
        body, split = body[:cut], page.gate_at or 0
        for index, part in enumerate((body[:split], body[split:])):
            if index and page.gate:
                await page.gate.wait()
            if part:
                chunked = page.framing == "chunked"
                writer.write(b"%x\r\n%b\r\n" % (len(part), part) if chunked else part)
                await writer.drain()
        if page.framing == "chunked" and cut is None:
            writer.write(b"0\r\n\r\n")
        return cut is None and page.framing != "close"

    @staticmethod
    def _select(page, request):
        asked, headers = request.headers, dict(page.headers)
        body = page.body(request) if callable(page.body) else page.body
        headers |= page.extra(request) if page.extra else {}
        if page.status != 200:
            return page.status, headers, body
        etag, modified = headers.get("ETag", ""), headers.get("Last-Modified", "")
        if asked.get("if-none-match") == etag or asked.get("if-modified-since") == modified:
            return 304, headers, b""
        found = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.get("range", ""))
        if not found or not page.ranges or asked.get("if-range", etag) not in (etag, modified):
            return 200, headers, body
        first = int(found[1]) if found[1] else max(0, len(body) - int(found[2]))
        last = min(int(found[2]), len(body) - 1) if found[1] and found[2] else len(body) - 1
        if first > last:
            return 416, {"Content-Range": f"bytes */{len(body)}"}, b""
        headers["Content-Range"] = f"bytes {first}-{last}/{'*' if page.unsized else len(body)}"
        return 206, headers, body[first : last + 1]


class Hub:
    """Speaks the controller's side of the channel, and decides nothing."""

    def __init__(self):
        self.keep_passing = True
        self.reports = {}
        self.authorization = None
        self._sockets = {}
        self._ids = itertools.count()

    async def start(self, path):
        app = web.Application()
        app.router.add_get(CHANNEL_PATH, self._channel)
        self._runner = web.AppRunner(app, shutdown_timeout=0.01)
        await self._runner.setup()
        await web.UnixSite(self._runner, path).start()

    async def stop(self):
        await self._runner.cleanup()

    async def hang_up(self, site):
        self.reports.pop(site)
        await self._sockets[site].close()

    def heard(self, site, kind):
        return [report for report in self.reports.get(site, ()) if isinstance(report, kind)]

    async def hears(self, site, kind, count=1):
        await until(lambda: len(self.heard(site, kind)) >= count)
        return self.heard(site, kind)[count - 1]

    async def order(self, site, *orders):
        """Returns once the edge has read them, and all that it said before has been heard."""
        await self._sockets[site].send_str(ORDERS.dump_json(list(orders)).decode())
        await self.ask(site, "scrape")

    async def ask(self, site, kind, **fields):
        number = next(self._ids)
        await self._sockets[site].send_json([{"type": kind, "id": number, **fields}])
        return (await until(lambda: [r for r in self.heard(site, Reply) if r.id == number]))[0]

    async def _channel(self, request):
        socket = web.WebSocketResponse(max_msg_size=0)
        await socket.prepare(request)
        site = request.query["site"]
        self.authorization = request.headers.get("Authorization")
        self._sockets[site] = socket
        reports = self.reports[site] = []
        await socket.send_str(ORDERS.dump_json([Welcome(self.keep_passing)]).decode())
        async for frame in socket:
            reports += REPORTS.validate_json(frame.data)
        return socket


class Switch:
    """Takes connections to service addresses to the edge that `rules` names for their sender."""

    def __init__(self):
        self.rules = {}
        self.connections = 0
        self.silent = False
        self._transports = []

    async def start(self, cluster):
        self._cluster = cluster
        plan = cluster.addressing
        hosts = [str(host) for host in plan.service_prefix.hosts()]
        self._server = await asyncio.start_server(self._serve, hosts, plan.peer_port)

    def reset_all(self):
        for transport in self._transports:
            transport.abort()

    def stop(self):
        self._server.close()
        self.reset_all()

    async def _serve(self, reader, writer):
        self.connections += 1
        self._transports.append(writer.transport)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            head = await reader.readuntil(b"\r\n\r\n")
            sender = re.search(rb"Hubcache-From: (\w+)", head)[1].decode()
            edge = self._cluster.site(self.rules.get(sender, self._cluster.hub)).edge
            port = self._cluster.addressing.peer_port
            far_reader, far_writer = await asyncio.open_connection(str(edge.address), port)
            self._transports.append(far_writer.transport)
            far_writer.write(head)
            await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))
        writer.close()

    async def _pipe(self, reader, writer):
        while data := await reader.read(65536):
            if not self.silent:
                writer.write(data)
                await writer.drain()
        writer.close()


class Site:
    """A running edge, and a player in front of it."""

    def __init__(self, rig, name):
        self.name = name
        self.directory = rig.path / name
        self._rig = rig

    async def start(self):
        self._stack = AsyncExitStack()
        self.edge = Edge(self._rig.cluster, self.name, self.directory, self._stack)
        self.metrics = self.edge.metrics
        self.places = await self.edge.start(("127.0.0.1", 0))
        self._rig.hub.reports.pop(self.name, None)
        self._task = asyncio.create_task(self.edge.run())
        await self._rig.hub.hears(self.name, Hello)
        await self._rig.hub.order(self.name)
        return self

    async def stop(self):
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)
        await self._stack.aclose()

    async def restart(self):
        await self.stop()
        await self.start()

    def files(self, suffix="seg"):
        return sorted(self.directory.glob(f"segments/*/*.{suffix}"))

    def open(self, path, method="GET", data=None, **headers):
        headers = {"Host": "video.example"} | {
            name.replace("_", "-").title(): value for name, value in headers.items()
        }
        url = URL(f"http://{self.places['players']}{path}", encoded=True)
        return self._rig.client.request(
            method, url, headers=headers, data=data, allow_redirects=False
        )

    async def get(self, path, **options):
        async with self.open(path, **options) as reply:
            source = reply.headers.get("Hubcache-Source", "")
            return SimpleNamespace(
                status=reply.status,
                headers=reply.headers,
                body=await reply.read(),
                source=source.partition(";")[0],
                site=source.partition("site=")[2],
            )

    async def connect(self, listener="players"):
        host, port = self.places[listener].split(":")
        return await asyncio.open_connection(host, int(port))

    async def raw(self, request, listener="players"):
        """Everything that the edge sends before it closes the connection."""
        reader, writer = await self.connect(listener)
        writer.write(request)
        try:
            return await asyncio.wait_for(reader.read(), 15)
        finally:
            writer.close()


class Rig:
    def __init__(self, path, socket):
        self.path = path
        self.origin = Origin()
        self.hub = Hub()
        self.switch = Switch()
        self.socket = socket
        self._stack = AsyncExitStack()

    async def __aenter__(self):
        await self.origin.start()
        self._stack.callback(self.origin.stop)
        await self.hub.start(self.socket)
        self._stack.push_async_callback(self.hub.stop)
        self.client = await self._stack.enter_async_context(
            aiohttp.ClientSession(auto_decompress=False, cookie_jar=aiohttp.DummyCookieJar())
        )
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    def document(self, sites, origin=None, **settings):
        """The first site is the hub."""
        names = [site["name"] for site in sites]
        upstream = f"http://127.0.0.1:{self.origin.port}"
        return {
            "hub": names[0],
            "sites": sites,
            "links": [{"from": names[0], "to": name, "delay_ms": 1} for name in names[1:]],
            "origins": [{"url": ORIGIN, "upstream": upstream, **(origin or {})}],
            "controller": {"socket": self.socket},
            "caching": {"unit_segments": 4},
            **settings,
        }

    async def lone(self, cache=None, **settings):
        document = self.document([{"name": "r0", "cache": cache}], **settings)
        self.cluster = Cluster.model_validate(document)
        return await self._start("r0")

    async def edges(self, *sites, **settings):
        """A hub, r0, and one more edge for each dict of a site's keys."""
        net = f"127.{1 + os.getpid() % 250}.{(os.getpid() // 250 * 37 + next(_networks)) % 256}"
        described = [
            {"name": f"r{index}", "edge": {"address": f"{net}.{10 + index}"}, **site}
            for index, site in enumerate(({}, *({"cache": "50 MB"} | site for site in sites)))
        ]
        addressing = {
            "infrastructure_prefix": f"{net}.0/25",
            "service_prefix": f"{net}.128/28",
            "peer_port": 10_000 + os.getpid() % 20_000,
        }
        document = self.document(described, addressing=addressing, **settings)
        self.cluster = Cluster.model_validate(document)
        await self.switch.start(self.cluster)
        self._stack.callback(self.switch.stop)
        return [await self._start(site["name"]) for site in described]

    async def _start(self, name):
        site = await Site(self, name).start()
        self._stack.push_async_callback(site.stop)
        return site
