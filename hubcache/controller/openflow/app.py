"""The Ryu app, on os-ken: a shim between OpenFlow messages and the controller's logic.

os-ken does the handshake, the echoes, the parsing and the dispatch. The sockets are asyncio's, not
os-ken's own listener, whose threads block on a slow switch and outlive a disconnected one.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, Protocol, cast

from os_ken.base import app_manager

# isort: split
from os_ken.controller import ofp_event
from os_ken.controller.handler import (
    DEAD_DISPATCHER,
    HANDSHAKE_DISPATCHER,
    MAIN_DISPATCHER,
    set_ev_cls,
)
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_parser, ofproto_v1_3
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.codec import (
    decode_error,
    decode_port_status,
    decode_reply,
    encode,
)

_log = logging.getLogger(__name__)

_HEADER_BYTES = 8
_MAX_XID = 2**32 - 1
_HANDSHAKE_S = 10.0
_MAX_UNSENT_BYTES = 64 * 2**20
_REQUESTS = (of.ReadRules, of.ReadGroups, of.CountRules, of.ReadPorts, of.DescribePorts)
_REPLIES = [
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPAggregateStatsReply,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPPortDescStatsReply,
]


class SwitchListener(Protocol):
    def switch_connected(self, channel: of.SwitchChannel) -> None: ...

    def switch_disconnected(self, channel: of.SwitchChannel) -> None: ...

    def switch_event(self, channel: of.SwitchChannel, event: of.Event) -> None: ...


class HubcacheApp(app_manager.OSKenApp):
    """The os-ken application, which turns os-ken's events into the controller's."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, listener: SwitchListener) -> None:
        super().__init__()
        self._listener = listener

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _state_change(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._listener.switch_connected(event.datapath)
        elif event.datapath.id is not None:
            self._listener.switch_disconnected(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event: Any) -> None:
        self._tell(event, of.PacketIn(event.msg.match["in_port"], bytes(event.msg.data)))

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def _port_status(self, event: Any) -> None:
        self._tell(event, decode_port_status(event.msg))

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def _barrier_reply(self, event: Any) -> None:
        self._tell(event, event.msg.datapath.confirm(event.msg.xid))

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def _error(self, event: Any) -> None:
        if command := event.msg.datapath.forget(event.msg.xid):
            self._tell(event, decode_error(command, event.msg))

    @set_ev_cls(_REPLIES, MAIN_DISPATCHER)
    def _multipart_reply(self, event: Any) -> None:
        self._tell(event, event.msg.datapath.collect(event.msg))

    def _tell(self, event: Any, news: of.Event | None) -> None:
        if news:
            self._listener.switch_event(event.msg.datapath, news)


def load_apps(listener: SwitchListener) -> list[Any]:
    """os-ken's handshake app and ours. Once a process, since os-ken registers them globally."""
    manager = app_manager.AppManager.get_instance()
    return [manager.instantiate(OFPHandler), manager.instantiate(HubcacheApp, listener)]


class Datapath(ProtocolDesc, asyncio.Protocol):
    """One switch's connection: a datapath to os-ken, and a `SwitchChannel` to the controller."""

    def __init__(self, apps: Sequence[Any]) -> None:
        super().__init__()
        self.id: int | None = None
        self.state = HANDSHAKE_DISPATCHER
        self._apps = apps
        self._buffer = bytearray()
        self._xid = 0
        self._changes: OrderedDict[int, of.Command] = OrderedDict()
        self._requests: dict[int, tuple[of.Command, list[Any]]] = {}

    @property
    def dpid(self) -> int:
        return self.id or 0

    def send(self, commands: Sequence[of.Command]) -> None:
        wire = bytearray()
        for command in commands:
            start = len(wire)
            wire += encode(command)
            wire[start + 4 : start + _HEADER_BYTES] = self._next_xid().to_bytes(4)
            if isinstance(command, _REQUESTS):
                self._requests[self._xid] = (command, [])
            elif not isinstance(command, of.PacketOut):
                self._changes[self._xid] = command
        self._write(wire)

    def close(self) -> None:
        self._transport.abort()

    def confirm(self, xid: int) -> of.BarrierReply | None:
        """A barrier's reply settles every change sent before it."""
        barrier = self._changes.get(xid)
        if not isinstance(barrier, of.Barrier):
            return None
        while self._changes.popitem(last=False)[0] != xid:
            pass
        return of.BarrierReply(barrier.serial)

    def forget(self, xid: int) -> of.Command | None:
        if xid in self._requests:
            return self._requests.pop(xid)[0]
        return self._changes.pop(xid, None)

    def collect(self, reply: Any) -> of.Event | None:
        """The event for a multipart reply, once its last part is in."""
        if reply.xid not in self._requests:
            return None
        command, body = self._requests[reply.xid]
        body += reply.body if isinstance(reply.body, list) else [reply.body]
        if reply.flags & ofproto_v1_3.OFPMPF_REPLY_MORE:
            return None
        del self._requests[reply.xid]
        return decode_reply(command, body)

    # What os-ken's handlers call.

    def send_msg(self, message: Any, close_socket: bool = False) -> None:
        if message.xid is None:
            message.set_xid(self._next_xid())
        message.serialize()
        self._write(message.buf)
        if close_socket:
            self._transport.close()

    def set_state(self, state: str) -> None:
        self.state = state
        event = ofp_event.EventOFPStateChange(self)
        event.state = state
        self._dispatch(event)

    def acknowledge_echo_reply(self, xid: int) -> None:
        """No echo is sent: the polls of port counters show whether a switch is alive."""

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address = transport.get_extra_info("peername")
        self.send_msg(self.ofproto_parser.OFPHello(self))
        asyncio.get_running_loop().call_later(_HANDSHAKE_S, self._end_handshake)

    def connection_lost(self, exc: Exception | None) -> None:
        self.set_state(DEAD_DISPATCHER)

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while len(self._buffer) >= _HEADER_BYTES and not self._transport.is_closing():
            version, kind, length, xid = ofproto_parser.header(self._buffer[:_HEADER_BYTES])
            is_hello = kind == ofproto_v1_3.OFPT_HELLO
            if length < _HEADER_BYTES or not (is_hello or version == ofproto_v1_3.OFP_VERSION):
                _log.warning("%s does not speak OpenFlow 1.3", self.address)
                self.close()
            elif len(self._buffer) < length:
                return
            else:
                raw = self._buffer[:length]
                del self._buffer[:length]
                if message := ofproto_parser.msg(self, version, kind, length, xid, raw):
                    self._dispatch(ofp_event.ofp_msg_to_ev(message))

    def _end_handshake(self) -> None:
        if self.state != MAIN_DISPATCHER:
            self.close()

    def _dispatch(self, event: Any) -> None:
        state = self.state
        for app in self._apps:
            for handler in app.get_handlers(event, state):
                handler(event)

    def _next_xid(self) -> int:
        self._xid = self._xid % _MAX_XID + 1
        return self._xid

    def _write(self, wire: bytearray) -> None:
        if self._transport.is_closing():
            return
        self._transport.write(wire)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            _log.warning("the switch at %s is not reading", self.address)
            self.close()
