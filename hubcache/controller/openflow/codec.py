"""Rules and commands to and from OpenFlow 1.3 messages, moved into hubcache's share of a switch."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Literal

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import (
    Action,
    Bucket,
    DecrementTtl,
    Foreign,
    Group,
    Match,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    ToGroup,
)
from hubcache.controller.openflow.sharing import WHOLE_SWITCH, Share

ERROR: int = ofp.OFPT_ERROR
MULTIPART_REPLY: int = ofp.OFPT_MULTIPART_REPLY
BARRIER_REPLY: int = ofp.OFPT_BARRIER_REPLY

_OPENFLOW_13 = ProtocolDesc(ofp.OFP_VERSION)
_GROUP_KINDS: dict[int, Literal["failover", "select"]] = {
    ofp.OFPGT_FF: "failover",
    ofp.OFPGT_SELECT: "select",
}
_PLAIN_ACTIONS: dict[type, Action] = {
    parser.OFPActionDecNwTtl: DecrementTtl(),
    parser.OFPActionPushVlan: PushVlan(),
    parser.OFPActionPopVlan: PopVlan(),
}
_GROUP_TYPES: dict[str, int] = {kind: number for number, kind in _GROUP_KINDS.items()}
_METER_FLAGS = ofp.OFPMF_PKTPS | ofp.OFPMF_BURST
_ACTION_NAMES = {
    ofp.OFPAT_OUTPUT: "output",
    ofp.OFPAT_GROUP: "group",
    ofp.OFPAT_SET_FIELD: "set_field",
    ofp.OFPAT_DEC_NW_TTL: "dec_ttl",
    ofp.OFPAT_PUSH_VLAN: "push_vlan",
    ofp.OFPAT_POP_VLAN: "pop_vlan",
}
_EXISTS = {
    (ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_METER_EXISTS),
    (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_GROUP_EXISTS),
}
_VANISHED = {
    (ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_UNKNOWN_METER),
    (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_UNKNOWN_GROUP),
    (ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP),
}
# Table, priority, both time-outs, cookie, packets, and the length of the match that follows.
_FLOW = struct.Struct("!2xB9xHI6xQQ10xH")


class MalformedError(Exception):
    """A message from a switch cannot be parsed."""


def encode(command: of.Command, share: Share = WHOLE_SWITCH) -> bytes:
    """The message on the wire, with a transaction id of 0."""
    match command:
        case of.Install(Rule() as rule) | of.Remove(Rule() as rule):
            return _flow_mod(rule, isinstance(command, of.Install), share, rule.lifetime_s)
        case of.Barrier():
            return _BARRIER
        case of.PacketOut(frame, ports, in_port):
            return _packet_out_header(tuple(ports), in_port, len(frame)) + frame
        case of.Install(Group() as group, replaces):
            buckets = [
                parser.OFPBucket(b.weight, b.watch_port, ofp.OFPG_ANY, _actions(b.actions, share))
                for b in group.buckets
            ]
            how, number = (
                ofp.OFPGC_MODIFY if replaces else ofp.OFPGC_ADD,
                group.id + share.group_offset,
            )
            return _wire(parser.OFPGroupMod, how, _GROUP_TYPES[group.kind], number, buckets)
        case of.Remove(Group() as group):
            return _wire(parser.OFPGroupMod, ofp.OFPGC_DELETE, 0, group.id + share.group_offset)
        case of.AddMeter(meter, rate, replaces):
            band = parser.OFPMeterBandDrop(rate=rate, burst_size=rate)
            how = ofp.OFPMC_MODIFY if replaces else ofp.OFPMC_ADD
            return _wire(parser.OFPMeterMod, how, _METER_FLAGS, meter + share.meter_offset, [band])
    raise TypeError(command)


def encode_request(command: of.Request, share: Share, by_table: bool) -> tuple[bytes, ...]:
    """With `by_table`, a question about all tables is put to each of ours."""
    tables = tuple(share.first_table + t for t in Table) if by_table else (ofp.OFPTT_ALL,)
    value, mask = share.cookies
    match command:
        case of.ReadRules(_, table, cookies):
            tables = tables if table is None else (share.first_table + table,)
            return _about_rules(
                parser.OFPFlowStatsRequest, tables, value | cookies[0], mask | cookies[1]
            )
        case of.CountRules():
            return _about_rules(parser.OFPAggregateStatsRequest, tables, value, mask)
    return _PLAIN_REQUESTS[type(command)]


def _wire(kind: Any, *arguments: Any, **named: Any) -> bytes:
    message = kind(_OPENFLOW_13, *arguments, **named)
    message.serialize()
    return bytes(message.buf)


_BARRIER = _wire(parser.OFPBarrierRequest)
_PLAIN_REQUESTS: dict[type, tuple[bytes, ...]] = {
    of.ReadGroups: (_wire(parser.OFPGroupDescStatsRequest),),
    of.ReadMeters: (_wire(parser.OFPMeterConfigStatsRequest),),
    of.ReadPorts: (_wire(parser.OFPPortStatsRequest),),
    of.DescribePorts: (_wire(parser.OFPPortDescStatsRequest),),
    of.DescribeTables: (_wire(parser.OFPTableFeaturesStatsRequest),),
    of.DescribeSwitch: (
        _wire(parser.OFPDescStatsRequest),
        _wire(parser.OFPGroupFeaturesStatsRequest),
        _wire(parser.OFPMeterFeaturesStatsRequest),
    ),
}


@lru_cache(maxsize=256)
def _about_rules(kind: Any, tables: tuple[int, ...], cookie: int, mask: int) -> tuple[bytes, ...]:
    which = (ofp.OFPP_ANY, ofp.OFPG_ANY, cookie, mask, parser.OFPMatch())
    return tuple(_wire(kind, 0, table, *which) for table in tables)


# Each cable's probes repeat one header, many times a second.
@lru_cache(maxsize=4096)
def _packet_out_header(ports: tuple[int, ...], in_port: int | None, frame_bytes: int) -> bytes:
    outputs, source = _actions(map(Output, ports), WHOLE_SWITCH), in_port or ofp.OFPP_CONTROLLER
    wire = _wire(parser.OFPPacketOut, ofp.OFP_NO_BUFFER, source, outputs, bytes(frame_bytes))
    return wire[: len(wire) - frame_bytes]


# One new replica sends the same rule to most switches, and serialising is what os-ken is slow at.
@lru_cache(maxsize=8192)
def _flow_mod(rule: Rule, install: bool, share: Share, lifetime_s: int) -> bytes:
    table, cookie = share.place(rule)
    return _wire(
        parser.OFPFlowMod,
        cookie=cookie,
        cookie_mask=0 if install else share.cookies[1],
        table_id=table,
        command=ofp.OFPFC_ADD if install else ofp.OFPFC_DELETE_STRICT,
        priority=rule.priority,
        hard_timeout=lifetime_s,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=_instructions(rule, share) if install else [],
    )


def _instructions(rule: Rule, share: Share) -> list[Any]:
    steps = []
    if rule.meter is not None:
        steps.append(parser.OFPInstructionMeter(rule.meter + share.meter_offset))
    if rule.actions:
        actions = _actions(rule.actions, share)
        steps.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    if rule.goto is not None:
        steps.append(parser.OFPInstructionGotoTable(rule.goto + share.first_table))
    return steps


def _actions(actions: Iterable[Action], share: Share) -> list[Any]:
    return [_action(action, share) for action in actions]


def _action(action: Action, share: Share) -> Any:
    match action:
        case SetField(name, value):
            return parser.OFPActionSetField(**{name: value})
        case Output(port):
            return parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
        case ToGroup(group):
            return parser.OFPActionGroup(group + share.group_offset)
        case DecrementTtl():
            return parser.OFPActionDecNwTtl()
        case PushVlan():
            return parser.OFPActionPushVlan()
        case PopVlan():
            return parser.OFPActionPopVlan()
    raise TypeError(action)


@contextmanager
def _parsing(message: bytes) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # os-ken's parsers raise whatever they run into
        raise MalformedError(f"it sent a malformed message of type {message[1]}") from error


def _parse(message: bytes) -> Any:
    xid = int.from_bytes(message[4:8])
    return parser.msg_parser(_OPENFLOW_13, message[0], message[1], len(message), xid, message)


def decode_news(message: bytes, share: Share) -> of.Event | None:
    """The event for a message that answers nothing, if it is for hubcache."""
    if message[1] not in (ofp.OFPT_PACKET_IN, ofp.OFPT_PORT_STATUS):
        return None
    with _parsing(message):
        news = _parse(message)
        if message[1] == ofp.OFPT_PACKET_IN:
            ours = share.recall(news.table_id, news.cookie)
            return of.PacketIn(news.match["in_port"], bytes(news.data)) if ours else None
    port, deleted = news.desc, news.reason == ofp.OFPPR_DELETE
    if deleted or not _is_up(port):
        return of.PortDown(port.port_no, deleted)
    return of.PortUp(port.port_no)


def decode_error(command: of.Command, message: bytes) -> of.ErrorReply:
    with _parsing(message):
        error = struct.unpack_from("!HH", message, ofp.OFP_HEADER_SIZE)
    table_full = error == (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL)
    name = ofp.ofp_error_code_to_str(*error)
    return of.ErrorReply(command, name, table_full, error in _EXISTS, error in _VANISHED)


def decode_part(message: bytes, share: Share) -> tuple[list[Any], bool]:
    """What is hubcache's in one part of a multipart reply, and whether more parts follow."""
    with _parsing(message):
        kind, flags = struct.unpack_from("!HH", message, ofp.OFP_HEADER_SIZE)
        if read := _RECORD_READERS.get(kind):
            records = _records(message, ofp.OFP_MULTIPART_REPLY_SIZE)
            body = [item for record in records if (item := read(record, share))]
        else:
            parsed = _parse(message).body
            body = parsed if isinstance(parsed, list) else [parsed]
    return body, bool(flags & ofp.OFPMPF_REPLY_MORE)


