"""What the controller's logic and the OpenFlow app say to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from hubcache.controller.openflow.rules import Entry, Group, Rule

# These two are made tens of thousands of times a second, and freezing triples the cost.


@dataclass(slots=True)
class Install:
    entry: Entry
    replaces: bool = False


@dataclass(slots=True)
class Remove:
    entry: Entry


@dataclass(frozen=True, slots=True)
class AddMeter:
    id: int
    packets_per_s: int


@dataclass(frozen=True, slots=True)
class PacketOut:
    frame: bytes
    ports: Sequence[int]
    in_port: int | None = None


@dataclass(frozen=True, slots=True)
class Barrier:
    """Answered by `BarrierReply` once all that came before it is in force."""

    serial: int


@dataclass(frozen=True, slots=True)
class ReadRules:
    """Answered by `RulesRead`."""

    token: int
    table: int | None = None


@dataclass(frozen=True, slots=True)
class ReadGroups:
    pass


@dataclass(frozen=True, slots=True)
class CountRules:
    pass


@dataclass(frozen=True, slots=True)
class ReadPorts:
    pass


@dataclass(frozen=True, slots=True)
class DescribePorts:
    """Answered by `PortsDescribed`."""


Command = (
    Install
    | Remove
    | AddMeter
    | PacketOut
    | Barrier
    | ReadRules
    | ReadGroups
    | CountRules
    | ReadPorts
    | DescribePorts
)


@dataclass(frozen=True, slots=True)
class BarrierReply:
    serial: int


@dataclass(frozen=True, slots=True)
class ErrorReply:
    command: Command
    error: str
    table_full: bool = False


@dataclass(frozen=True, slots=True)
class RulesRead:
    token: int
    rules: Sequence[tuple[Rule, int]]
    """Each with its packet count."""


@dataclass(frozen=True, slots=True)
class GroupsRead:
    groups: Sequence[Group]


@dataclass(frozen=True, slots=True)
class RulesCounted:
    count: int


@dataclass(frozen=True, slots=True)
class PortsRead:
    received_bytes: Mapping[int, int]
    sent_bytes: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class PortsDescribed:
    up: Mapping[int, bool]


@dataclass(frozen=True, slots=True)
class PortUp:
    port: int


@dataclass(frozen=True, slots=True)
class PortDown:
    port: int
    deleted: bool = False


@dataclass(frozen=True, slots=True)
class PacketIn:
    port: int
    frame: bytes


Event = (
    BarrierReply
    | ErrorReply
    | RulesRead
    | GroupsRead
    | RulesCounted
    | PortsRead
    | PortsDescribed
    | PortUp
    | PortDown
    | PacketIn
)


class SwitchChannel(Protocol):
    """A connection to one switch."""

    dpid: int

    def send(self, commands: Sequence[Command]) -> None: ...

    def close(self) -> None: ...
