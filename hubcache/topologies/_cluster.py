"""The cluster file: sites, links and, for `solve`, videos and requests."""

import math
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from hubcache._documents import Document, Size, check_version, suggestion
from hubcache.topologies._settings import (
    Addressing,
    Caching,
    ControllerSettings,
    EdgeSettings,
    Mac,
    Origin,
    SwitchPort,
)

FORMAT_VERSION = 1
ETHERNET_MTU = 1500


def _dpid(value: object) -> object:
    if isinstance(value, str):
        digits = value.strip().lower().replace(":", "")
        try:
            # Switches print a datapath id as 16 hex digits with no prefix.
            return int(digits, 16 if digits.startswith("0x") or len(digits) == 16 else 10)
        except ValueError:
            raise ValueError(f"{value!r} is not a datapath id, such as 7 or 0x1a") from None
    return value


Name = Annotated[str, Field(min_length=1, max_length=200)]
Delay = Annotated[float, Field(ge=0, le=1e9)]
Rate = Annotated[float, Field(gt=0)]
Loss = Annotated[float, Field(ge=0, lt=100)]
Dpid = Annotated[
    int,
    Field(ge=1, lt=2**64),
    BeforeValidator(_dpid),
    WithJsonSchema({"type": ["integer", "string"]}),
]


class Backhaul(Document):
    """A link from a site to the core, where the origins are."""

    delay_ms: Delay
    rate_mbps: Rate | None = None
    port: SwitchPort | None = None
    """The switch port that leads to the core."""
    router_address: IPv4Address | None = None
    """The next hop behind that port."""
    router_mac: Mac | None = None
    jitter_ms: Delay = 0
    """In the testbed, each packet's delay varies by up to this much either way."""
    loss_percent: Loss = 0
    """In the testbed, this share of packets is lost at random, in each direction."""


class Position(Document):
    """Metres east and north of any fixed point."""

    x_m: float
    y_m: float


class Site(Document):
    """A base station with a switch and, as a rule, an edge cache."""

    name: Name
    cache: Size | None = None
    """A number in the videos' unit, or a size such as "20 GB". Default: 0, unlimited at the hub."""
    tier: Literal["macro", "small"] | None = None
    zone: Name | None = None
    position: Position | None = None
    backhaul: Backhaul | None = None
    """The site's own link to the core, besides the hub's."""
    dpid: Dpid | None = None
    """Its switch's datapath id."""
    switch_address: IPv4Address | None = None
    """Under in-band control, the address from which its switch connects."""
    has_edge: bool = True
    """Without an edge, the site's viewers are served by the nearest one."""
    edge: EdgeSettings = Field(default_factory=EdgeSettings)


class Link(Document):
    """A radio link. It runs both ways unless it is `directed`."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    delay_ms: Delay
    rate_mbps: Rate | None = None
    directed: bool = False
    from_port: SwitchPort | None = None
    to_port: SwitchPort | None = None
    jitter_ms: Delay = 0
    """In the testbed, each packet's delay varies by up to this much either way."""
    loss_percent: Loss = 0
    """In the testbed, this share of packets is lost at random, in each direction."""
    radio: Name | None = None
    """Links that name the same radio share its airtime, as in point-to-multipoint."""
    half_duplex: bool = False
    """Its two directions share airtime. On a shared radio, that goes for all of its links."""
    mtu: Annotated[int, Field(ge=576, le=ETHERNET_MTU)] = ETHERNET_MTU
    """The largest IP packet that it carries. The controller finds a smaller one by itself."""


class Video(Document):
    name: Name
    size: Annotated[Size, Field(gt=0)] = 1


class Request(Document):
    """`count` users at `site` want `video`."""

    site: Name
    video: Name
    count: Annotated[float, Field(ge=0)] = 1


