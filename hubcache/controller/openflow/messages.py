"""What the controller's logic and the OpenFlow app say to each other."""

from collections.abc import Mapping, Sequence, Set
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
    replaces: bool = False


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
    cookies: tuple[int, int] = (0, 0)
    """A value and a mask, from `sharing`."""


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


@dataclass(frozen=True, slots=True)
class ReadMeters:
    pass


@dataclass(frozen=True, slots=True)
class DescribeSwitch:
    """Answered by `SwitchDescribed`, which `TablesDescribed` may follow."""


@dataclass(frozen=True, slots=True)
class DescribeTables:
    pass


Request = (
    ReadRules
    | ReadGroups
    | ReadMeters
    | CountRules
    | ReadPorts
    | DescribePorts
    | DescribeSwitch
    | DescribeTables
)
Command = Install | Remove | AddMeter | PacketOut | Barrier | Request


@dataclass(frozen=True, slots=True)
class BarrierReply:
    serial: int


@dataclass(frozen=True, slots=True)
class ErrorReply:
    command: Command
    error: str
    table_full: bool = False
    exists: bool = False
    """The group or meter to be added is there already."""
    vanished: bool = False
    """A group or meter that the command needs is not there."""
    retry: bool = False
    """The channel will put the request in another way, if it is sent again."""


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
    count: int | None
    """None if the switch will not say."""


@dataclass(frozen=True, slots=True)
class PortsRead:
    received_bytes: Mapping[int, int]
    sent_bytes: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class PortsDescribed:
    up: Mapping[int, bool]
    names: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class MetersRead:
    packets_per_s: Mapping[int, int | None]
    """None for a meter of a kind that hubcache never installs."""


@dataclass(frozen=True, slots=True)
class SwitchDescribed:
    """What the switch does not deny, it is taken to have."""

    groups: bool = True
    meters: bool = True
    first_table: int = 0
    missing_tables: int = 0
    reads_are_dear: bool = False
    """Its replies cross the radios, or os-ken parses each for other applications."""


@dataclass(frozen=True, slots=True)
class TableFeatures:
    """Each is None where the switch has not said."""

    matches: Set[str] | None = None
    actions: Set[str] | None = None
    set_fields: Set[str] | None = None
    gotos: Set[int] | None = None


@dataclass(frozen=True, slots=True)
class TablesDescribed:
    tables: Mapping[int, TableFeatures]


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
    | MetersRead
    | SwitchDescribed
    | TablesDescribed
    | PortUp
    | PortDown
    | PacketIn
)


class SwitchChannel(Protocol):
    """A connection to one switch."""

    dpid: int

    def send(self, commands: Sequence[Command]) -> None: ...

    def close(self) -> None: ...
