"""The HTTP API. docs/api.md describes each route."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address
from typing import Annotated, Any, TypeVar
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import Field

from hubcache._documents import Document, validate
from hubcache._errors import InputError
from hubcache._messages import CHANNEL_PATH, Reply
from hubcache.controller.server import explain as explain_module
from hubcache.controller.server import views
from hubcache.controller.server.auth import authorise
from hubcache.controller.server.edge_channel import serve_channel
from hubcache.controller.server.service import Service
from hubcache.controller.switches.switch import CountedRules
from hubcache.controller.users.users import User
from hubcache.telemetry._map import map_routes
from hubcache.topologies._cluster import Rate
from hubcache.topologies._settings import Mac, SwitchPort

_ANSWER_TIMEOUT_S = 8.0

_Body = TypeVar("_Body", bound=Document)


class _LinkReport(Document):
    rate_mbps: Annotated[Rate, Field(le=1e9)] | None = None


class _Attachment(Document):
    site: str
    port: SwitchPort
    mac: Mac
    vlan: Annotated[int, Field(ge=1, le=4094, strict=True)] | None = None


class _PurgeOrder(Document):
    prefix: Annotated[str, Field(max_length=8192)]


class _Page(Document):
    limit: Annotated[int, Field(ge=1)] = 1000


def build_api(service: Service, token: str | None) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if request.path.startswith(("/v1/", "/metrics")):
                authorise(request, token)
            return await handler(request)
        except InputError as error:
            return web.json_response({"error": str(error)}, status=400)
        except web.HTTPError as error:
            headers = {
                k: error.headers[k] for k in ("WWW-Authenticate", "Allow") if k in error.headers
            }
            return web.json_response({"error": error.reason}, status=error.status, headers=headers)
        finally:
            service.schedule_advance()

    api = _Api(service)
    app = web.Application(middlewares=[guard], client_max_size=2**16)
    app.add_routes(
        [
            web.get(CHANNEL_PATH, partial(serve_channel, service)),
            web.get("/v1/status", api.status),
            web.get("/v1/placement", api.placement),
            web.get("/v1/routes", api.routes),
            web.get("/v1/flows", api.flows),
            web.get("/v1/explain", api.explain),
            web.put("/v1/links/{sender}/{receiver}", api.put_link),
            web.put("/v1/users/{address}", api.put_user),
            web.delete("/v1/users/{address}", api.delete_user),
            web.post("/v1/purge", api.purge),
            web.get("/metrics", api.metrics),
            web.get("/v1/edges/{site}/metrics", api.edge_metrics),
            web.get("/v1/targets", api.targets),
            *map_routes(),
        ]
    )
    return app


class _Api:
    """The handlers of the HTTP routes."""

    def __init__(self, service: Service) -> None:
        self._service = service

    async def status(self, request: web.Request) -> web.Response:
        return web.json_response(self._service.status())

    async def placement(self, request: web.Request) -> web.Response:
        limit = validate(_Page, dict(request.query), "the query").limit
        return web.json_response(views.placement(time.monotonic(), self._service.controller, limit))

    async def routes(self, request: web.Request) -> web.Response:
        return web.json_response(
            explain_module.routes(self._service.controller, _query(request, "video"))
        )

    async def explain(self, request: web.Request) -> web.Response:
        user, url = _query(request, "user"), _query(request, "url")
        return web.json_response(explain_module.explain(self._service.controller, user, url))

    async def flows(self, request: web.Request) -> web.Response:
        switches = self._service.controller.fabric.switches
        site, table = request.query.get("site"), views.table_named(request.query.get("table"))
        found = {}
        for name in [self._site(site)] if site else list(switches):
            counted: CountedRules | None = None
            if switches[name].channel:
                counted = await self._answer(partial(switches[name].read_rules, table=table))
            found[name] = views.flows(switches[name], table, counted or ())
        return web.json_response({"switches": found})

    async def put_link(self, request: web.Request) -> web.Response:
        report = await _body(request, _LinkReport)
        links = self._service.controller.fabric.links
        way = (request.match_info["sender"], request.match_info["receiver"])
        if way not in links.states:
            raise InputError(f"no link runs from {way[0]!r} to {way[1]!r}")
        links.report_rate(way, report.rate_mbps)
        return web.json_response({"weight_ms": links.weight_ms(way)})

    async def put_user(self, request: web.Request) -> web.Response:
        at = await _body(request, _Attachment)
        user = User(_address(request), at.mac, at.site, at.port, announced=True, vlan=at.vlan)
        self._service.controller.fabric.host_tracker.attach(time.monotonic(), user)
        return web.json_response({"address": user.address, **at.model_dump(exclude_none=True)})

    async def delete_user(self, request: web.Request) -> web.Response:
        host_tracker, address = self._service.controller.fabric.host_tracker, _address(request)
        if host_tracker.users.get(address) is None:
            raise web.HTTPNotFound(reason=f"No user has the address {address}")
        host_tracker.detach(address)
        return web.json_response({"address": address})

    async def purge(self, request: web.Request) -> web.Response:
        prefix = (await _body(request, _PurgeOrder)).prefix
        controller = self._service.controller
        names = [site.name for site in controller.cluster.sites if site.has_edge]

        async def everywhere() -> list[Reply | None]:
            asks = (self._answer(partial(controller.edges.purge, site, prefix)) for site in names)
            return list(await asyncio.gather(*asks))

        purged = sum(reply.purged for reply in await everywhere() if reply)
        # An edge that was quick may have fetched an old copy back from one that was slow.
        replies = await everywhere()
        pending = [site for site, reply in zip(names, replies, strict=True) if reply is None]
        return web.json_response({"purged": purged, "pending": pending})

    async def metrics(self, request: web.Request) -> web.Response:
        return _exposition(generate_latest(self._service.metrics.registry))

    async def edge_metrics(self, request: web.Request) -> web.Response:
        site = self._site(request.match_info["site"])
        reply = await self._answer(partial(self._service.controller.edges.scrape, site))
        if reply is None:
            raise web.HTTPServiceUnavailable(reason="The edge is not connected")
        return _exposition(reply.metrics.encode())

    async def targets(self, request: web.Request) -> web.Response:
        cluster = self._service.controller.cluster
        own = {"cluster": cluster.hub, "role": "controller", "__scheme__": request.scheme}
        found = [{"targets": [request.host], "labels": own}]
        for site in (site for site in cluster.sites if site.has_edge):
            labels = {"cluster": cluster.hub, "role": "edge", "site": site.name}
            labels["__scheme__"] = "http" if site.edge.metrics else request.scheme
            if site.edge.metrics is None:
                labels["__metrics_path__"] = f"/v1/edges/{quote(site.name, safe='')}/metrics"
                labels["instance"] = f"{request.host}/{site.name}"
            found.append({"targets": [site.edge.metrics or request.host], "labels": labels})
        return web.json_response(found)

    def _site(self, name: str) -> str:
        if name not in self._service.controller.numbers:
            raise InputError(f"unknown site {name!r}")
        return name

    async def _answer(self, ask: Callable[[Callable[[Any], None]], None]) -> Any:
        """What a switch or an edge passes to the callback, or None if it takes too long."""
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        ask(lambda value: None if answer.done() else answer.set_result(value))
        self._service.schedule_advance()
        try:
            return await asyncio.wait_for(answer, _ANSWER_TIMEOUT_S)
        except TimeoutError:
            return None


def _query(request: web.Request, name: str) -> str:
    if not request.query.get(name):
        raise InputError(f"the query needs {name}=")
    return request.query[name]


def _address(request: web.Request) -> str:
    try:
        return str(IPv4Address(request.match_info["address"]))
    except ValueError:
        raise InputError(f"{request.match_info['address']!r} is not an IPv4 address") from None


async def _body(request: web.Request, model: type[_Body]) -> _Body:
    try:
        data = await request.json()
    except (ValueError, LookupError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None
    return validate(model, data, "the body")


def _exposition(text: bytes) -> web.Response:
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
