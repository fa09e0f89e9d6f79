"""Single requests to another edge or to an origin, and the headers that edges speak."""

import logging
import math
import os
import socket
import time
from asyncio import timeout
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from ipaddress import IPv4Address
from urllib.parse import quote, unquote

import aiohttp
from yarl import URL

from hubcache._messages import Source, service_address
from hubcache.edge.fetch.interim import InterimAwareResponse
from hubcache.edge.fetch.signs_of_life import HUB, SignsOfLife
from hubcache.edge.http.dialling import AddressInfo, Dialler, keep_alive
from hubcache.edge.http.handshakes import Handshakes
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Receipt
from hubcache.edge.http.origins import Resource
from hubcache.edge.http.protocol import ByteRange, Fields, by_name, end_to_end
from hubcache.telemetry._edge_metrics import SOURCES, EdgeMetrics
from hubcache.topologies import Cluster
from hubcache.topologies._settings import Origin

FROM_HEADER = "hubcache-from"
UNIT_HEADER = "hubcache-unit"
FILL_HEADER = "hubcache-fill"
SOURCE_HEADER = "hubcache-source"
HIT_HEADER = "hubcache-hit"
VIDEO_HEADER = "hubcache-video"
FRESHNESS_HEADER = "hubcache-freshness"
DECLINED_HEADER = "hubcache-declined"

HEAD_TIMEOUT_S = 30.0
"""A low-latency HLS origin holds a request until its playlist changes."""
NETWORK_ERRORS = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError)
CONNECT_ERRORS = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
"""Those after which the request is known not to have been sent."""

# Connecting allows for one lost SYN. An edge that is waiting on its origin sends interim replies.
_EDGE_TIMEOUT = aiohttp.ClientTimeout(sock_connect=2, sock_read=3)
_EDGE_TLS_TIMEOUT = aiohttp.ClientTimeout(sock_connect=3, sock_read=3)
_ORIGIN_TIMEOUT = aiohttp.ClientTimeout(sock_connect=4, sock_read=HEAD_TIMEOUT_S)
_IDLE_S = 10.0
_WARN_EVERY_S = 10.0
_MAX_POOLED_ADDRESSES = 64
_NOT_FORWARDED = frozenset({"host", "content-length", "expect", "accept-encoding", "range"})
CONDITIONS = frozenset(
    {"if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range"}
)

log = logging.getLogger(__name__)


class Hop(Enum):
    """Where a request is sent."""

    SERVICE = auto()
    """The unit's service address: wherever the switches take it."""
    HUB = auto()
    ORIGIN = auto()


@dataclass(frozen=True, slots=True)
class CacheRequest:
    """Something that a player, another edge or a fill wants."""

    resource: Resource
    headers: dict[str, str]
    unit_key: str
    byte_range: ByteRange | None = None
    method: str = "GET"
    body: bytes = b""
    video: str | None = None
    """The manifest that lists it, if this edge has seen one."""
    live: bool = False
    peer: bool = False
    fill: bool = False
    patient: bool = False
    """A fill that would rather wait than share a link with viewers."""

    @property
    def listed(self) -> bool:
        return self.unit_key != self.resource.key


@dataclass(slots=True)
class UpstreamReply:
    """A reply's head, with its body still to be read."""

    response: aiohttp.ClientResponse
    hop: Hop
    fields: Fields
    headers: dict[str, str]
    receipt: Receipt
    source: Source
    site: str
    """Where the bytes were found, or which edge asked the origin for them."""

    @property
    def status(self) -> int:
        return self.response.status


