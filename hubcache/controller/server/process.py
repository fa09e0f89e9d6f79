"""The controller as a process: its listeners and its signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from aiohttp import web
from prometheus_client import disable_created_metrics

from hubcache._errors import HubcacheError, cannot_listen
from hubcache.controller.openflow.app import Datapath, load_apps
from hubcache.controller.server.api import build_api
from hubcache.controller.server.auth import is_loopback, openflow_tls, required_token
from hubcache.controller.server.service import Service
from hubcache.topologies._settings import join_endpoint, split_endpoint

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
    token, tls = required_token(settings, path), openflow_tls(settings.tls, path)
    loop.add_signal_handler(signal.SIGHUP, service.reload)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    apps = load_apps(service)
    host, port = split_endpoint(settings.openflow)
    if tls is None and not is_loopback(host):
        _log.warning("OpenFlow on %s is not authenticated; see controller.tls", settings.openflow)
    with _listening("openflow", settings.openflow):
        switches = await loop.create_server(lambda: Datapath(apps), host, port, ssl=tls)
    runner = web.AppRunner(build_api(service, token), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        with _listening("api", settings.api):
            await web.TCPSite(runner, *split_endpoint(settings.api)).start()
        addresses = {
            "openflow": join_endpoint(*switches.sockets[0].getsockname()[:2]),
            "api": join_endpoint(*runner.addresses[0][:2]),
        }
        if settings.socket:
            with _listening("socket", settings.socket):
                await web.UnixSite(runner, settings.socket).start()
        # A full collection walks every rule and stalls the loop, and this code makes few cycles.
        gc.freeze()
        gc.set_threshold(20_000, 10, 1000)
        on_ready(addresses)
        await stop.wait()
    finally:
        switches.close()
        service.close()
        await runner.cleanup()


@contextmanager
def _listening(field: str, address: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HubcacheError(f"controller.{field}: {cannot_listen(address, error)}") from None
