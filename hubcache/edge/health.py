"""Finds whatever stops an edge's viewers' video, for its heartbeats."""

import asyncio
import socket
import ssl
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import cache, partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohappyeyeballs

from hubcache._certificates import date
from hubcache.edge.control.checks import Check, Checks
from hubcache.edge.fetch.cache import Role
from hubcache.edge.fetch.signs_of_life import HUB, SignsOfLife
from hubcache.edge.host_setup import REDIRECT_CHECK_PORT, takes_any_address
from hubcache.edge.http.dialling import Dialler
from hubcache.edge.http.handshakes import Handshakes
from hubcache.edge.http.origins import Origins
from hubcache.topologies import Cluster
from hubcache.topologies._settings import Origin

_SET_UP_AGAIN = "run `hubcache edge-setup` again"
_LOOK_UP_S = 3.0
_NEXT_ADDRESS_AFTER_S = 0.5
# It does not say that it is from an edge, so it is refused before anything is counted.
_GREETING = b"HEAD / HTTP/1.1\r\nHost: hubcache\r\nConnection: close\r\n\r\n"
_system_trust = cache(ssl.create_default_context)


class Health:
    """Checks the paths that a miss takes, the host and the disk. No origin gets a request."""

    def __init__(
        self,
        cluster: Cluster,
        role: Role,
        hub: IPv4Address | None,
        directory: Path,
        origins: Origins,
        tls: Handshakes,
        dialler: Dialler,
        signs: SignsOfLife,
    ) -> None:
        self._plan = cluster.addressing
        self._address = cluster.site(role.site).edge.address
        self._asks_origins = role.gateway or role.lone
        self._hub = None if role.site == cluster.hub else hub
        self._directory = directory
        self._origins = origins
        self._tls = tls
        self._dialler = dialler
        self._signs = signs
        self._checks = Checks()
        self._running: dict[str, asyncio.Future[Any]] = {}
        self.look_at_host()

    def look_at_host(self) -> None:
        """Once its set-up has been seen, the lack of it is a fault and not an older release's."""
        if self._address and takes_any_address(self._plan, self._address):
            self._dialler.source = str(self._address)

    def start_round(self) -> None:
        checks = {"disk": Check(f"cannot write to {self._directory}", self._check_disk)}
        if self._dialler.source:
            checks["host"] = Check("is not set up for its switch", self._check_host)
        if self._hub:
            checks[HUB] = Check(f"cannot reach the hub's edge, {self._hub}", self._check_hub)
        for origin in self._origins if self._asks_origins else ():
            failure = f"cannot reach the origin {origin.upstream or origin.url}"
            checks[origin.url] = Check(failure, partial(self._check_origin, origin))
        self._checks.start_round(checks, self._signs.take_heard())

    def problems(self) -> Iterator[str]:
        yield from self._checks.problems()
        for url, status in self._signs.failing():
            yield f"gets only errors from the origin {url}, the last with status {status}"
        if (expires_at := self._tls.keyring.expires_at) < time.time():
            yield f"has a certificate that expired on {date(expires_at)}; its log names it"
        if not self._address:
            return
        for url in self._origins.unknown():
            yield (
                f"does not cache the origin {url}, which is not in its cluster file; "
                "copy the controller's, and send it SIGHUP"
            )
        if not self._dialler.source and (unlisted := self._origins.unlisted()):
            yield (
                f"may lose the players of {unlisted[0][0]}, since its host redirects only the "
                f"addresses that it was set up with; {_SET_UP_AGAIN}"
            )

    def close(self) -> None:
        self._checks.close()

    async def _check_disk(self) -> None:
        await self._one_at_a_time("disk", partial(asyncio.to_thread, _try_writing, self._directory))

    async def _check_host(self) -> None:
        assert self._address
        if not takes_any_address(self._plan, self._address):
            raise OSError(f"its address or its routes are gone; {_SET_UP_AGAIN}")
        try:
            (await self._dialler.connect((str(self._address), REDIRECT_CHECK_PORT))).close()
        except ConnectionRefusedError:
            raise OSError(f"its nftables redirects are gone; {_SET_UP_AGAIN}") from None

    async def _check_hub(self) -> None:
        edges = self._tls.keyring.edges
        context = edges.client if edges and any(one.secure for one in self._origins) else None
        opened = await self._dialler.connect((str(self._hub), self._plan.peer_port))
        reader, writer = await asyncio.open_connection(
            sock=opened, ssl=context, server_hostname="" if context else None
        )
        try:
            writer.write(_GREETING)
            if not (await reader.read(1024)).startswith(b"HTTP/"):
                raise OSError("it hung up")
        finally:
            writer.transport.abort()

    async def _check_origin(self, origin: Origin) -> None:
        parts = urlsplit(origin.upstream or origin.url)
        host, secure = parts.hostname or "", parts.scheme == "https"
        port = parts.port or (443 if secure else 80)
        loop = asyncio.get_running_loop()
        look_up = partial(loop.getaddrinfo, host, port, type=socket.SOCK_STREAM)
        answer = self._one_at_a_time(f"{host}:{port}", look_up)
        try:
            found = await asyncio.wait_for(answer, _LOOK_UP_S)
        except TimeoutError:
            raise TimeoutError("DNS does not answer") from None
        except UnicodeError:
            raise OSError("its name is not valid") from None
        context = None
        if secure:
            context = self._tls.keyring.upstreams.get(origin.url) or _system_trust()
        opened = await aiohappyeyeballs.start_connection(
            found,
            happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S,
            socket_factory=self._dialler.for_origin,
        )
        _, writer = await asyncio.open_connection(
            sock=opened, ssl=context, server_hostname=host if secure else None
        )
        writer.close()

    def _one_at_a_time(self, name: str, start: Callable[[], Awaitable[Any]]) -> Awaitable[Any]:
        """A call that hangs cannot be cancelled, and must not take every thread."""
        if name not in self._running or self._running[name].done():
            self._running[name] = running = asyncio.ensure_future(start())
            running.add_done_callback(lambda done: done.cancelled() or done.exception())
        return asyncio.shield(self._running[name])


def _try_writing(directory: Path) -> None:
    """The file has no name and is never synced, so it does not wear the disk."""
    with tempfile.TemporaryFile(dir=directory) as file:
        file.write(bytes(64 * 1024))
