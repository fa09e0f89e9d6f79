"""The two listeners' handlers: one for players, and one for other edges."""

import asyncio
import re
from contextlib import suppress
from dataclasses import replace
from time import monotonic, time
from urllib.parse import quote, unquote, urlsplit

from hubcache.edge.control.demand import DemandReporter
from hubcache.edge.fetch.cache import (
    Answer,
    Cache,
    Declined,
    Role,
    StoredResponse,
    StreamingResponse,
)
from hubcache.edge.fetch.interim import interims_to
from hubcache.edge.fetch.manifest_loader import ManifestLoader
from hubcache.edge.fetch.shared_fetch import EdgeContext
from hubcache.edge.fetch.upstream import (
    CONDITIONS,
    FILL_HEADER,
    FROM_HEADER,
    UNIT_HEADER,
    VIDEO_HEADER,
    CacheRequest,
)
from hubcache.edge.http.origins import Origins, Resource, forwarded_headers
from hubcache.edge.http.other_sites import pass_on
from hubcache.edge.http.protocol import HttpError, Request, parse_range, tokens
from hubcache.edge.http.server import Connection, Rest
from hubcache.edge.http.signatures import climbs
from hubcache.edge.large_files import SlicingReplier
from hubcache.edge.replies import CLOSE, hit_of, object_head, send_piece, source_notes
from hubcache.edge.video.manifests import named_like_manifest
from hubcache.telemetry._edge_metrics import HITS, Hit
from hubcache.topologies._settings import join_endpoint

Headers = dict[str, str]

_INTERIM_EVERY_S = 1.0
_ABSOLUTE_TARGET = re.compile(r"https?://([^/?]*)/?(.*)", re.IGNORECASE)


