"""The controller's end of an edge's WebSocket."""

import asyncio
import logging
import time
from collections.abc import Sequence

from aiohttp import WSMsgType, web
from pydantic import ValidationError

from hubcache._errors import InputError
from hubcache._messages import MAX_FRAME_BYTES, ORDERS, PROTOCOL_VERSION, REPORTS, Hello, Order
from hubcache.controller.server.service import Service

_log = logging.getLogger(__name__)

_ORDERS_PER_FRAME = 200
_MAX_UNSENT_FRAMES = 10_000


class _Channel:
    def __init__(self, site: str, transport: asyncio.Transport | None) -> None:
        self.site = site
        self._transport = transport
        self._frames: asyncio.Queue[Sequence[Order]] = asyncio.Queue()

    def send(self, orders: Sequence[Order]) -> None:
        for start in range(0, len(orders), _ORDERS_PER_FRAME):
            self._frames.put_nowait(orders[start : start + _ORDERS_PER_FRAME])
        if self._frames.qsize() > _MAX_UNSENT_FRAMES:
            self.close()

    def close(self) -> None:
        if self._transport:
            self._transport.abort()

    async def pump(self, socket: web.WebSocketResponse) -> None:
        try:
            while True:
                frame = ORDERS.dump_json(list(await self._frames.get()))
                await socket.send_frame(frame, WSMsgType.TEXT)
        except ConnectionError:
            self.close()


async def serve_channel(service: Service, request: web.Request) -> web.WebSocketResponse:
    site = request.query.get("site", "")
    if site not in service.controller.numbers:
        raise InputError(f"unknown site {site!r}")
    if not service.controller.cluster.site(site).has_edge:
        raise InputError(f"the site {site!r} has no edge in the controller's cluster file")
    socket = web.WebSocketResponse(max_msg_size=MAX_FRAME_BYTES, compress=False)
    await socket.prepare(request)
    channel = _Channel(site, request.transport)
    service.controller.edge_connected(time.monotonic(), channel)
    service.schedule_advance()
    pump = asyncio.create_task(channel.pump(socket))
    try:
        async for frame in socket:
            if frame.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                break
            reports = REPORTS.validate_json(frame.data)
            if any(isinstance(r, Hello) and r.protocol != PROTOCOL_VERSION for r in reports):
                _log.error("the edge of %s speaks another version of the control protocol", site)
                break
            service.controller.edge_reported(time.monotonic(), channel, reports)
            service.schedule_advance()
    except ValidationError as error:
        _log.error("the edge of %s sent a bad report: %s", site, error.errors()[0]["msg"])
    finally:
        pump.cancel()
        service.controller.edge_disconnected(channel)
        service.schedule_advance()
    return socket
