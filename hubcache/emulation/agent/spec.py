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


@dataclass(frozen=True)
class Shape:
    """What one direction of a wire does to its packets."""

    delay_ms: float = 0
    rate_mbps: float | None = None
    silent: bool = False
    """It drops everything while its ports stay up."""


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


@dataclass(frozen=True)
class TestbedSpec:
    switches: Mapping[str, int]
    """The datapath id of each bridge."""
    hosts: tuple[Host, ...]
    wires: tuple[Wire, ...]
    openflow_port: int
