"""The parts of a cluster file that only a running cluster needs: addresses, origins, tuning."""

import re
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from hubcache._documents import Document, LocalPath, Size


def split_endpoint(endpoint: str) -> tuple[str, int]:
    """The host and the port of "HOST:PORT". Raises ValueError."""
    host, _, port = endpoint.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{endpoint!r} is not HOST:PORT, such as 127.0.0.1:8470")
    return host.strip("[]"), int(port)


def join_endpoint(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _endpoint(text: str) -> str:
    split_endpoint(text)
    return text


def _mac(text: str) -> str:
    mac = text.lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", mac):
        raise ValueError(f"{text!r} is not a unicast MAC address, such as 02:00:00:00:00:01")
    return mac


def _base_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(f"{text!r} is not a URL such as http://video.example")
    if parts.path.strip("/") or parts.query or parts.username:
        raise ValueError(f"{text!r} must name a scheme, a host and at most a port")
    default_port = ":80" if parts.scheme == "http" else ":443"
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(default_port)}"


Endpoint = Annotated[str, AfterValidator(_endpoint)]
Mac = Annotated[str, AfterValidator(_mac)]
BaseUrl = Annotated[str, AfterValidator(_base_url)]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00)]
TcpPort = Annotated[int, Field(ge=1, le=65535)]


class Origin(Document):
    """A video server whose traffic the cluster caches."""

    url: BaseUrl
    """What players ask for. It is plain HTTP, since a player's HTTPS cannot be intercepted."""
    addresses: tuple[IPv4Address, ...] = ()
    """The addresses that players dial. Default: the URL's host, where that is an address."""
    upstream: BaseUrl | None = None
    """Where edges fetch from, over HTTP or HTTPS. Default: `url`."""
    ca_file: LocalPath | None = None
    """Certificates to trust for an HTTPS upstream. Default: the system's."""
    ignore_query: tuple[str, ...] = ()
    """Query parameters that reach the origin but stay out of the cache key."""

    @model_validator(mode="after")
    def _plain_http(self) -> Self:
        if self.url.startswith("https:"):
            raise ValueError(
                "a player's HTTPS cannot be cached; give players an http:// `url` "
                "and put the https:// one in `upstream`"
            )
        return self

    @property
    def port(self) -> int:
        return urlsplit(self.url).port or 80

    @property
    def dialled_addresses(self) -> tuple[IPv4Address, ...]:
        try:
            return self.addresses or (IPv4Address(urlsplit(self.url).hostname),)
        except ValueError:
            return ()


class Addressing(Document):
    """The address plan of the data plane."""

    infrastructure_prefix: IPv4Network = IPv4Network("10.0.0.0/16")
    """Holds the virtual gateway, the edges and the backhaul routers."""
    user_prefix: IPv4Network = IPv4Network("10.1.0.0/16")
    """Holds every user. Packets from other sources are dropped at the access port."""
    service_prefix: IPv4Network = IPv4Network("10.128.0.0/10")
    """Holds the units' service addresses. A larger one makes collisions rarer."""
    player_port: TcpPort = 8080
    """Where each edge listens for players."""
    peer_port: TcpPort = 8081
    """Where each edge listens for other edges. Service addresses are dialled on this port."""

    @model_validator(mode="after")
    def _separate(self) -> Self:
        names = ("infrastructure_prefix", "user_prefix", "service_prefix")
        for index, name in enumerate(names):
            if getattr(self, name).prefixlen > 28:
                raise ValueError(f"{name} is too small; it needs at least a /28")
            for other in names[:index]:
                if getattr(self, name).overlaps(getattr(self, other)):
                    raise ValueError(f"{name} overlaps {other}")
        if self.player_port == self.peer_port:
            raise ValueError("player_port and peer_port must differ")
        return self

    @property
    def virtual_gateway(self) -> IPv4Address:
        """The virtual router that every host uses as its default route."""
        return self.infrastructure_prefix[1]

    @property
    def hairpin(self) -> IPv4Address:
        """The source address of an edge's own connection when its switch turns it back."""
        return self.infrastructure_prefix[2]

    # Programs may use these names, which a `Cluster` has always shown.
    gateway = virtual_gateway
    mirror = hairpin


class Tls(Document):
    """Mutual TLS for OpenFlow."""

    cert_file: LocalPath
    key_file: LocalPath
    ca_file: LocalPath
    """The authority that signed the switches' certificates."""


class ControllerSettings(Document):
    """Where the controller listens and how it plans."""

    openflow: Endpoint = "127.0.0.1:6653"
    """Where switches connect."""
    tls: Tls | None = None
    api: Endpoint = "127.0.0.1:8470"
    """The HTTP API, metrics, live map and the edges' control channel."""
    socket: LocalPath | None = None
    """A Unix socket that serves the API too. Edges prefer it to `api`."""
    token_file: LocalPath | None = None
    """Holds the bearer token of the API. Required unless `api` is on loopback."""
    strategy: str = "adaptive"
    options: dict[str, Any] = Field(default_factory=dict)
    """The strategy's own options."""
    rule_budget: Annotated[int, Field(ge=0)] = 4000
    """Most steering rules per switch. The most valuable ones are kept."""
    max_users: Annotated[int, Field(ge=1)] = 4096
    max_units: Annotated[int, Field(ge=1)] = 100_000
    """Most units that the controller tracks. Past it, the least wanted are forgotten."""
    demand_half_life_s: Annotated[float, Field(gt=0)] = 600
    """How fast past requests fade from the demand that plans are solved for."""
    solve_time_limit_s: Annotated[float, Field(gt=0)] = 1
    viewer_timeout_s: Annotated[float, Field(gt=0)] = 15
    """A viewer who fetches nothing for this long has stopped."""
    user_timeout_s: Annotated[float, Field(gt=0)] = 300
    """A user who sends nothing for this long has left."""
    probe_interval_s: Annotated[float, Field(ge=0.01)] = 0.1
    link_timeout_s: Annotated[float, Field(gt=0)] = 0.6
    """A link that delivers nothing for this long is down."""

    @model_validator(mode="after")
    def _probes_fit(self) -> Self:
        if self.link_timeout_s < 3 * self.probe_interval_s:
            raise ValueError("link_timeout_s must be at least three times probe_interval_s")
        return self


class Caching(Document):
    """Settings that every edge shares."""

    unit_segments: Annotated[int, Field(ge=1, le=256)] = 8
    """Consecutive segments of one rendition that are placed together."""
    prefetch_units: Annotated[int, Field(ge=0, le=16)] = 1
    """Units fetched ahead of the one that a viewer is in. 0 turns prefetch off."""
    memory: Size = 64e6
    """The most that an edge's hot set may hold."""


class EdgeSettings(Document):
    """One site's cache host."""

    port: SwitchPort | None = None
    """The switch port that it is plugged into."""
    address: IPv4Address | None = None
    """Its data-plane address. Without one, the edge is a lone reverse proxy on loopback."""
    mac: Mac | None = None
    directory: LocalPath | None = None
    """Where it stores segments."""
    metrics: Endpoint | None = None
    """Where it serves Prometheus directly. Default: only through the controller."""
