"""hubcache as an os-ken (Ryu) application, to load beside your own.

    HUBCACHE_CLUSTER=cluster.yaml python -c "
    from os_ken.base.app_manager import AppManager
    AppManager.run_apps(['hubcache.app', 'my_app'])"

It runs the whole controller, with its API and the edges' channel, on the switches that connect to
os-ken's listener. docs/os-ken.md says how the switches are shared.
"""

import asyncio
import os
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import uvloop

from hubcache._errors import InputError
from hubcache.controller.openflow.app import GuestApp
from hubcache.controller.server.process import serving_api
from hubcache.controller.server.service import Service

__all__ = ["Hubcache"]


class Hubcache(GuestApp):
    """The controller. Its cluster file is `cluster`, or else `$HUBCACHE_CLUSTER`."""

    def __init__(self, *args: Any, cluster: str | Path | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not (path := cluster or os.environ.get("HUBCACHE_CLUSTER")):
            raise InputError("hubcache.app: set HUBCACHE_CLUSTER to the path of the cluster file")
        # It starts here, because once os-ken has started its threads no error can end the process.
        ready: Future[None] = Future()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(
            target=lambda: uvloop.run(self._run(Path(path), ready)), name="hubcache", daemon=True
        )
        self._thread.start()
        ready.result()

    def reload(self) -> None:
        """Read the cluster file again, as `hubcache controller` does on SIGHUP. From any thread."""
        self._soon(self._service.reload)

    def close(self) -> None:
        """Called by os-ken. The rules stay on the switches, and the switches stay connected."""
        self._soon(self._stopping.set)
        self._thread.join()

    async def _run(self, path: Path, ready: Future[None]) -> None:
        try:
            self._service = service = Service(path)
            settings = service.controller.cluster.controller
            if not settings.shared_switches and (others := self._neighbours()):
                raise InputError(
                    f"{path}: controller.shared_switches: it is required beside "
                    f"{', '.join(others)}, whose rules hubcache would otherwise delete"
                )
            self._attach(asyncio.get_running_loop(), service.switchboard(guest=True), settings)
            async with serving_api(service, path):
                ready.set_result(None)
                await self._stopping.wait()
        except Exception as error:
            if ready.done():
                raise
            ready.set_exception(error)
