"""The controller as a process: its listeners and its signals."""

import asyncio
import errno
import gc
import logging
import signal
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from aiohttp import web
from prometheus_client import disable_created_metrics

from hubcache._errors import HubcacheError, cannot_listen
from hubcache.controller.openflow.app import Datapath
from hubcache.controller.server.api import build_api
from hubcache.controller.server.auth import api_tls, is_loopback, openflow_tls, required_token
from hubcache.controller.server.service import Service
from hubcache.topologies._settings import ControllerSettings, join_endpoint, split_endpoint

_log = logging.getLogger(__name__)


async def serve(
    path: Path, strategy: str | None, on_ready: Callable[[dict[str, str]], None]
) -> None:
    """Run until SIGTERM or SIGINT. `on_ready` is given the addresses listened on."""
    # During a solve, each system call of the event loop waits this long for the interpreter.
    sys.setswitchinterval(0.00005)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    service = Service(path, strategy)
    settings = service.controller.cluster.controller
    tls, board = openflow_tls(settings.tls, path), service.switchboard(guest=False)
    loop.add_signal_handler(signal.SIGHUP, service.reload)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    async with serving_api(service, path) as api:
        host, port = split_endpoint(settings.openflow)
        if tls is None and not is_loopback(host):
            _log.warning(
                "OpenFlow on %s is not authenticated; see controller.tls", settings.openflow
            )
        with _listening(settings, "openflow"):
            switches = await loop.create_server(lambda: Datapath(board, tls), host, port)
        try:
            # A full collection walks every rule and stalls the loop, and we make few cycles.
            gc.freeze()
            gc.set_threshold(20_000, 10, 1000)
            openflow = join_endpoint(*switches.sockets[0].getsockname()[:2])
            url = f"{'https' if settings.api_tls else 'http'}://{api}"
            on_ready({"openflow": openflow, "api": api, "api_url": url})
            await stop.wait()
        finally:
            switches.close()
            service.drop_switches()


@asynccontextmanager
async def serving_api(service: Service, path: Path) -> AsyncIterator[str]:
    """Serve the API and the edges' channel, at the address yielded, and then close the service."""
    settings = service.controller.cluster.controller
    token, tls = required_token(settings, path), api_tls(settings, path)
    runner = web.AppRunner(build_api(service, token), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        with _listening(settings, "api"):
            await web.TCPSite(runner, *split_endpoint(settings.api), ssl_context=tls).start()
        address = join_endpoint(*runner.addresses[0][:2])
        if settings.socket:
            with _listening(settings, "socket"):
                await web.UnixSite(runner, settings.socket).start()
        yield address
    finally:
        service.close()
        await runner.cleanup()


@contextmanager
def _listening(settings: ControllerSettings, field: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"controller.{field}: {cannot_listen(getattr(settings, field), error)}"
        if error.errno == errno.EADDRNOTAVAIL:
            message += "; no interface of this machine has that address"
            if settings.in_band:
                message += (
                    ". Under `controller.in_band`, first set up the hub's switch with "
                    "`hubcache switch-setup`, and give the controller's interface its address"
                )
        raise HubcacheError(message) from None
