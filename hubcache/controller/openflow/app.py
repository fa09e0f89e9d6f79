"""The two ways in which switches reach the controller through os-ken, the maintained Ryu.

`hubcache controller` gives os-ken's handshake a `Datapath` on asyncio's sockets, because the
threads of os-ken's own listener block on a slow switch and outlive a disconnected one. Beside other
applications, `GuestApp` takes the datapaths of that listener. Both hand on to a `Switchboard`.
"""

import asyncio
import queue
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

from os_ken.base import app_manager

# isort: split
from os_ken.controller import ofp_event
from os_ken.controller.handler import (
    CONFIG_DISPATCHER,
    DEAD_DISPATCHER,
    HANDSHAKE_DISPATCHER,
    MAIN_DISPATCHER,
    set_ev_cls,
)
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_parser, ofproto_v1_3
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from hubcache.controller.openflow.connection import Connection, Peer, Switchboard
from hubcache.topologies._settings import ControllerSettings, split_endpoint

_HEADER_BYTES = 8
_HANDSHAKE_S = 8.0
_MAX_UNSENT_BYTES = 64 * 2**20
_TLS_HANDSHAKE = 0x16
_VERSION = ofproto_v1_3.OFP_VERSION
_NOT_13 = "it does not offer OpenFlow 1.3; on Open vSwitch, set the bridge's protocols=OpenFlow13"
_MESSAGES = [
    ofp_event.EventOFPPacketIn,
    ofp_event.EventOFPPortStatus,
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPAggregateStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPMeterConfigStatsReply,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPPortDescStatsReply,
    ofp_event.EventOFPDescStatsReply,
    ofp_event.EventOFPGroupFeaturesStatsReply,
    ofp_event.EventOFPMeterFeaturesStatsReply,
    ofp_event.EventOFPTableFeaturesStatsReply,
]


@cache
def _handshake() -> Any:
    """Once a process, since os-ken registers its applications globally."""
    return app_manager.AppManager.get_instance().instantiate(OFPHandler)


def _offers_13(hello: Any) -> bool:
    offered = [v for element in getattr(hello, "elements", ()) for v in element.versions]
    return bool(_VERSION in offered if offered else hello.version >= _VERSION)


def _peer(
    datapath: Any, features: Any, write: Callable[[bytes], None], close: Callable[[], None]
) -> Peer:
    return Peer(
        features.datapath_id,
        datapath.address[0],
        features.n_tables,
        write,
        close,
        auxiliary=features.auxiliary_id != 0,
        first_xid=datapath.xid + 2**31,
    )


class _Tls:
    """TLS in memory, because asyncio does not tell a server why a handshake failed."""

    def __init__(self, context: ssl.SSLContext, write: Callable[[bytes], None]) -> None:
        self.ready = False
        self._write, self._in, self._out = write, ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._in, self._out, server_side=True)

    def decrypt(self, data: bytes) -> bytes:
        self._in.write(data)
        plain = bytearray()
        try:
            if not self.ready:
                self._session.do_handshake()
                self.ready = True
            while chunk := self._session.read(2**16):
                plain += chunk
        except (ssl.SSLWantReadError, ssl.SSLZeroReturnError):
            pass
        finally:
            self._write(self._out.read())
        return bytes(plain)

    def encrypt(self, data: bytes) -> bytes:
        self._session.write(data)
        return self._out.read()