class Upstream:
    """The connection pools to other edges and to the origins."""

    def __init__(
        self,
        cluster: Cluster,
        site: str,
        hub: IPv4Address | None,
        metrics: EdgeMetrics,
        tls: Handshakes,
        dialler: Dialler,
    ) -> None:
        self.dialler = dialler
        self.signs = SignsOfLife()
        self.via = f"1.1 hubcache-{os.urandom(4).hex()}"
        """Names this process to origins, so that it knows a request that has looped back."""
        self.hub_site = cluster.hub
        self.is_hub = site == cluster.hub
        self._site = site
        self._warned_at = -math.inf
        self._hub = hub
        self._addressing = cluster.addressing
        self._metrics = metrics
        self._pooled: LruDict[str, float] = LruDict(_MAX_POOLED_ADDRESSES)
        self._tls = tls
        self._origins = _session(dialler.for_origin)
        self._edges = _session(self._probed_socket)

    def warn_unreachable(self, origin: Origin, error: BaseException) -> None:
        if time.monotonic() - self._warned_at > _WARN_EVERY_S:
            self._warned_at = time.monotonic()
            cause = str(error) or "it timed out"
            log.warning("no reply from %s: %s", origin.upstream or origin.url, cause)

    async def close(self) -> None:
        await self._origins.close()
        await self._edges.close()

    async def request(self, hop: Hop, ask: CacheRequest, extra: dict[str, str]) -> UpstreamReply:
        """Send `ask` with `extra` headers, and wait for the reply's head. Raises NETWORK_ERRORS."""
        origin = ask.resource.origin
        headers = _forwarded(ask) | extra
        keyring = self._tls.keyring
        if hop is Hop.ORIGIN:
            context, limits = keyring.upstreams.get(origin.url), _ORIGIN_TIMEOUT
            self._metrics.origin_requests += 1
            base, session = origin.upstream or origin.url, self._origins
            headers["via"] = ", ".join(filter(None, (headers.get("via"), self.via)))
        else:
            address = self._hub
            if hop is Hop.SERVICE:
                address = service_address(ask.unit_key, self._addressing.service_prefix)
            scheme, context, limits = "http", None, _EDGE_TIMEOUT
            if origin.secure:
                if not keyring.edges:  # a reload took them away while this fetch was under way
                    raise ConnectionError("this edge has no credentials")
                scheme, context, limits = "https", keyring.edges.client, _EDGE_TLS_TIMEOUT
            base, session = f"{scheme}://{address}:{self._addressing.peer_port}", self._edges
            headers["host"] = origin.authority
            headers[FROM_HEADER] = quote(self._site)
            headers[UNIT_HEADER] = quote(ask.unit_key, safe=":/?&=#")
            if hop is Hop.SERVICE and not self._may_pool(base):
                headers["connection"] = "close"
        asked_at = time.time()
        async with timeout(HEAD_TIMEOUT_S + (0 if hop is Hop.ORIGIN else 5)):
            response = await session.request(
                ask.method,
                URL(base + ask.resource.target, encoded=True),
                headers={name.title(): _as_utf8(value) for name, value in headers.items()},
                data=ask.body or None,
                allow_redirects=False,
                ssl=context or True,
                timeout=limits,
            )
        reply = self._reply(response, hop, origin, asked_at)
        if hop is Hop.ORIGIN:
            self.signs.note(origin.url, response)
        elif reply.site == self.hub_site:
            self.signs.note(HUB, response)
        return reply

    def _probed_socket(self, _: AddressInfo) -> socket.socket:
        """Probes find a dead link, and draw a reset from the new edge once a rule has moved."""
        created = self.dialler.for_edge()
        keep_alive(created, (("TCP_KEEPIDLE", 1), ("TCP_KEEPINTVL", 1), ("TCP_KEEPCNT", 3)))
        return created

    def _reply(
        self, response: aiohttp.ClientResponse, hop: Hop, origin: Origin, asked_at: float
    ) -> UpstreamReply:
        fields = [(n.decode("latin-1"), v.decode("latin-1")) for n, v in response.raw_headers]
        headers = by_name(fields)
        if hop is Hop.ORIGIN:
            fields = [(name, _public(name, value, origin)) for name, value in fields]
            # It would invite players to another protocol or port, where no edge answers.
            fields = [field for field in fields if field[0].lower() != "alt-svc"]
            framed = "content-length" in headers or "transfer-encoding" in headers
            receipt = Receipt(asked_at, time.time(), framed or response.status == 304)
            return UpstreamReply(response, hop, fields, headers, receipt, "origin", self._site)
        freshness = _freshness(headers.get(FRESHNESS_HEADER, ""))
        receipt = Receipt(asked_at, time.time(), freshness is not None, freshness)
        named, _, site = headers.get(SOURCE_HEADER, "").partition("; site=")
        source: Source = next((known for known in SOURCES if known == named), "origin")
        return UpstreamReply(response, hop, fields, headers, receipt, source, unquote(site))

    def _may_pool(self, base: str) -> bool:
        """Every unit has an address of its own, so only so many keep idle connections."""
        now = time.monotonic()
        full = len(self._pooled) == _MAX_POOLED_ADDRESSES
        if base not in self._pooled and full and now - next(iter(self._pooled.values())) < _IDLE_S:
            return False
        self._pooled[base] = now
        return True


def _session(new_socket: Callable[[AddressInfo], socket.socket]) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(
            limit=0, keepalive_timeout=_IDLE_S, socket_factory=new_socket
        ),
        cookie_jar=aiohttp.DummyCookieJar(),
        response_class=InterimAwareResponse,
        auto_decompress=False,
        skip_auto_headers=("Accept", "User-Agent", "Content-Type"),
        read_bufsize=128 * 1024,
        max_field_size=16 * 1024,
    )


def _forwarded(ask: CacheRequest) -> dict[str, str]:
    # The edge judges a GET's conditions itself, so that it always gets a body to keep.
    dropped = _NOT_FORWARDED | CONDITIONS if ask.method == "GET" else _NOT_FORWARDED
    kept = end_to_end(ask.headers.items(), ask.headers.get("connection", ""), dropped)
    return {**dict(kept), "accept-encoding": "identity"}


def _as_utf8(value: str) -> str:
    return value if value.isascii() else value.encode("latin-1").decode(errors="replace")


def _public(name: str, value: str, origin: Origin) -> str:
    """Point a redirect within the upstream at the name that players know it by."""
    if origin.upstream and name.lower() == "location" and value.startswith(origin.upstream + "/"):
        return origin.url + value.removeprefix(origin.upstream)
    return value


def _freshness(header: str) -> tuple[float, float] | None:
    try:
        age_s, lifetime_s = map(float, header.split())
    except ValueError:
        return None
    return (age_s, lifetime_s) if math.isfinite(age_s + lifetime_s) else None
