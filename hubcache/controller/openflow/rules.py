"""OpenFlow 1.3 rules and groups as plain values, with no wire format."""

from dataclasses import dataclass, field
from ipaddress import IPv4Network
from typing import Literal

from hubcache.controller.openflow.pipeline import Table
from hubcache.topologies._wiring import LOCAL_PORT

IN_PORT = 0xFFFFFFF8
TABLE_PORT = 0xFFFFFFF9
CONTROLLER_PORT = 0xFFFFFFFD
ANY_PORT = 0xFFFFFFFF

ETH_IP = 0x0800
ETH_ARP = 0x0806
ETH_PROBE = 0x88B5  # IEEE's first local experimental EtherType
IP_ICMP = 1
IP_TCP = 6
IP_UDP = 17
VLAN_PRESENT = 0x1000
"""Set in `vlan_vid` beside the id. An untagged frame matches 0."""

Value = int | str | tuple[int | str, int | str]
"""A field's value, or a value with its mask."""
Match = tuple[tuple[str, Value], ...]


def match(**fields: Value | IPv4Network) -> Match:
    """A match in the one form that compares equal to the same match read back from a switch."""
    return tuple(
        (name, (str(v.network_address), str(v.netmask)) if isinstance(v, IPv4Network) else v)
        for name, v in sorted(fields.items())
    )


@dataclass(frozen=True, slots=True)
class SetField:
    name: str
    value: Value

    def __str__(self) -> str:
        return f"set {self.name}={self.value}"


@dataclass(frozen=True, slots=True)
class Output:
    port: int

    def __str__(self) -> str:
        names = {IN_PORT: "in_port", CONTROLLER_PORT: "controller", LOCAL_PORT: "local"}
        return f"output {names.get(self.port, self.port)}"


@dataclass(frozen=True, slots=True)
class ToGroup:
    group: int

    def __str__(self) -> str:
        return f"group {self.group}"


@dataclass(frozen=True, slots=True)
class DecrementTtl:
    def __str__(self) -> str:
        return "dec_ttl"


@dataclass(frozen=True, slots=True)
class PushVlan:
    def __str__(self) -> str:
        return "push_vlan"


@dataclass(frozen=True, slots=True)
class PopVlan:
    def __str__(self) -> str:
        return "pop_vlan"


@dataclass(frozen=True, slots=True)
class Foreign:
    """Something read from a switch that hubcache never installs."""


Action = SetField | Output | ToGroup | DecrementTtl | PushVlan | PopVlan | Foreign
RuleKey = tuple[int, int, Match]


@dataclass(frozen=True, slots=True)
class Rule:
    """With no actions and no `goto`, it drops."""

    table: int
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    meter: int | None = None
    cookie: int = 0
    note: str = field(default="", compare=False)
    lifetime_s: int = field(default=0, compare=False)
    """The switch removes it after this long. 0 is never."""
    key: RuleKey = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", (int(self.table), int(self.priority), self.match))

    def __hash__(self) -> int:
        return hash(self.key)


@dataclass(frozen=True, slots=True)
class Bucket:
    actions: tuple[Action, ...]
    watch_port: int = ANY_PORT
    weight: int = 0


@dataclass(frozen=True, slots=True)
class Group:
    id: int
    kind: Literal["failover", "select", "foreign"]
    buckets: tuple[Bucket, ...]
    note: str = field(default="", compare=False)

    @property
    def key(self) -> int:
        return self.id


Entry = Rule | Group
Key = RuleKey | int


def describe(entry: Entry) -> dict[str, object]:
    """An entry in words, as the API shows it."""
    if isinstance(entry, Group):
        buckets = (
            (f"weight {b.weight}: " if entry.kind == "select" else "")
            + ", ".join(map(str, b.actions))
            for b in entry.buckets
        )
        return {
            "table": "groups",
            "priority": None,
            "match": f"group {entry.id}",
            "actions": f"{entry.kind}: {' | '.join(buckets)}",
            "note": entry.note,
        }
    fields = [_describe_field(*pair) for pair in entry.match]
    steps = [str(action) for action in entry.actions]
    if entry.meter is not None:
        steps.insert(0, f"meter {entry.meter}")
    if entry.goto is not None:
        steps.append(f"goto {Table(entry.goto).name.lower()}")
    return {
        "table": Table(entry.table).name.lower(),
        "priority": int(entry.priority),
        "match": ", ".join(sorted(fields, key=lambda field: "=" in field)) or "any",
        "actions": ", ".join(steps) or "drop",
        "note": entry.note,
    }


_PROTOCOLS: dict[tuple[str, Value], str] = {
    ("eth_type", ETH_IP): "ip",
    ("eth_type", ETH_ARP): "arp",
    ("eth_type", ETH_PROBE): "probe",
    ("ip_proto", IP_ICMP): "icmp",
    ("ip_proto", IP_TCP): "tcp",
    ("ip_proto", IP_UDP): "udp",
}


def _describe_field(name: str, value: Value) -> str:
    if isinstance(value, tuple) and not name.startswith(("ipv4", "arp")):
        return f"{name}={value[0]}/{value[1]}"
    if isinstance(value, tuple):
        return f"{name}={IPv4Network(f'{value[0]}/{value[1]}')}"
    return _PROTOCOLS.get((name, value)) or f"{name}={value}"