class Datapath(ProtocolDesc, asyncio.Protocol):
    """One socket of our own listener. It says why, whenever its handshake fails."""

    def __init__(self, board: Switchboard, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(_VERSION)
        self.id: int | None = None
        self.xid = 0
        self.state = HANDSHAKE_DISPATCHER
        self._board, self._context = board, tls
        self._tls: _Tls | None = None
        self._buffer, self._unsent = bytearray(), bytearray()
        self._heard = self._refused = False
        self._features: Any = None
        self._connection: Connection | None = None

    # What os-ken's handlers call.

    def send_msg(self, message: Any) -> None:
        if message.xid is None:
            self.xid += 1
            message.set_xid(self.xid)
        message.serialize()
        self._write(bytes(message.buf))

    def set_state(self, state: str) -> None:
        self.state = state
        if state == MAIN_DISPATCHER:
            self._deadline.cancel()
            peer = _peer(self, self._features, self._write, self._close)
            self._connection = self._board.join(peer)

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address = transport.get_extra_info("peername") or ("an unknown address", 0)
        self._deadline = asyncio.get_running_loop().call_later(_HANDSHAKE_S, self._time_out)
        if self._context:
            self._tls = _Tls(self._context, self._transport.write)
        else:
            self.send_msg(self.ofproto_parser.OFPHello(self))

    def connection_lost(self, exc: Exception | None) -> None:
        self._deadline.cancel()
        if self._connection:
            self._board.leave(self._connection)
        elif self._heard:  # a bare connection is someone checking that the port is open
            self._refuse(f"it hung up before {self._awaited()}")

    def data_received(self, data: bytes) -> None:
        first, self._heard = not self._heard, True
        if first and (data[0] == _TLS_HANDSHAKE) != bool(self._tls):
            self._refuse(
                "it uses plain TCP, and `controller.tls` asks for TLS"
                if self._tls
                else "it uses TLS, and the cluster file has no `controller.tls`"
            )
            return
        self._buffer += self._decrypt(self._tls, data) if self._tls else data
        while len(self._buffer) >= _HEADER_BYTES and not self._transport.is_closing():
            version, kind, length, xid = ofproto_parser.header(self._buffer[:_HEADER_BYTES])
            is_hello = kind == ofproto_v1_3.OFPT_HELLO
            if length < _HEADER_BYTES or not (is_hello or version == _VERSION):
                self._refuse("what it sends is not OpenFlow 1.3")
            elif len(self._buffer) < length:
                return
            else:
                raw = bytes(self._buffer[:length])
                del self._buffer[:length]
                if self._connection and kind != ofproto_v1_3.OFPT_ECHO_REQUEST:
                    self._board.receive(self._connection, raw)
                elif version < _VERSION:
                    self._refuse(_NOT_13)
                # A later version's hello has the same form.
                elif message := ofproto_parser.msg(self, _VERSION, kind, length, xid, raw):
                    self._shake_hands(message)

    def _decrypt(self, tls: _Tls, data: bytes) -> bytes:
        was_ready = tls.ready
        try:
            plain = tls.decrypt(data)
        except ssl.SSLError as error:
            cause = getattr(error, "verify_message", None) or error.reason or str(error)
            self._refuse(f"TLS failed: {cause.lower().replace('_', ' ')}")
            return b""
        if tls.ready and not was_ready:
            self.send_msg(self.ofproto_parser.OFPHello(self))
        return plain

    def _shake_hands(self, message: Any) -> None:
        kind = message.msg_type
        if kind == ofproto_v1_3.OFPT_HELLO and self.state == HANDSHAKE_DISPATCHER:
            if _offers_13(message):
                self.state = CONFIG_DISPATCHER
                self.send_msg(self.ofproto_parser.OFPFeaturesRequest(self))
            else:
                self._refuse(_NOT_13)
        elif kind == ofproto_v1_3.OFPT_ERROR and self._features:
            self.set_state(MAIN_DISPATCHER)  # it will not list its ports, which we can do without
        elif kind == ofproto_v1_3.OFPT_ERROR:
            error = ofproto_v1_3.ofp_error_code_to_str(message.type, getattr(message, "code", 0))
            self._refuse(f"it sent {error} in place of {self._awaited()}")
        elif kind == ofproto_v1_3.OFPT_FEATURES_REPLY and message.auxiliary_id:
            self._features = message
            self.set_state(MAIN_DISPATCHER)
        elif self._features or kind != ofproto_v1_3.OFPT_MULTIPART_REPLY:
            if kind == ofproto_v1_3.OFPT_FEATURES_REPLY:
                self._features = message
            event = ofp_event.ofp_msg_to_ev(message)
            if kind != ofproto_v1_3.OFPT_ECHO_REPLY:  # we send no echo
                for handler in list(_handshake().get_handlers(event, self.state)):
                    handler(event)

    def _awaited(self) -> str:
        if self._tls and not self._tls.ready:
            return "the end of the TLS handshake"
        if self.state == HANDSHAKE_DISPATCHER:
            return "its OpenFlow hello"
        return "its list of ports" if self._features else "its features reply"

    def _time_out(self) -> None:
        self._refuse(f"it fell silent before {self._awaited()}")

    def _refuse(self, cause: str) -> None:
        if not self._refused:
            self._refused = True
            self._board.refuse(self.address[0], cause)
        self._transport.abort()

    def _close(self) -> None:
        self._flush()
        self._transport.abort()

    def _write(self, wire: bytes) -> None:
        """One write a turn of the loop, since in-band each packet's headers cross the radios."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent += wire

    def _flush(self) -> None:
        wire = bytes(self._unsent)
        self._unsent.clear()
        if self._transport.is_closing() or not wire:
            return
        self._transport.write(self._tls.encrypt(wire) if self._tls else wire)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self._refuse("it does not read what it is sent")


class _Sender:
    """Writes to one of os-ken's datapaths from a thread, since its `send` blocks."""

    def __init__(self, datapath: Any) -> None:
        self._datapath = datapath
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.write = self._queue.put
        threading.Thread(target=self._run, name="hubcache-send", daemon=True).start()

    def close(self) -> None:
        self._queue.put(None)
        with suppress(OSError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)

    def _run(self) -> None:
        while (wire := self._queue.get()) is not None:
            self._datapath.send(wire)


@dataclass
class _Visit:
    """What is known of one of os-ken's datapaths."""

    failure: str | None = None
    features: Any = None
    connection: Connection | None = None


class GuestApp(app_manager.OSKenApp):
    """An application that passes the events of os-ken's threads to a switchboard's event loop."""

    OFP_VERSIONS = (_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._visits: dict[Any, _Visit] = {}

    def _attach(
        self, loop: asyncio.AbstractEventLoop, board: Switchboard, settings: ControllerSettings
    ) -> None:
        """os-ken then listens as the cluster file says, unless its own options say otherwise."""
        self._loop, self._board = loop, board
        host, port = split_endpoint(settings.openflow)
        defaults: dict[str, object] = {
            "ofp_listen_host": socket.getaddrinfo(host, port)[0][4][0],
            "ofp_tcp_listen_port": port,
            "ofp_ssl_listen_port": port,
        }
        if tls := settings.tls:
            files = {
                "ctl_cert": tls.cert_file,
                "ctl_privkey": tls.key_file,
                "ca_certs": tls.ca_file,
            }
            defaults |= {option: str(path) for option, path in files.items()}
        for option, value in defaults.items():
            self.CONF.set_default(option, value)

    def _neighbours(self) -> list[str]:
        """The other applications, loaded or running."""
        manager = app_manager.AppManager.get_instance()
        kinds = {*manager.applications_cls.values(), *map(type, manager.applications.values())}
        return sorted(kind.__name__ for kind in kinds - {type(self), OFPHandler})

    @set_ev_cls(ofp_event.EventOFPHello, HANDSHAKE_DISPATCHER)
    def _hello(self, event: Any) -> None:
        failure = "it hung up during the handshake" if _offers_13(event.msg) else _NOT_13
        self._visits[event.msg.datapath] = _Visit(failure)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def _features(self, event: Any) -> None:
        self._visits[event.msg.datapath].features = event.msg

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _state_change(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._soon(self._join, event.datapath, self._visits[event.datapath])
        elif visit := self._visits.pop(event.datapath, None):
            self._soon(self._leave, event.datapath, visit)

    @set_ev_cls(_MESSAGES, MAIN_DISPATCHER)
    def _message(self, event: Any) -> None:
        if visit := self._visits.get(event.msg.datapath):
            self._soon(self._receive, visit, bytes(event.msg.buf))

    def _soon(self, call: Callable[..., None], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(call, *arguments)

    def _join(self, datapath: Any, visit: _Visit) -> None:
        if not self._board.share.owner and (others := self._neighbours()):
            visit.failure = f"{others[0]} runs too, and `controller.shared_switches` is not set"
            self._board.refuse(datapath.address[0], visit.failure)
            return
        sender = _Sender(datapath)
        peer = _peer(datapath, visit.features, sender.write, sender.close)
        visit.connection = self._board.join(peer)

    def _leave(self, datapath: Any, visit: _Visit) -> None:
        if visit.connection:
            self._board.leave(visit.connection)
            visit.connection.close()
        elif visit.failure:
            self._board.refuse(datapath.address[0], visit.failure)

    def _receive(self, visit: _Visit, message: bytes) -> None:
        if visit.connection:
            self._board.receive(visit.connection, message)
