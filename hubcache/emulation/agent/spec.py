"""What the testbed's agent builds, as plain values that need no heavy import."""

from collections.abc import Mapping
from dataclasses import dataclass, field

ORIGIN = "origin"
"""The host behind the backhaul."""
SWITCHES = "(switches)"
"""The namespace of the switches, and of the controller unless control is in-band."""
MACHINE = "(machine)"
"""The machine's own network, for a process that must still end with the testbed."""

HOST_INTERFACE = "eth0"
FRAME_BYTES = 1514
OPENFLOW_PORT = 6653

_QUEUE_S = 0.1
_UNSHAPED_QUEUE_FRAMES = 100_000


@dataclass(frozen=True)
class Shape:
    """What one direction of a link does to its packets."""

    delay_ms: float = 0
    rate_mbps: float | None = None
    silent: bool = False
    """It drops everything while its ports stay up."""
    jitter_ms: float = 0
    loss_percent: float = 0
    airtime: str | None = None
    """Those with the same name here take turns, each at its own rate."""
    cell: str | None = None
    cell_mbps: float | None = None
    """What all those of the same `cell` carry together, at most."""
    least_queue_frames: int = 16
    mtu: int | None = None
    """It drops frames with a larger payload, and tells no one. Fixed once the link is made."""

    @property
    def queue_bytes(self) -> float:
        rates_mbps = [rate for rate in (self.rate_mbps, self.cell_mbps) if rate is not None]
        if not rates_mbps:
            return _UNSHAPED_QUEUE_FRAMES * FRAME_BYTES
        return max(min(rates_mbps) * 1e6 / 8 * _QUEUE_S, self.least_queue_frames * FRAME_BYTES)


@dataclass(frozen=True)
class Port:
    """A numbered port of a switch, of the origin host or of a point-to-multipoint radio."""

    node: str
    number: int

    @property
    def interface(self) -> str:
        return f"{self.node}-p{self.number}"


@dataclass(frozen=True)
class Wire:
    """A radio link or a backhaul: the shape of what each of its two ends sends."""

    ends: Mapping[Port, Shape]


@dataclass(frozen=True)
class Host:
    name: str
    address: str
    port: Port | None
    """The switch port that it is plugged into, unless wires lead to it."""
    commands: tuple[tuple[str, ...], ...]
    """They set up its addresses and routes."""
    shaped: bool = False
    """Its link to the port can be given a rate and a delay."""


@dataclass(frozen=True)
class InBandSwitch:
    """What a bridge needs in order to reach the controller over the links."""

    address: str
    mac: str
    controller: str
    dialled_port: int
    """Its own stand-in for the controller's port, and the number of its routing table."""
    commands: tuple[tuple[str, ...], ...]
    """They give its LOCAL port an address and a route."""
    flows: tuple[str, ...]


@dataclass(frozen=True)
class TestbedSpec:
    switches: Mapping[str, int]
    """The datapath id of each bridge."""
    hosts: tuple[Host, ...]
    wires: tuple[Wire, ...]
    seed: int
    multipoint: Mapping[str, Port] = field(default_factory=dict)
    """Learning bridges at which wires end, and the switch port that each is plugged into."""
    in_band: Mapping[str, InBandSwitch] = field(default_factory=dict)
    """By bridge. Without them, the bridges dial loopback."""
