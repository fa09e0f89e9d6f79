"""What a switch lacks, in words."""

from collections.abc import Iterator, Mapping

from hubcache.controller.openflow.messages import TableFeatures
from hubcache.controller.openflow.pipeline import Capabilities
from hubcache.controller.openflow.rules import (
    DecrementTtl,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    ToGroup,
)

_ACTIONS = {
    Output: "output",
    ToGroup: "group",
    SetField: "set_field",
    DecrementTtl: "dec_ttl",
    PushVlan: "push_vlan",
    PopVlan: "pop_vlan",
}


def missing_options(capabilities: Capabilities) -> Iterator[str]:
    if not capabilities.groups:
        yield "groups, so it has no fast failover and does not split misses"
    if not capabilities.meters:
        yield "meters, so only the controller limits its packet-ins"
    if not capabilities.dec_ttl:
        yield "dec_ttl, so it cannot end a passing loop"


def missing_for(rule: Rule, tables: Mapping[int, TableFeatures], first_table: int) -> Iterator[str]:
    """What the rule needs that its table does not offer, with the switch's numbers for tables."""
    if not tables:
        return
    name = f"table {first_table + rule.table}"
    if (table := tables.get(rule.table)) is None:
        yield f"there is no {name}"
        return
    kinds = {_ACTIONS[type(action)] for action in rule.actions if type(action) in _ACTIONS}
    for verb, needed, offered in (
        ("match", {field for field, _ in rule.match}, table.matches),
        ("apply", kinds, table.actions),
        ("set", {a.name for a in rule.actions if isinstance(a, SetField)}, table.set_fields),
    ):
        if offered is not None:
            yield from (f"{name} cannot {verb} {what}" for what in sorted(needed - offered))
    if rule.goto is not None and table.gotos is not None and rule.goto not in table.gotos:
        yield f"{name} cannot go to table {first_table + rule.goto}"