def decode_reply(command: of.Command, body: list[Any]) -> of.Event:
    """The event for all the parts that answer a request."""
    match command:
        case of.ReadRules(token):
            return of.RulesRead(token, body)
        case of.ReadGroups():
            return of.GroupsRead(body)
        case of.ReadMeters():
            return of.MetersRead(dict(body))
        case of.DescribeTables():
            return of.TablesDescribed(dict(body))
        case of.CountRules():
            return of.RulesCounted(sum(part.flow_count for part in body))
        case of.DescribePorts():
            return of.PortsDescribed(
                {port.port_no: _is_up(port) for port in body},
                {port.port_no: port.name.decode(errors="replace") for port in body},
            )
        case _:
            return of.PortsRead(
                {port.port_no: port.rx_bytes for port in body},
                {port.port_no: port.tx_bytes for port in body},
            )


def decode_features(body: list[Any]) -> tuple[bool, bool, bool]:
    """Whether the switch may have our groups and our meter, and whether it is Open vSwitch."""
    groups, meters, is_open_vswitch = True, True, False
    for part in body:
        if isinstance(part, parser.OFPGroupFeaturesStats):
            groups = all(part.types >> kind & 1 for kind in _GROUP_KINDS)
        elif isinstance(part, parser.OFPMeterFeaturesStats):
            meters = part.max_meter > 0 and part.capabilities & _METER_FLAGS == _METER_FLAGS
        elif isinstance(part, parser.OFPDescStats):
            is_open_vswitch = part.hw_desc == b"Open vSwitch"
    return groups, meters, is_open_vswitch


