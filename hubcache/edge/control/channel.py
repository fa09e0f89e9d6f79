"""The edge's end of the control channel. Nothing that a player waits for ever waits on it."""

import asyncio
import logging
import random
import socket as sockets
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

import aiohttp
from pydantic import ValidationError

from hubcache._certificates import for_client
from hubcache._errors import InputError
from hubcache._messages import (
    CHANNEL_PATH,
    HEARTBEAT_INTERVAL_S,
    MAX_FRAME_BYTES,
    ORDERS,
    REPORTS,
    Demand,
    Heartbeat,
    Hello,
    Holding,
    Order,
    Report,
)
from hubcache._text import read_text
from hubcache.edge.http.dialling import AddressInfo, clamp
from hubcache.topologies._settings import ControllerSettings, join_endpoint, split_endpoint

_RECONNECT_S = (0.25, 0.5)
_CONNECT_TIMEOUT_S = 3.0
_PING_S = 5.0
_FRAME_TARGET_BYTES = 256 * 1024
_MAX_WAITING_DEMANDS = 10_000
_MAX_WAITING = 200_000
_MAX_KEY_CHARS = 8192
_IN_BAND_MTU = 576
"""What every link carries. The channel must work before the edge can be told of anything more."""
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}

log = logging.getLogger(__name__)


class Subscriber(Protocol):
    def inventory(self) -> Iterable[Holding]: ...
    def heartbeat(self) -> Heartbeat: ...
    def handle_order(self, order: Order) -> None: ...
    def set_connected(self, connected: bool) -> None: ...


class Channel:
    """Reconnects for as long as it runs, and sends reports in batches."""

    def __init__(self, settings: ControllerSettings, site: str) -> None:
        self.settings = settings
        self.connected = False
        self._site = site
        self._waiting: deque[Report] = deque()
        self._wake = asyncio.Event()
        self._overrun = False

    def send(self, report: Report) -> None:
        """Reports are dropped while the hub is away. It is told everything when it is back."""
        if not self.connected or not _fits(report):
            return
        if isinstance(report, Demand) and len(self._waiting) > _MAX_WAITING_DEMANDS:
            return
        self._overrun |= len(self._waiting) > _MAX_WAITING
        if not self._overrun:
            self._waiting.append(report)
        self._wake.set()

    async def run(self, subscriber: Subscriber) -> None:
        last_trouble = None
        while True:
            try:
                await self._converse(subscriber)
                trouble = "it closed the connection"
            except aiohttp.WSServerHandshakeError as error:
                trouble = f"it answered {error.status}"
                if error.status in (401, 403):
                    trouble += "; check controller.token_file"
                elif error.status == 400:
                    trouble += f"; check that its cluster file has an edge at {self._site}"
            except aiohttp.ClientConnectorCertificateError as error:
                cause = getattr(error.certificate_error, "verify_message", "")
                trouble = (
                    f"its certificate is not trusted ({cause}); check controller.api_tls.ca_file"
                )
            except aiohttp.ClientConnectorSSLError:
                trouble = "TLS failed; check that its cluster file has controller.api_tls too"
            except aiohttp.ServerDisconnectedError:
                trouble = "it hung up; check that both cluster files agree on controller.api_tls"
            except (aiohttp.ClientError, OSError, InputError) as error:
                trouble = str(error) or "it timed out"
            if trouble != last_trouble:
                log.info("serving without the controller: %s", trouble)
            last_trouble = trouble
            await asyncio.sleep(random.uniform(*_RECONNECT_S))

    async def _converse(self, subscriber: Subscriber) -> None:
        settings = self.settings
        host, port = split_endpoint(settings.api)
        host = _WILDCARDS.get(host, host)
        url = f"{'https' if settings.api_tls else 'http'}://{join_endpoint(host, port)}"
        async with aiohttp.ClientSession(connector=_connector(settings)) as session:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                socket = await session.ws_connect(
                    ("http://localhost" if settings.socket else url) + CHANNEL_PATH,
                    params={"site": self._site},
                    headers=_authorization(settings.token_file),
                    max_msg_size=MAX_FRAME_BYTES,
                    heartbeat=_PING_S,
                )
            log.info("connected to the controller")
            self._waiting = deque(holding for holding in subscriber.inventory() if _fits(holding))
            self._waiting.append(Hello())
            self.connected, self._overrun = True, False
            subscriber.set_connected(True)
            tasks = [
                asyncio.create_task(work)
                for work in (
                    self._listen(socket, subscriber),
                    self._speak(socket),
                    self._beat(subscriber),
                )
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                self.connected = False
                subscriber.set_connected(False)
                self._waiting.clear()
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(
        self, socket: aiohttp.ClientWebSocketResponse, subscriber: Subscriber
    ) -> None:
        async for frame in socket:
            if frame.type not in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
                return
            try:
                orders = ORDERS.validate_json(frame.data)
            except ValidationError as error:
                log.warning("ignored a frame from the controller: %s", error.errors()[0]["msg"])
                continue
            for order in orders:
                try:
                    subscriber.handle_order(order)
                except Exception:
                    log.exception("could not carry out a %s", order.type)

    async def _speak(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        """Ends if the hub falls too far behind. Connecting afresh tells it the whole truth."""
        while not self._overrun:
            self._wake.clear()
            encoded, size = [], 0
            while self._waiting and size < _FRAME_TARGET_BYTES:
                encoded.append(REPORTS.dump_json([self._waiting.popleft()])[1:-1])
                size += len(encoded[-1])
            if encoded:
                await socket.send_frame(b"[%b]" % b",".join(encoded), aiohttp.WSMsgType.TEXT)
                await asyncio.sleep(0)
            else:
                await self._wake.wait()

    async def _beat(self, subscriber: Subscriber) -> None:
        while True:
            self.send(subscriber.heartbeat())
            await asyncio.sleep(HEARTBEAT_INTERVAL_S)


def _connector(settings: ControllerSettings) -> aiohttp.BaseConnector:
    """The authority is read at each connection, as the token is."""
    if settings.socket:
        return aiohttp.UnixConnector(str(settings.socket))
    ca_file = settings.api_tls.ca_file if settings.api_tls else None
    return aiohttp.TCPConnector(
        ssl=for_client("controller.api_tls.ca_file", ca_file) if ca_file else True,
        socket_factory=_small_packets if settings.in_band else None,
    )


def _small_packets(address: AddressInfo) -> sockets.socket:
    created = sockets.socket(*address[:3])
    clamp(created, _IN_BAND_MTU)
    return created


def _authorization(token_file: Path | None) -> dict[str, str]:
    """Read at each connection, so that a new token needs no restart."""
    if token_file is None:
        return {}
    token = read_text(token_file).strip()
    if not token or not token.isprintable():
        raise InputError(f"{token_file}: it must hold the token, on one line")
    return {"Authorization": f"Bearer {token}"}


def _fits(report: Report) -> bool:
    """The hub would refuse the whole frame for one URL past the protocol's limit."""
    if not isinstance(report, Demand | Holding):
        return len(getattr(report, "key", "")) <= _MAX_KEY_CHARS
    units = (report.unit, *report.ahead) if isinstance(report, Demand) else (report.unit,)
    lengths = [len(segment.url) for unit in units for segment in unit.segments]
    lengths += [len(unit.key) for unit in units]
    return max(lengths) <= _MAX_KEY_CHARS and sum(lengths) < MAX_FRAME_BYTES // 2
