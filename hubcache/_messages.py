"""What edges and the controller say to each other. It is all that the two share.

An edge opens a WebSocket to the controller at `CHANNEL_PATH?site=NAME`, with the API's bearer token
where there is one, and reconnects for as long as it runs. Each frame is a JSON array of messages.
The controller starts with `Welcome`. The edge starts with a `Holding` for each unit that is whole
or pinned, then `Hello`. Pins outlive the connection and the edge's process.
"""

import hashlib
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

PROTOCOL_VERSION = 1
CHANNEL_PATH = "/v1/channel"
MAX_FRAME_BYTES = 16 * 2**20
HEARTBEAT_INTERVAL_S = 0.5
DEMAND_REPEAT_S = 3.0

Source = Literal["local", "peer", "hub", "origin"]
"""Where a player's bytes were found: its own edge, another site's, the hub's, or none of them."""

_Key = Annotated[str, Field(max_length=8192)]
_Position = Annotated[int, Field(ge=0, le=2**20)]
_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def service_address(unit_key: str, prefix: IPv4Network) -> IPv4Address:
    """The address that an edge dials for a unit, and that the switches steer on."""
    digest = hashlib.blake2b(unit_key.encode(errors="replace"), digest_size=8).digest()
    return prefix[1 + int.from_bytes(digest) % (prefix.num_addresses - 2)]


@dataclass(frozen=True, slots=True)
class Segment:
    url: _Key
    """As a player would ask for it."""
    byte_range: tuple[int, int] | None = None
    """The first and last byte, where the segment is part of a file."""


@dataclass(frozen=True, slots=True)
class Unit:
    """A run of consecutive segments of one rendition, or one object that no manifest lists."""

    key: _Key
    """The same at every edge and for every user."""
    video: _Key
    """The manifest's URL without ignored parameters, or the object's own."""
    rendition: _Key
    segments: Annotated[tuple[Segment, ...], Field(max_length=1024)]
    size_bytes: Annotated[int, Field(ge=0, le=2**50)]
    """Exact in a `Holding` that is whole, and otherwise the edge's best estimate."""


# From an edge to the controller.


@dataclass(frozen=True, slots=True)
class Hello:
    """The edge is serving, and has reported all that it holds."""

    protocol: int = PROTOCOL_VERSION
    type: Literal["hello"] = "hello"


@dataclass(frozen=True, slots=True)
class Demand:
    """A player is fetching `unit`. Sent as its request starts, without delaying it."""

    user: str
    """The player's address."""
    unit: Unit
    ahead: Annotated[tuple[Unit, ...], Field(max_length=16)] = ()
    """The next `caching.prefetch_units` units of the rendition."""
    repeat: bool = False
    """The player is still in this unit. Sent every `DEMAND_REPEAT_S`, or with a new `span`."""
    type: Literal["demand"] = "demand"
    ladder: _Key = ""
    """Shared by the renditions that the player may switch among. It has left the others."""
    span: tuple[_Position, _Position] | None = None
    """On a ladder, the segments worth fetching ahead: from the first number to before the second,
    counted through `unit` and `ahead`. It is sent again as it moves, and `ahead` ends with it."""


@dataclass(frozen=True, slots=True)
class Holding:
    """The edge has a unit, pinned or in spare room. Sent whenever one becomes whole, and in reply
    to a `Pin` of one that already is."""

    unit: Unit
    whole: bool
    pinned: bool
    type: Literal["holding"] = "holding"


@dataclass(frozen=True, slots=True)
class Lost:
    """A unit that was whole no longer is: it was evicted, purged or found damaged."""

    key: _Key
    type: Literal["lost"] = "lost"


@dataclass(frozen=True, slots=True)
class FillFailed:
    """The edge gave up filling a pinned unit. The pin stays until the controller releases it."""

    key: _Key
    reason: _Key
    type: Literal["fill_failed"] = "fill_failed"


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """Sent every `HEARTBEAT_INTERVAL_S`. The counts are totals since the edge started."""

    used_bytes: _Amount
    requests: dict[Source, _Amount]
    """Players' requests that were answered."""
    fetch_seconds: _Amount
    """The time that those took."""
    type: Literal["heartbeat"] = "heartbeat"
    uncached: dict[str, _Amount] = field(default_factory=dict)
    """Fetched replies that were not stored, by cause."""
    problems: tuple[str, ...] = ()
    """What stops its viewers' video now. Each reads on from "the edge of SITE"."""
    failed_requests: _Amount = 0
    """Players' requests that no source could answer."""


@dataclass(frozen=True, slots=True)
class Reply:
    """The answer to the `Purge` or `Scrape` with the same `id`."""

    id: int
    purged: int = 0
    metrics: str = ""
    type: Literal["reply"] = "reply"


# From the controller to an edge.


@dataclass(frozen=True, slots=True)
class Welcome:
    """Sent again when the strategy changes."""

    keep_passing: bool
    """Whether spare room keeps what passes by. If not, only pinned units are stored."""
    protocol: int = PROTOCOL_VERSION
    type: Literal["welcome"] = "welcome"
    merge_misses: bool = True
    """Whether a request may join a fetch of the same bytes that is under way."""


@dataclass(frozen=True, slots=True)
class Pin:
    """Keep a unit until it is released, including segments that have only just passed."""

    unit: Unit
    fill: bool
    """Fetch what is missing, behind viewers' traffic. If not, keep it as players ask for it."""
    type: Literal["pin"] = "pin"


@dataclass(frozen=True, slots=True)
class Prefetch:
    """Fetch a unit into spare room, behind viewers' traffic."""

    unit: Unit
    type: Literal["prefetch"] = "prefetch"
    span: tuple[_Position, _Position] | None = None
    """Only these of its segments, as in a slice. An empty span says that its viewers have left."""


@dataclass(frozen=True, slots=True)
class Release:
    """Unpin a unit, and stop any fill or prefetch of it. What is stored becomes spare."""

    key: _Key
    type: Literal["release"] = "release"


@dataclass(frozen=True, slots=True)
class Learn:
    """Read the manifest at `Unit.video`, because one of its viewers has moved to this edge."""

    video: _Key
    type: Literal["learn"] = "learn"


@dataclass(frozen=True, slots=True)
class Purge:
    """Delete every object whose URL starts with `prefix`."""

    id: int
    prefix: _Key
    type: Literal["purge"] = "purge"


@dataclass(frozen=True, slots=True)
class Scrape:
    """Send the edge's metrics in Prometheus's text format."""

    id: int
    type: Literal["scrape"] = "scrape"


@dataclass(frozen=True, slots=True)
class DataPlane:
    """What the controller has found out about the network. Sent first, and again as it changes.
    It has a frame to itself, since an edge that does not know an order ignores the whole frame."""

    mtu: Annotated[int, Field(ge=576)] | None = None
    """The largest IP packet that every link carries."""
    origins: dict[str, tuple[tuple[IPv4Address, int], ...]] = field(default_factory=dict)
    """By URL, each address and port at which the switches intercept an origin's players."""
    type: Literal["data_plane"] = "data_plane"


Report = Hello | Demand | Holding | Lost | FillFailed | Heartbeat | Reply
Order = Welcome | Pin | Prefetch | Release | Learn | Purge | Scrape | DataPlane

REPORTS: TypeAdapter[list[Report]] = TypeAdapter(
    list[Annotated[Report, Field(discriminator="type")]]
)
ORDERS: TypeAdapter[list[Order]] = TypeAdapter(list[Annotated[Order, Field(discriminator="type")]])