def _is_up(port: Any) -> bool:
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)


def _records(data: bytes, start: int = 0, length_at: int = 0, align: int = 1) -> Iterator[bytes]:
    """Splits a list whose items hold their own lengths."""
    while start < len(data):
        length = data[start + length_at] << 8 | data[start + length_at + 1]
        if length < 4 or start + length > len(data):
            raise ValueError("a length is wrong")
        yield data[start : start + length]
        start += length + -length % align


def _read_rule(record: bytes, share: Share) -> tuple[Rule, int] | None:
    table, priority, timeouts, cookie, packets, match_bytes = _FLOW.unpack_from(record)
    if (ours := share.recall(table, cookie)) is None:
        return None
    end = ofp.OFP_FLOW_STATS_0_SIZE + match_bytes + -match_bytes % 8
    fields = _read_match(record[ofp.OFP_FLOW_STATS_0_SIZE : end])
    actions, goto, meter = _read_instructions(record[end:], share)
    if timeouts:
        actions = (*actions, Foreign())
    return Rule(ours[0], priority, fields, actions, goto, meter, ours[1]), packets


# The audit reads every rule again and again, and the switches hold much the same ones.
@lru_cache(maxsize=32768)
def _read_match(data: bytes) -> Match:
    return tuple(sorted(parser.OFPMatch.parser(data, 0).items()))