class Cluster(Document):
    """A hub and the sites that reach the core through it."""

    version: Annotated[int, AfterValidator(lambda v: check_version(v, FORMAT_VERSION))] = 1
    hub: Name
    backhaul: Backhaul | None = None
    """The hub's link to the core. Without it, `solve` places every video."""
    segment_size: Annotated[Size, Field(gt=0)] = 500e3
    """A typical segment. Its sending time counts toward the weight of a link with a rate."""
    # Only the first fault is reported, and a long list may have one in every entry.
    sites: tuple[Site, ...] = Field(fail_fast=True)
    links: tuple[Link, ...] = Field(default=(), fail_fast=True)
    videos: tuple[Video, ...] = Field(default=(), fail_fast=True)
    requests: tuple[Request, ...] = Field(default=(), fail_fast=True)
    origins: tuple[Origin, ...] = ()
    addressing: Addressing = Field(default_factory=Addressing)
    caching: Caching = Field(default_factory=Caching)
    controller: ControllerSettings = Field(default_factory=ControllerSettings)

    def site(self, name: str) -> Site:
        """The site of that name. Raises KeyError."""
        for site in self.sites:
            if site.name == name:
                return site
        raise KeyError(name)

    def capacity_of(self, site: Site) -> float:
        if site.cache is not None:
            return site.cache
        return math.inf if site.name == self.hub else 0.0

    def backhaul_of(self, site: Site) -> Backhaul | None:
        return site.backhaul or (self.backhaul if site.name == self.hub else None)

    def directions(self) -> Iterator[tuple[str, str, Link]]:
        """Each way that links carry traffic: the sender, the receiver and the link.

        Parallel links come as one, with the sum of their rates.
        """
        for (sender, receiver), links in self._by_way().items():
            yield sender, receiver, links[0] if len(links) == 1 else _bundle(links)

    def _by_way(self) -> dict[tuple[str, str], list[Link]]:
        ways: dict[tuple[str, str], list[Link]] = {}
        for link in self.links:
            for way in ways_of(link):
                ways.setdefault(way, []).append(link)
        return ways

    def shared_airtime(self) -> dict[str, list[tuple[str, str]]]:
        """By name, each set of (sender, receiver) that take turns on the air.

        Within a set, the loads as shares of the links' own rates add up to at most 1.
        """
        radios: dict[str, dict[tuple[str, str], Link]] = {}
        for a, b, link in self.directions():
            if link.radio or link.half_duplex:
                radios.setdefault(link.radio or f"{link.source}-{link.target}", {})[a, b] = link
        shared = {}
        for name, link_of in radios.items():
            ways, links = list(link_of), list(link_of.values())
            if any(link.half_duplex for link in links):
                shared[name] = ways
            else:
                home = _common_site(links)
                shared[f"{name} from {home}"] = [way for way in ways if way[0] == home]
                shared[f"{name} to {home}"] = [way for way in ways if way[1] == home]
        return {name: ways for name, ways in shared.items() if len(ways) > 1}

    def weight_ms(self, delay_ms: float, rate_mbps: float | None) -> float:
        """A delay plus, where there is a rate, the time to send one segment at it."""
        return delay_ms + (self.segment_size * 8 / (rate_mbps * 1000) if rate_mbps else 0.0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sites = _unique_names("sites", [site.name for site in self.sites])
        videos = _unique_names("videos", [video.name for video in self.videos])
        _unique_names("origins", [origin.url for origin in self.origins], "url")
        _require("hub", self.hub, sites, "site")
        if self.backhaul and self.site(self.hub).backhaul:
            raise ValueError("backhaul: the hub has a `backhaul` under `sites` too; keep one")
        for index, request in enumerate(self.requests):
            _require(f"requests[{index}].site", request.site, sites, "site")
            _require(f"requests[{index}].video", request.video, videos, "video")
        self._check_links(sites)
        for index, site in enumerate(self.sites):
            if site.has_edge:
                continue
            if site.name == self.hub:
                raise ValueError(f"sites[{index}].has_edge: the hub needs an edge")
            used = {
                "cache": site.cache,
                "backhaul": site.backhaul,
                "edge": site.edge != EdgeSettings(),
            }
            if key := next((key for key in used if used[key]), None):
                raise ValueError(f"sites[{index}].{key}: a site with no edge can have none")
        reached = reachable(self.hub, [(a, b) for a, b, _ in self.directions()])
        for name, index in sites.items():
            if name not in reached:
                raise ValueError(
                    f"sites[{index}]: {name!r} is cut off from the hub: "
                    f"no chain of links leads to it from {self.hub!r}"
                )
        return self

    def _check_links(self, sites: dict[str, int]) -> None:
        first: dict[tuple[str, str], int] = {}
        radios: dict[str, tuple[Link, set[str]]] = {}  # The first link, and the sites on them all.
        for index, link in enumerate(self.links):
            _require(f"links[{index}].from", link.source, sites, "site")
            _require(f"links[{index}].to", link.target, sites, "site")
            if link.source == link.target:
                raise ValueError(f"links[{index}]: it joins {link.source!r} to itself")
            if (link.radio or link.half_duplex) and not link.rate_mbps:
                raise ValueError(f"links[{index}]: a link that shares airtime needs a `rate_mbps`")
            if link.radio:
                ends = {link.source, link.target}
                opener, common = radios.setdefault(link.radio, (link, ends))
                common &= ends
            if link.radio and not (link.half_duplex or opener.half_duplex or common):
                raise ValueError(
                    f"links[{index}].radio: the links of {link.radio!r} have no site in common; "
                    "give them `half_duplex: true` if they share one channel all the same"
                )
            for way in ways_of(link):
                if first.setdefault(way, index) != index:
                    _check_parallel(index, link, first[way], self.links[first[way]], way)


def ways_of(link: Link) -> tuple[tuple[str, str], ...]:
    ends = (link.source, link.target)
    return (ends,) if link.directed else (ends, ends[::-1])


def _check_parallel(index: int, link: Link, first: int, other: Link, way: tuple[str, str]) -> None:
    already = f"links[{index}]: links[{first}] already runs from {way[0]!r} to {way[1]!r}"
    # One link that is listed from both of its ends must not count twice.
    if link.source != other.source and not (link.from_port and link.to_port):
        raise ValueError(
            f"{already}; merge them, mark each direction `directed: true`, or give parallel "
            "links the same `from` and `to`"
        )
    if link.radio or other.radio or link.half_duplex != other.half_duplex:
        raise ValueError(
            f"{already}; parallel links cannot name a shared `radio`, or differ in `half_duplex`"
        )


def _bundle(links: Sequence[Link]) -> Link:
    """Traffic is spread by rate, so the delay is averaged by rate too."""
    rates = [link.rate_mbps for link in links if link.rate_mbps]
    known = len(rates) == len(links)
    delay_ms = fmean([link.delay_ms for link in links], rates if known else None)
    merged = {"delay_ms": delay_ms, "rate_mbps": sum(rates) if known else None}
    return links[0].model_copy(update=merged | {"mtu": min(link.mtu for link in links)})


def _common_site(links: Sequence[Link]) -> str | None:
    ends = (links[0].source, links[0].target)
    return next((end for end in ends if all(end in (k.source, k.target) for k in links)), None)


def reachable(start: str, directions: Sequence[tuple[str, str]]) -> set[str]:
    """The sites that `start` reaches. Plain Python, because an edge starts without networkx."""
    following: dict[str, list[str]] = {}
    for sender, receiver in directions:
        following.setdefault(sender, []).append(receiver)
    reached, frontier = {start}, [start]
    while frontier:
        fresh = set(following.get(frontier.pop(), ())) - reached
        reached |= fresh
        frontier += fresh
    return reached


def _unique_names(field: str, names: Sequence[str], key: str = "name") -> dict[str, int]:
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index:
            raise ValueError(
                f"{field}[{index}].{key}: duplicate {key} {name!r}, "
                f"already used by {field}[{first[name]}]"
            )
    return first


def _require(field: str, name: str, known: dict[str, int], kind: str) -> None:
    if name not in known:
        raise ValueError(f"{field}: unknown {kind} {name!r}{suggestion(name, known)}")
