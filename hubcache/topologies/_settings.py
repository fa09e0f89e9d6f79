"""The parts of a cluster file that only a running cluster needs: addresses, origins, tuning."""

import re
from ipaddress import IPv4Address, IPv4Network
from string import Template
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from hubcache._documents import Document, LocalPath, Size, StrategyName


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


def _hex(value: object) -> object:
    return int(value, 16) if isinstance(value, str) and value.lower().startswith("0x") else value


def _base_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(f"{text!r} is not a URL such as http://video.example")
    if parts.path.strip("/") or parts.query or parts.username:
        raise ValueError(f"{text!r} must name a scheme, a host and at most a port")
    default_port = ":80" if parts.scheme == "http" else ":443"
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(default_port)}"


def _upstream_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.query or parts.fragment or parts.username or parts.password:
        raise ValueError("it must name a scheme, a host and at most a port and a path")
    if not parts.netloc:
        return _base_url(text)
    path = quote(parts.path.rstrip("/"), safe="!$%&'()*+,/:;=@")
    return _base_url(f"{parts.scheme}://{parts.netloc}") + path


def _path_pattern(text: str) -> str:
    try:
        pattern = re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is not a regular expression: {error}") from None
    if pattern.search("/"):
        raise ValueError(f"{text!r} matches every path; match the token alone, as ^/t/[^/]+ does")
    return text


_IN_BAND_TIMING = {"probe_interval_s": 0.2, "link_timeout_s": 0.7}
_SIGNED = frozenset({"secret", "secure_link_expires", "uri", "directory", "host", "remote_addr"})

Endpoint = Annotated[str, AfterValidator(_endpoint)]
Mac = Annotated[str, AfterValidator(_mac)]
BaseUrl = Annotated[str, AfterValidator(_base_url)]
UpstreamUrl = Annotated[str, AfterValidator(_upstream_url)]
PathPattern = Annotated[str, AfterValidator(_path_pattern)]
Name = Annotated[str, Field(pattern=r"^[\w.-]+$")]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00)]
TcpPort = Annotated[int, Field(ge=1, le=65535)]


class Signature(Document):
    """How an origin's URLs are signed. The edge checks each viewer's before it serves anything."""

    type: Literal["secure_link", "hmac"]
    key_file: LocalPath
    """Holds the secret. Each line is a key that is accepted, and the first signs fills."""
    parameter: Name | None = None
    """What carries the signature. Default: `md5` for `secure_link`, and `token` for `hmac`."""
    expires_parameter: Name = "expires"
    """For `secure_link`: what carries the time of expiry."""
    expression: str = "$secure_link_expires$uri $secret"
    """For `secure_link`: nginx's `secure_link_md5`, with `$secret` in place of the secret."""

    @model_validator(mode="after")
    def _signs_enough(self) -> Self:
        used = Template(self.expression).get_identifiers()
        # The expression is never quoted, since a pasted one still holds the secret.
        if not Template(self.expression).is_valid() or not _SIGNED.issuperset(used):
            raise ValueError(f"expression may use only ${', $'.join(sorted(_SIGNED))}")
        if not {"secret", "secure_link_expires"}.issubset(used):
            raise ValueError("expression must use $secret and $secure_link_expires")
        return self

    @property
    def parameters(self) -> tuple[str, ...]:
        if self.type == "hmac":
            return (self.parameter or "token",)
        return (self.parameter or "md5", self.expires_parameter)