@lru_cache(maxsize=8192)
def _read_instructions(
    data: bytes, share: Share
) -> tuple[tuple[Action, ...], int | None, int | None]:
    actions: list[Action] = []
    goto = meter = None
    for step in _records(data, length_at=2):
        kind = int.from_bytes(step[:2])
        if kind == ofp.OFPIT_APPLY_ACTIONS:
            actions += _read_actions(step[8:], share)
        elif kind == ofp.OFPIT_GOTO_TABLE:
            goto = step[4] - share.first_table
        elif kind == ofp.OFPIT_METER:
            meter = int.from_bytes(step[4:8]) - share.meter_offset
        else:
            actions.append(Foreign())
    return tuple(actions), goto, meter


@lru_cache(maxsize=8192)
def _read_group(record: bytes, share: Share) -> Group | None:
    kind, number = struct.unpack_from("!2xBxI", record)
    if not share.has_group(number):
        return None
    buckets = []
    for bucket in _records(record, 8):
        weight, watch_port = struct.unpack_from("!2xHI", bucket)
        buckets.append(Bucket(tuple(_read_actions(bucket[16:], share)), watch_port, weight))
    return Group(number - share.group_offset, _GROUP_KINDS.get(kind, "foreign"), tuple(buckets))


def _read_actions(data: bytes, share: Share) -> Iterator[Action]:
    for record in _records(data, length_at=2):
        known = int.from_bytes(record[:2]) in _ACTION_NAMES
        action = parser.OFPAction.parser(record, 0) if known else None
        if isinstance(action, parser.OFPActionSetField):
            yield SetField(action.key, action.value)
        elif isinstance(action, parser.OFPActionOutput):
            yield Output(action.port)
        elif isinstance(action, parser.OFPActionGroup):
            yield ToGroup(action.group_id - share.group_offset)
        else:
            yield _PLAIN_ACTIONS.get(type(action), Foreign())


def _read_meter(record: bytes, share: Share) -> tuple[int, int | None]:
    flags, number = struct.unpack_from("!2xHI", record)
    bands = [struct.unpack_from("!H2xII", band) for band in _records(record, 8, length_at=2)]
    rate = bands[0][1] if bands else None
    ours = flags & _METER_FLAGS == _METER_FLAGS and bands == [(ofp.OFPMBT_DROP, rate, rate)]
    return number - share.meter_offset, rate if ours else None


def _read_table(record: bytes, share: Share) -> tuple[int, of.TableFeatures] | None:
    if not 0 <= (table := record[2] - share.first_table) < len(Table):
        return None
    listed = _records(record, ofp.OFP_TABLE_FEATURES_SIZE, length_at=2, align=8)
    said = {int.from_bytes(item[:2]): item for item in listed}

    def read(kind: int, names: Any) -> Any:
        return set(names(parser.OFPTableFeatureProp.parse(said[kind])[0])) if kind in said else None

    return table, of.TableFeatures(
        read(ofp.OFPTFPT_MATCH, lambda p: (field.type for field in p.oxm_ids)),
        read(
            ofp.OFPTFPT_APPLY_ACTIONS, lambda p: (_ACTION_NAMES.get(a.type) for a in p.action_ids)
        ),
        read(ofp.OFPTFPT_APPLY_SETFIELD, lambda p: (field.type for field in p.oxm_ids)),
        read(ofp.OFPTFPT_NEXT_TABLES, lambda p: (t - share.first_table for t in p.table_ids)),
    )


_RECORD_READERS: dict[int, Callable[[bytes, Share], object]] = {
    ofp.OFPMP_FLOW: _read_rule,
    ofp.OFPMP_GROUP_DESC: _read_group,
    ofp.OFPMP_METER_CONFIG: _read_meter,
    ofp.OFPMP_TABLE_FEATURES: _read_table,
}
