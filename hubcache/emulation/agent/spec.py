"""What the testbed's agent builds, as plain values that need no heavy import."""

from collections.abc import Mapping
from dataclasses import dataclass

ORIGIN = "origin"
"""The host behind the backhaul."""
SWITCHES = "(switches)"
"""The namespace of the switches and the controller."""
MACHINE = "(machine)"
"""The machine's own network, for a process that must still end with the testbed."""

HOST_INTERFACE = "eth0"
FRAME_BYTES = 1514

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

    @property
    def queue_bytes(self) -> float:
        rates_mbps = [rate for rate in (self.rate_mbps, self.cell_mbps) if rate is not None]
        if not rates_mbps:
            return _UNSHAPED_QUEUE_FRAMES * FRAME_BYTES
        return max(min(rates_mbps) * 1e6 / 8 * _QUEUE_S, self.least_queue_frames * FRAME_BYTES)


@dataclass(frozen=True)
class Port:
    """A numbered port of a switch or of the origin host."""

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
class TestbedSpec:
    switches: Mapping[str, int]
    """The datapath id of each bridge."""
    hosts: tuple[Host, ...]
    wires: tuple[Wire, ...]
    openflow_port: int
    seed: int
