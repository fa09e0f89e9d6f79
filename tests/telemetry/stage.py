"""The map's files in front of an API whose answers a test sets."""

import asyncio
import threading
from contextlib import contextmanager

from aiohttp import web

from hubcache.controller.core import Controller
from hubcache.controller.server import views
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.telemetry._map import map_routes
from hubcache.topologies import Cluster


def tree(names, positions=None):
    """Each site hangs off an earlier one, three to a parent."""
    links = [(names[(index - 1) // 3], name) for index, name in enumerate(names) if index]
    positions = positions or {}
    return Cluster.model_validate(
        {
            "hub": names[0],
            "sites": [{"name": n, "cache": "1 MB", "position": positions.get(n)} for n in names],
            "links": [{"from": a, "to": b, "delay_ms": 2, "rate_mbps": 20} for a, b in links],
        }
    )


class Stage:
    url = ""

    def set(self, cluster):
        """The real controller's status of the cluster, made healthy."""
        status = views.status(Controller(0, cluster, ControllerMetrics()))
        for site in status["sites"]:
            site.update(switch_connected=True, edge_alive=True)
        self.status = status | {"ready": True, "problems": []}
        self.videos, self.routes = [], []
        self.away = False
        self.truth, self.truth_requests = None, 0
        """What a testbed's relay would answer."""
        self.script = iter(())
        """Changes to the first site, one for each status that is asked for."""

    def add_video(self, url, holder, viewer_at):
        held = {holder: {"units": 1, "bytes": 400_000, "filling": 0}}
        self.videos.append({"video": url, "units": 1, "demand": 1, "sites": held})
        self.status["users"].append({"address": "10.1.0.7", "site": viewer_at, "watching": [url]})
        path = [holder, viewer_at]
        self.routes = [
            {"site": viewer_at, "replica": holder, "path": path, "delay_ms": 5, "units": 1}
        ]

    @web.middleware
    async def relay(self, request, handler):
        if request.path == "/map/truth.json":
            self.truth_requests += 1
            if self.truth is not None:
                return web.json_response(self.truth)
        return await handler(request)

    async def answer(self, request):
        route = request.match_info["route"]
        if self.away:
            request.transport.abort()
        if route == "status":
            self.status["sites"][0].update(next(self.script, {}))
        answers = {
            "status": self.status,
            "placement": {"videos": self.videos, "total": len(self.videos)},
            "routes": {"video": request.query.get("video"), "routes": self.routes},
        }
        return web.json_response(answers[route])


@contextmanager
def staged():
    stage, app, loop = Stage(), web.Application(), asyncio.new_event_loop()
    app.middlewares.append(stage.relay)
    app.add_routes([*map_routes(), web.get("/v1/{route}", stage.answer)])
    runner = web.AppRunner(app)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    stage.url = f"http://127.0.0.1:{runner.addresses[0][1]}/"
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield stage
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
