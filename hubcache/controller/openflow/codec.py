"""Rules and commands to and from os-ken's OpenFlow 1.3 messages."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Literal

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import (
    Action,
    Bucket,
    DecrementTtl,
    Foreign,
    Group,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    ToGroup,
)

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


def encode(command: of.Command) -> bytes:
    """The message on the wire, with a transaction id of 0."""
    if isinstance(command, (of.Install, of.Remove)) and isinstance(command.entry, Rule):
        return _flow_mod(command.entry, isinstance(command, of.Install))
    if isinstance(command, of.Barrier):
        return _BARRIER
    if isinstance(command, of.PacketOut):
        frame = command.frame
        return _packet_out_header(tuple(command.ports), command.in_port, len(frame)) + frame
    return _serialize(_message(_OPENFLOW_13, command))


def _serialize(message: Any) -> bytes:
    message.serialize()
    return bytes(message.buf)


_BARRIER = _serialize(parser.OFPBarrierRequest(_OPENFLOW_13))


def _message(datapath: Any, command: of.Command) -> Any:
    match command:
        case of.Install(Group() as group, replaces):
            buckets = [
                parser.OFPBucket(b.weight, b.watch_port, ofp.OFPG_ANY, _actions(b.actions))
                for b in group.buckets
            ]
            how = ofp.OFPGC_MODIFY if replaces else ofp.OFPGC_ADD
            return parser.OFPGroupMod(datapath, how, _GROUP_TYPES[group.kind], group.id, buckets)
        case of.Remove(Group() as group):
            return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, group_id=group.id)
        case of.AddMeter(meter, rate):
            band = parser.OFPMeterBandDrop(rate=rate, burst_size=rate)
            flags = ofp.OFPMF_PKTPS | ofp.OFPMF_BURST
            return parser.OFPMeterMod(datapath, ofp.OFPMC_ADD, flags, meter, [band])
        case of.ReadRules(_, table):
            table_id = ofp.OFPTT_ALL if table is None else table
            return parser.OFPFlowStatsRequest(datapath, table_id=table_id)
        case of.ReadGroups():
            return parser.OFPGroupDescStatsRequest(datapath)
        case of.CountRules():
            everything = (ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY, 0, 0, parser.OFPMatch())
            return parser.OFPAggregateStatsRequest(datapath, 0, *everything)
        case of.ReadPorts():
            return parser.OFPPortStatsRequest(datapath, 0, ofp.OFPP_ANY)
        case of.DescribePorts():
            return parser.OFPPortDescStatsRequest(datapath)
    raise TypeError(command)


def decode_reply(command: of.Command, body: list[Any]) -> of.Event:
    """The event for a request's whole multipart reply."""
    match command:
        case of.ReadRules(token):
            return of.RulesRead(token, [(_read_rule(flow), flow.packet_count) for flow in body])
        case of.ReadGroups():
            return of.GroupsRead([_read_group(group) for group in body])
        case of.CountRules():
            return of.RulesCounted(body[0].flow_count)
        case of.DescribePorts():
            return of.PortsDescribed({port.port_no: _is_up(port) for port in body})
        case _:
            return of.PortsRead(
                {port.port_no: port.rx_bytes for port in body},
                {port.port_no: port.tx_bytes for port in body},
            )


def decode_port_status(message: Any) -> of.PortUp | of.PortDown:
    port, deleted = message.desc, message.reason == ofp.OFPPR_DELETE
    if deleted or not _is_up(port):
        return of.PortDown(port.port_no, deleted)
    return of.PortUp(port.port_no)


def _is_up(port: Any) -> bool:
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)


def decode_error(command: of.Command, message: Any) -> of.ErrorReply | None:
    """None where the error only says that the wanted state already holds."""
    error = (message.type, getattr(message, "code", 0))
    if error == (ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_METER_EXISTS):
        return None
    table_full = error == (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL)
    return of.ErrorReply(command, ofp.ofp_error_code_to_str(*error), table_full)


# Each cable's probes repeat one header, many times a second.
@lru_cache(maxsize=4096)
def _packet_out_header(ports: tuple[int, ...], in_port: int | None, frame_bytes: int) -> bytes:
    outputs, source = _actions(map(Output, ports)), in_port or ofp.OFPP_CONTROLLER
    blank = bytes(frame_bytes)
    wire = _serialize(parser.OFPPacketOut(_OPENFLOW_13, ofp.OFP_NO_BUFFER, source, outputs, blank))
    return wire[: len(wire) - frame_bytes]


# One new replica sends the same rule to most switches, and serialising is what os-ken is slow at.
@lru_cache(maxsize=8192)
def _flow_mod(rule: Rule, install: bool) -> bytes:
    message = parser.OFPFlowMod(
        _OPENFLOW_13,
        cookie=rule.cookie,
        table_id=rule.table,
        command=ofp.OFPFC_ADD if install else ofp.OFPFC_DELETE_STRICT,
        priority=rule.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=_instructions(rule) if install else [],
    )
    return _serialize(message)


def _instructions(rule: Rule) -> list[Any]:
    steps = []
    if rule.meter is not None:
        steps.append(parser.OFPInstructionMeter(rule.meter))
    if rule.actions:
        steps.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, _actions(rule.actions)))
    if rule.goto is not None:
        steps.append(parser.OFPInstructionGotoTable(rule.goto))
    return steps


def _actions(actions: Iterable[Action]) -> list[Any]:
    return [_action(action) for action in actions]


def _action(action: Action) -> Any:
    match action:
        case SetField(name, value):
            return parser.OFPActionSetField(**{name: value})
        case Output(port):
            return parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
        case ToGroup(group):
            return parser.OFPActionGroup(group)
        case DecrementTtl():
            return parser.OFPActionDecNwTtl()
        case PushVlan():
            return parser.OFPActionPushVlan()
        case PopVlan():
            return parser.OFPActionPopVlan()
    raise TypeError(action)


def _read_rule(flow: Any) -> Rule:
    actions: list[Action] = []
    goto = meter = None
    for step in flow.instructions:
        if step.type == ofp.OFPIT_APPLY_ACTIONS:
            actions += map(_read_action, step.actions)
        elif step.type == ofp.OFPIT_GOTO_TABLE:
            goto = step.table_id
        elif step.type == ofp.OFPIT_METER:
            meter = step.meter_id
        else:
            actions.append(Foreign())
    if flow.idle_timeout or flow.hard_timeout:
        actions.append(Foreign())
    fields = tuple(sorted(flow.match.items()))
    return Rule(flow.table_id, flow.priority, fields, tuple(actions), goto, meter, flow.cookie)


def _read_group(group: Any) -> Group:
    buckets = tuple(
        Bucket(tuple(map(_read_action, b.actions)), b.watch_port, b.weight) for b in group.buckets
    )
    return Group(group.group_id, _GROUP_KINDS.get(group.type, "foreign"), buckets)


def _read_action(action: Any) -> Action:
    if isinstance(action, parser.OFPActionSetField):
        return SetField(action.key, action.value)
    if isinstance(action, parser.OFPActionOutput):
        return Output(action.port)
    if isinstance(action, parser.OFPActionGroup):
        return ToGroup(action.group_id)
    return _PLAIN_ACTIONS.get(type(action), Foreign())