class Origin(Document):
    """A video server whose traffic the cluster caches."""

    url: BaseUrl
    """What players ask for. With https://, it needs `cert_file` and `key_file`."""
    addresses: tuple[IPv4Address, ...] = ()
    """The addresses that players dial. Default: the URL's host, where that is an address."""
    cert_file: LocalPath | None = None
    """The certificate chain that edges show to players."""
    key_file: LocalPath | None = None
    """That certificate's private key."""
    upstream: UpstreamUrl | None = None
    """Where edges fetch from, over HTTP or HTTPS. It may have a path. Default: `url`."""
    ca_file: LocalPath | None = None
    """Certificates to trust for an HTTPS upstream. Default: the system's."""
    ignore_query: tuple[str, ...] = ()
    """Query parameters that reach the origin but stay out of the cache key, as `CMCD` does."""
    ignore_path: PathPattern | None = None
    """A regular expression. The part of a path that it matches stays out of the cache key."""
    forward_cookies: tuple[str, ...] | None = None
    """The only cookies that reach the origin. Default: all."""
    drop_set_cookie: bool = False
    """Store and share replies that set a cookie, without the cookie."""
    fill_headers_file: LocalPath | None = None
    """Holds `Name: value` lines, which edges send with their own requests."""
    signature: Signature | None = None

    @model_validator(mode="after")
    def _certified(self) -> Self:
        if self.secure and not (self.cert_file and self.key_file):
            raise ValueError(
                "a player's HTTPS cannot be cached without `cert_file` and `key_file`; name them, "
                "or give players an http:// `url` and put the https:// one in `upstream`"
            )
        if not self.secure and (self.cert_file or self.key_file):
            raise ValueError("`cert_file` and `key_file` are for an https:// `url`")
        return self

    @property
    def secure(self) -> bool:
        return self.url.startswith("https:")

    @property
    def authority(self) -> str:
        """The URL's host, with its port unless that is the scheme's own."""
        return self.url.partition("://")[2]

    @property
    def port(self) -> int:
        return urlsplit(self.url).port or (443 if self.secure else 80)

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
    dhcp_server: IPv4Address | None = None
    """A server behind the hub's backhaul, to which users' DHCP is relayed."""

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
    def user_gateway(self) -> IPv4Address | None:
        """With DHCP, the virtual router's address among the users, and the relay's."""
        return self.user_prefix[-2] if self.dhcp_server else None

    @property
    def hairpin(self) -> IPv4Address:
        """The source address of an edge's own connection when its switch turns it back."""
        return self.infrastructure_prefix[2]

    # Programs may use these names, which a `Cluster` has always shown.
    gateway = virtual_gateway
    mirror = hairpin


class Tls(Document):
    """Credentials for mutual TLS."""

    cert_file: LocalPath
    key_file: LocalPath
    ca_file: LocalPath
    """The authority that signed the other ends' certificates."""


class ApiTls(Document):
    """The certificate of the API and of the edges' channel."""

    cert_file: LocalPath
    key_file: LocalPath
    ca_file: LocalPath | None = None
    """The authority that edges trust for it. Default: the system's."""


class InBand(Document):
    """Where the controller is on the data plane, at the address in `controller.openflow`."""

    port: SwitchPort | None = None
    """The port of the hub's switch that its machine is on. Default: it is that switch's machine."""
    mac: Mac | None = None


class SharedSwitches(Document):
    """The part of each switch that is hubcache's, beside other applications."""

    first_table: Annotated[int, Field(ge=0, le=246)] = 0
    """It takes eight tables from this one."""
    cookie: Annotated[
        int,
        Field(ge=1, le=0xFFFF),
        BeforeValidator(_hex),
        WithJsonSchema({"type": ["integer", "string"]}),
    ]
    """The top 16 bits of the cookie of each of its rules."""


class ControllerSettings(Document):
    """Where the controller listens and how it plans."""

    openflow: Endpoint = "127.0.0.1:6653"
    """Where switches connect."""
    tls: Tls | None = None
    api: Endpoint = "127.0.0.1:8470"
    """The HTTP API, metrics, live map and the edges' control channel."""
    api_tls: ApiTls | None = None
    in_band: InBand | None = None
    """With it, switches and edges reach the controller over the cluster's own links."""
    shared_switches: SharedSwitches | None = None
    """Without it, the controller removes every rule and group that it did not install."""
    socket: LocalPath | None = None
    """A Unix socket that serves the API too. Edges prefer it to `api`."""
    token_file: LocalPath | None = None
    """Holds the bearer token of the API. Required unless `api` is on loopback."""
    strategy: StrategyName = "adaptive"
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

    @model_validator(mode="before")
    @classmethod
    def _probes_less_in_band(cls, data: Any) -> Any:
        """Every probe then costs airtime, on its way out and on its way back."""
        if not isinstance(data, dict):
            return data
        given = {str(key).strip().lower() for key, value in data.items() if value is not None}
        if "in_band" in given and given.isdisjoint(_IN_BAND_TIMING):
            return data | _IN_BAND_TIMING
        return data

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
    slice_size: Annotated[Size, Field(ge=1024)] = 2**20
    """Large files are fetched, stored and placed in pieces of this size."""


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
    tls: Tls | None = None
    """Its credentials toward other edges, for content that came by HTTPS. All may share one set."""
    access_log: LocalPath | None = None
    """Where it logs players' requests, in a form that `hubcache replay` reads."""