class Proxy:
    """Turns each request into a question for the cache, and its answer into a reply."""

    def __init__(
        self,
        context: EdgeContext,
        role: Role,
        origins: Origins,
        cache: Cache,
        demand: DemandReporter,
        manifest_loader: ManifestLoader,
    ) -> None:
        self._role = role
        self._origins = origins
        self._cache = cache
        self._demand = demand
        self._manifest_loader = manifest_loader
        self._store = context.store
        self._catalogue = context.catalogue
        self._metrics = context.metrics
        self._via = context.upstream.via
        self._dialler = context.upstream.dialler
        self._replier = SlicingReplier(context, cache, role, demand)
        self._hits = context.metrics.players["local"]
        self._hit_notes = {hit: source_notes("local", role.site, "hit", hit) for hit in HITS}

    def player(self, request: Request, connection: Connection) -> Rest | None:
        """A plain hit is answered here and now. Every other case takes a task."""
        headers, now = request.headers, time()
        if request.method != "GET" or "host" not in headers or not CONDITIONS.isdisjoint(headers):
            return self._serve_player(request, connection)
        try:
            resource = self._resource(headers["host"], request.target, connection)
            if resource is None or request.target[0] != "/":
                return self._serve_player(request, connection)
            if resource.origin.signature or "cookie" in headers:
                headers = self._admit(request, connection, resource)
        except HttpError as error:
            return _refuse(request, connection, error)
        stored = self._store.find(resource.key, headers)
        if stored is None or not (metadata := stored.metadata).fresh_for(headers, now):
            return self._serve_player(request, connection)
        size = metadata.size or 0
        byte_range = parse_range(headers["range"]) if "range" in headers else None
        span = byte_range.within(size) if byte_range else (0, size)
        pieces = stored.cover(*span) if span else None
        if (
            not span
            or not pieces
            or len(pieces) > 1
            or (metadata.kind == "manifest" and resource.key not in self._catalogue)
            or (byte_range and self._catalogue.unread_index(resource.key))
            or (body := self._store.read(pieces[0], request.started)) is None
        ):
            return self._serve_player(request, connection)
        hit: Hit = "planned" if pieces[0].pins else "opportunistic"
        notes = self._hit_notes[hit] if request.keep_alive else self._hit_notes[hit] + CLOSE
        head = object_head(metadata, span, byte_range is not None, now, notes)
        rest = send_piece(connection, head, pieces[0], body, span)
        if self._demand.connected:
            self._demand.hit(connection.address, resource, stored, byte_range, request.started)
        if rest:
            return self._finish_hit(rest, request, span[1] - span[0], hit)
        self._metrics.hits[hit] += 1
        self._hits.observe(span[1] - span[0], monotonic() - request.started)
        return None

    async def peer(self, request: Request, connection: Connection) -> None:
        results = self._metrics.peer_requests
        try:
            if FROM_HEADER not in request.headers:
                raise HttpError(403, "this port is for other edges")
            if request.headers[FROM_HEADER] == quote(self._role.site):
                raise Declined("mirror")
            resource = self._origins.for_request(*self._named(request), connection.secure)
            ask = self._ask(request, resource, request.headers, peer=True)
            with interims_to(request, connection.send_interim):
                ask, answer = await self._replier.begin(
                    ask, lambda run: self._obtain_for_peer(run, connection)
                )
        except Declined as declined:
            results[str(declined)] += 1
            await connection.write(
                b"HTTP/1.1 503 Declined\r\nHubcache-Declined: %b\r\nContent-Length: 0\r\n%b\r\n"
                % (str(declined).encode(), b"" if request.keep_alive else CLOSE)
            )
            return
        except HttpError as error:
            error.extra += source_notes("origin", self._role.site, None)
            await _refuse(request, connection, error)
            return
        results["hit" if isinstance(answer, StoredResponse) else "fetched"] += 1
        try:
            sent = await self._replier.send(request, connection, ask, answer)
        finally:
            answer.close()
        self._metrics.peer_sent_bytes += sent

    def logged_url(self, request: Request, connection: Connection) -> str:
        """What a player asked for, without its tokens."""
        with suppress(HttpError):
            host, target = self._named(request)
            if resource := self._resource(host, target, connection):
                return resource.key
            return f"http://{quote(host, safe=':')}/"  # what is read at other sites is private
        return "-"

    async def _finish_hit(self, rest: Rest, request: Request, length: int, hit: Hit) -> None:
        await rest
        self._metrics.hits[hit] += 1
        self._hits.observe(length, monotonic() - request.started)

    async def _serve_player(self, request: Request, connection: Connection) -> None:
        try:
            if (resource := self._resource(*self._named(request), connection)) is None:
                assert connection.dialled
                await pass_on(request, connection, connection.dialled, self._via, self._dialler)
                return
            headers = self._admit(request, connection, resource)
            ask = self._ask(request, resource, headers, peer=False)
            # A viewer who has just moved here may be a moment ahead of its manifest.
            unknown = not ask.listed and not named_like_manifest(ask.resource.key)
            if unknown and await self._manifest_loader.catch_up():
                ask = self._ask(request, resource, headers, peer=False)
            if ask.listed and ask.method == "GET":
                self._demand.listed(connection.address, ask)
            with interims_to(request, connection.send_interim):
                ask, answer = await self._replier.begin(ask, self._obtain)
        except HttpError as error:
            if error.status in (502, 503, 504):
                self._metrics.failed_requests += 1
            await _refuse(request, connection, error)
            return
        try:
            if not ask.listed and ask.method == "GET":
                if isinstance(answer, StreamingResponse) and VIDEO_HEADER in answer.fetch.headers:
                    self._manifest_loader.take_hint(answer.fetch.headers[VIDEO_HEADER])
                self._demand.unlisted(connection.address, ask.resource, answer.metadata)
            hit = hit_of(answer)
            sent = await self._replier.send(request, connection, ask, answer)
            if answer.metadata.size == sent and not ask.listed:  # it may only now be known
                self._demand.unlisted(connection.address, ask.resource, answer.metadata)
        finally:
            answer.close()
        source, _ = self._replier.source_of(ask, answer)
        self._metrics.players[source].observe(sent, monotonic() - request.started)
        if hit:
            self._metrics.hits[hit] += 1

    def _named(self, request: Request) -> tuple[str, str]:
        """The host and the target. Raises HttpError for a request that cannot be served."""
        headers, target = request.headers, request.target.partition("#")[0]
        host = headers.get("host")
        if request.method in ("CONNECT", "TRACE"):
            raise HttpError(501, f"{request.method} is not supported")
        if absolute := _ABSOLUTE_TARGET.fullmatch(target):
            host, target = absolute[1], "/" + absolute[2]
        if not target.startswith("/"):
            raise HttpError(400, "the request's target is not a path")
        if (host is None and request.chunked_ok) or "," in (host or ""):
            raise HttpError(400, "the request needs one Host header")
        if self._via in tokens(headers.get("via", "")):
            raise HttpError(508, "the origin leads back to this edge")
        return host or "", target

    def _resource(self, host: str, target: str, connection: Connection) -> Resource | None:
        """None for an intercepted request that names another site at an origin's address."""
        origins, secure = self._origins, connection.secure
        dialled = None if self._role.lone else connection.dialled
        if dialled and not origins.named(host, secure) and origins.intercepts(dialled):
            if not host:
                host = join_endpoint(*dialled)
            elif secure:
                raise HttpError(421, "this connection is for another host")
            else:
                return None
        return origins.for_request(host, target, secure)

    def _admit(self, request: Request, connection: Connection, resource: Resource) -> Headers:
        """The headers to go on with. Raises HttpError if the viewer may not have the resource."""
        # A preflight has no cookies to carry a signature, and gets no content.
        if request.method != "OPTIONS" or "access-control-request-method" not in request.headers:
            self._origins.admit(resource, request.headers, connection.address)
        return forwarded_headers(resource.origin, request.headers)

    def _ask(
        self, request: Request, resource: Resource, headers: Headers, peer: bool
    ) -> CacheRequest:
        if urlsplit(resource.origin.upstream or "").path and climbs(resource.target):
            raise HttpError(400, "the path leads out of the origin")
        byte_range = parse_range(headers.get("range", "")) if request.method == "GET" else None
        location = self._catalogue.locate(resource.key, byte_range)
        unit_key = self._catalogue.unit_key(location) if location else resource.key
        if peer and not location:
            unit_key = unquote(headers.get(UNIT_HEADER, "")) or unit_key
        if not peer or self._role.gateway:
            self._manifest_loader.read_index(resource, headers, peer)
        return CacheRequest(
            resource,
            headers,
            unit_key,
            byte_range,
            request.method,
            request.body,
            video=location.track.video if location else None,
            live=bool(location and location.track.live),
            peer=peer,
            fill=peer and FILL_HEADER in headers,
            patient=peer and headers.get(FILL_HEADER) == "patient",
        )

    async def _obtain(self, ask: CacheRequest) -> Answer:
        answer = await self._cache.obtain(ask)
        metadata = answer.metadata
        partial = isinstance(answer, StreamingResponse) and answer.fetch.status == 206
        if partial and metadata.size is not None and not metadata.range_applies(ask.headers):
            answer.close()  # the client's copy is of another version, so it needs all of this one
            return await self._cache.obtain(replace(ask, byte_range=None))
        if isinstance(answer, StoredResponse) and metadata.kind == "manifest":
            await self._manifest_loader.read_stored(ask.resource, answer.stored)
        return answer

    async def _obtain_for_peer(self, ask: CacheRequest, connection: Connection) -> Answer:
        """Interim replies let the other edge tell a slow origin from a dead neighbour."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def still_here() -> None:
            nonlocal timer
            connection.send_interim(b"HTTP/1.1 102 Processing\r\n\r\n")
            timer = loop.call_later(_INTERIM_EVERY_S, still_here)

        timer = loop.call_later(_INTERIM_EVERY_S, still_here)
        try:
            return await self._obtain(ask)
        finally:
            timer.cancel()


async def _refuse(request: Request, connection: Connection, error: HttpError) -> None:
    if not request.keep_alive:
        error.extra += CLOSE
    await connection.write(error.encode(with_body=request.method != "HEAD"))
