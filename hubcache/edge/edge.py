"""One edge, put together: its parts, its listeners, and the controller's orders."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from hubcache._messages import (
    PROTOCOL_VERSION,
    DataPlane,
    Demand,
    Heartbeat,
    Holding,
    Learn,
    Order,
    Pin,
    Prefetch,
    Purge,
    Release,
    Reply,
    Report,
    Scrape,
    Welcome,
)
from hubcache.edge.control import checks
from hubcache.edge.control.channel import Channel
from hubcache.edge.control.demand import DemandReporter
from hubcache.edge.control.fills import Fills
from hubcache.edge.fetch.cache import Cache, Role
from hubcache.edge.fetch.manifest_loader import ManifestLoader
from hubcache.edge.fetch.shared_fetch import EdgeContext
from hubcache.edge.fetch.upstream import Upstream
from hubcache.edge.health import Health
from hubcache.edge.http.access_log import AccessLog
from hubcache.edge.http.dialling import Dialler
from hubcache.edge.http.handshakes import Handshakes
from hubcache.edge.http.keyring import Keyring
from hubcache.edge.http.origins import Origins
from hubcache.edge.http.protocol import HttpError, Request, escape_url
from hubcache.edge.http.server import Connection, Handler, Handshake, Rest, Server
from hubcache.edge.proxy import Proxy
from hubcache.edge.purging import taking_purges
from hubcache.edge.storage.disk import Directory
from hubcache.edge.storage.recent_bodies import RecentBodies
from hubcache.edge.storage.store import Store
from hubcache.edge.video.catalogue import Catalogue
from hubcache.edge.video.inventory import Inventory
from hubcache.telemetry._edge_metrics import EdgeMetrics
from hubcache.topologies import Cluster
from hubcache.topologies._cluster import ETHERNET_MTU
from hubcache.topologies._settings import split_endpoint
from hubcache.topologies._wiring import edges_of, wire

_HOUSEKEEPING_EVERY_S = 1.0
_MTU_RISE_AFTER_S = 30.0
"""A controller that has just started or reloaded has yet to find a small MTU again."""
_METRICS_HEAD = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
    b"Content-Length: %d\r\n\r\n"
)

log = logging.getLogger(__name__)


class Edge:
    """Made inside the event loop. `stack` takes it down again."""

    def __init__(self, cluster: Cluster, name: str, path: Path, stack: AsyncExitStack) -> None:
        self.on_unknown_origin: Callable[[], None] = lambda: None
        """Called when the controller names an origin that this edge lacks."""
        keyring = Keyring(cluster, name)
        self.metrics = metrics = EdgeMetrics()
        self._cluster = cluster
        self._site = site = cluster.site(name)
        self._path = path
        self._stack = stack
        is_hub = name == cluster.hub
        role = Role(name, site.edge.address is None, is_hub, is_hub or site.backhaul is not None)
        hub_address = None if role.lone else edges_of(wire(cluster))[cluster.hub].address
        self._origins = origins = Origins(cluster.origins)
        mtus = () if role.lone else (link.mtu for link in cluster.links)
        self._dialler = dialler = Dialler(min(mtus, default=ETHERNET_MTU), role.gateway)
        self._servers: list[Server] = []
        self._mtu_rise: asyncio.TimerHandle | None = None
        stack.callback(self._cancel_mtu_rise)
        self._tls = Handshakes(keyring, origins, dialler)
        self._channel = Channel(cluster.controller, name)
        self._upstream = Upstream(cluster, name, hub_address, metrics, self._tls, dialler)
        self._health = Health(
            cluster, role, hub_address, path, origins, self._tls, dialler, self._upstream.signs
        )
        stack.push_async_callback(self._upstream.close)
        directory = Directory(path)
        stack.callback(directory.close)

        caching, report = cluster.caching, self._channel.send
        self._store = store = Store(directory, cluster.capacity_of(site), caching.memory, metrics)
        catalogue = Catalogue(
            origins, store, caching.unit_segments, cluster.segment_size, metrics, caching.slice_size
        )
        self._inventory = inventory = Inventory(store, catalogue, origins, directory, report)
        context = EdgeContext(
            self._upstream, store, inventory, catalogue, RecentBodies(store), metrics, {}
        )
        self._cache = cache = Cache(context, role)
        self._fills = fills = Fills(context, cache, origins, report)
        self._manifest_loader = ManifestLoader(cache, catalogue, store, origins, directory)
        self._demand = DemandReporter(
            catalogue,
            inventory,
            caching.prefetch_units,
            self._demanded,
            self._manifest_loader.take_hint,
        )
        self._proxy = Proxy(context, role, origins, cache, self._demand, self._manifest_loader)
        for close in (
            self._health.close,
            cache.close,
            fills.close,
            self._manifest_loader.close,
            self._manifest_loader.remember,
        ):
            stack.callback(close)

        for gauge, meaning, read in (
            ("cache_used_bytes", "Body bytes stored.", lambda: store.used_bytes),
            ("cache_capacity_bytes", "Most body bytes stored.", lambda: store.capacity),
            ("cache_pinned_bytes", "Body bytes of pinned units.", lambda: store.pinned_bytes),
            ("cache_memory_bytes", "Size of the hot set.", lambda: store.hot_bytes),
            ("cache_objects", "URLs stored, whole or in part.", store.__len__),
            ("videos", "Manifests known.", catalogue.__len__),
            ("fills_waiting", "Units being filled or prefetched.", fills.__len__),
            (
                "certificate_expiry_timestamp_seconds",
                "When the first of its certificates expires.",
                lambda: self._tls.keyring.expires_at,
            ),
            (
                "controller_connected",
                "1 while the hub is in touch.",
                lambda: self._channel.connected,
            ),
        ):
            metrics.gauge(gauge, meaning, read)

    async def start(self, listen: tuple[str, int] | None) -> dict[str, str | None]:
        """Start serving, and return where each listener is."""
        settings, plan = self._site.edge, self._cluster.addressing
        await self._manifest_loader.recall()
        host = str(settings.address or "127.0.0.1")
        serve: Handler = self._proxy.player
        if settings.access_log:
            access_log = AccessLog(settings.access_log)
            self._stack.callback(access_log.flush)
            serve = access_log.around(serve, self._proxy.logged_url)
        if not settings.address:
            await self._stack.enter_async_context(taking_purges(self._path, self._purge))
        players = self._listen(listen or (host, plan.player_port), serve, self._tls.player)
        peers = metrics = None
        if settings.address:
            peers = self._listen((host, plan.peer_port), self._proxy.peer, self._tls.peer)
        if settings.metrics:
            metrics = self._listen(split_endpoint(settings.metrics), self._serve_metrics)
        return {"players": players, "peers": peers, "metrics": metrics}

    async def run(self) -> None:
        """Keep in touch with the controller until cancelled."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._channel.run(self))
            group.create_task(self._check_health())
            while True:
                await asyncio.sleep(_HOUSEKEEPING_EVERY_S)
                self._manifest_loader.remember()
                for taken in self._tls.keyring.refresh():
                    self.metrics.reloads["ok" if taken else "failed"] += 1

    def reload(self, cluster: Cluster) -> None:
        """Take new origins, certificates, capacity and controller settings. Raises InputError."""
        keyring = Keyring(cluster, self._site.name)
        self._origins.replace(cluster.origins)
        self._tls.keyring = keyring
        self._channel.settings = cluster.controller
        site = cluster.site(self._site.name)
        self._store.capacity = cluster.capacity_of(site)
        self._inventory.fit()
        old = self._cluster
        host = site.edge.model_copy(update={"tls": self._site.edge.tls})
        if (host, cluster.hub, cluster.addressing, cluster.caching) != (
            self._site.edge,
            old.hub,
            old.addressing,
            old.caching,
        ):
            log.warning("changes to hub, addressing, caching and this site's edge need a restart")

    def inventory(self) -> Iterable[Holding]:
        return self._inventory.reports()

    def heartbeat(self) -> Heartbeat:
        players = self.metrics.players
        requests = {source: float(counts.requests) for source, counts in players.items()}
        seconds = sum(counts.seconds for counts in players.values())
        uncached = {cause: float(count) for cause, count in self.metrics.uncached.items() if count}
        return Heartbeat(
            float(self._store.used_bytes),
            requests,
            seconds,
            uncached=uncached,
            problems=(*self._health.problems(), *self._store.problems()),
            failed_requests=float(self.metrics.failed_requests),
        )

    def set_connected(self, connected: bool) -> None:
        self._demand.set_connected(connected)

    def handle_order(self, order: Order) -> None:
        match order:
            case Welcome():
                if order.protocol != PROTOCOL_VERSION:
                    log.warning("the controller speaks protocol version %d", order.protocol)
                self._inventory.set_keep_passing(order.keep_passing)
                self._cache.merge_misses = order.merge_misses
            case DataPlane():
                self._follow(order)
            case Pin():
                self._fills.pin(order.unit, order.fill)
                if self._demand.is_near(order.unit.key):
                    self._fills.hurry(order.unit.key)
            case Prefetch():
                self._fills.prefetch(order.unit, order.span)
            case Release():
                self._fills.release(order.key)
            case Learn():
                self._manifest_loader.learn(order.video)
            case Purge():
                self._channel.send(Reply(order.id, purged=self._purge(order.prefix)))
            case Scrape():
                self._channel.send(Reply(order.id, metrics=self.metrics.text()))

    async def _check_health(self) -> None:
        """Nothing is tried while there is no controller to tell."""
        while True:
            await asyncio.sleep(checks.EVERY_S)
            self._health.look_at_host()
            if self._channel.connected:
                self._health.start_round()

    def _follow(self, plane: DataPlane) -> None:
        if not self._site.edge.address:
            return
        self._cancel_mtu_rise()
        if plane.mtu and plane.mtu < self._dialler.mtu:
            self._set_mtu(plane.mtu)
        elif plane.mtu and plane.mtu > self._dialler.mtu:
            loop = asyncio.get_running_loop()
            self._mtu_rise = loop.call_later(_MTU_RISE_AFTER_S, self._set_mtu, plane.mtu)
        before = set(self._origins.unknown())
        self._origins.set_intercepted(
            {url: [(str(a), port) for a, port in each] for url, each in plane.origins.items()}
        )
        if not before.issuperset(self._origins.unknown()):
            self.on_unknown_origin()

    def _cancel_mtu_rise(self) -> None:
        if self._mtu_rise:
            self._mtu_rise.cancel()

    def _set_mtu(self, mtu: int) -> None:
        log.info("the links carry packets of up to %d bytes", mtu)
        for server in self._servers:
            server.set_mtu(mtu)
        self._dialler.set_mtu(mtu)

    def _demanded(self, report: Report) -> None:
        self._channel.send(report)
        if isinstance(report, Demand):
            for unit in (report.unit, *report.ahead):
                self._fills.hurry(unit.key)

    def _purge(self, prefix: str) -> int:
        resource = self._origins.for_url(escape_url(prefix))
        return self._cache.purge(resource.key if resource else prefix)

    def _listen(
        self, address: tuple[str, int], handler: Handler, handshake: Handshake | None = None
    ) -> str:
        server = Server(*address, handler, handshake)
        self._stack.callback(server.close)
        server.set_mtu(self._dialler.mtu)
        self._servers.append(server)
        return server.endpoint

    def _serve_metrics(self, request: Request, connection: Connection) -> Rest | None:
        with_body = request.method != "HEAD"
        if request.target.partition("?")[0] != "/metrics":
            return connection.send(HttpError(404, "the metrics are at /metrics").encode(with_body))
        body = self.metrics.text().encode()
        return connection.send(_METRICS_HEAD % len(body), body if with_body else b"")
