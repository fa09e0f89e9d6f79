"""A switch's connection after its handshake, whoever owns the socket."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from hubcache.controller.openflow import codec
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.notices import Notices
from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.sharing import WHOLE_SWITCH, Share

_log = logging.getLogger(__name__)

_XIDS = 2**30
_RIVAL_WAIT_S = 1.5


class SwitchListener(Protocol):
    def switch_connected(self, channel: of.SwitchChannel) -> None: ...

    def switch_disconnected(self, channel: of.SwitchChannel) -> None: ...

    def switch_event(self, channel: of.SwitchChannel, event: of.Event) -> None: ...


@dataclass(frozen=True)
class Peer:
    """What the handshake showed of a switch, and the means to reach it."""

    dpid: int
    host: str
    tables: int
    write: Callable[[bytes], None]
    close: Callable[[], None]
    auxiliary: bool = False
    first_xid: int = 1 << 31
    """Far from those of os-ken, so that replies to other applications are not taken for ours."""


@dataclass
class _Request:
    """One command, which may take several multipart requests."""

    command: of.Command
    unanswered: int
    body: list[Any] = field(default_factory=list)
    refusals: list[of.ErrorReply] = field(default_factory=list)
    by_table: bool = False
    answered: bool = False


class Connection:
    """A `SwitchChannel`: numbers the commands, and turns the switch's messages into events."""

    def __init__(self, peer: Peer, board: "Switchboard") -> None:
        self.peer, self.dpid = peer, peer.dpid
        self._board, self._share = board, board.share
        self._sent = 0
        self._changes: OrderedDict[int, of.Command] = OrderedDict()
        self._requests: dict[int, _Request] = {}
        self._pings: dict[int, Callable[[], None]] = {}
        self._by_table = False

    def send(self, commands: Sequence[of.Command]) -> None:
        wire = bytearray()
        for command in commands:
            if isinstance(command, of.Request):
                self._ask(wire, command)
            elif isinstance(command, of.PacketOut):
                self._append(wire, codec.encode(command))
            else:
                self._changes[self._append(wire, codec.encode(command, self._share))] = command
        self.peer.write(bytes(wire))

    def close(self) -> None:
        self.peer.close()

    def ping(self, answered: Callable[[], None]) -> None:
        wire = bytearray()
        self._pings[self._append(wire, codec.encode(of.Barrier(0)))] = answered
        self.peer.write(bytes(wire))

    def receive(self, message: bytes) -> of.Event | None:
        """Raises `codec.MalformedError`."""
        kind, xid = message[1], int.from_bytes(message[4:8])
        if kind == codec.BARRIER_REPLY:
            return self._confirm(xid)
        if kind == codec.MULTIPART_REPLY and (request := self._requests.get(xid)):
            body, more = codec.decode_part(message, self._share)
            request.body += body
            request.answered = True
            return None if more else self._finish(xid)
        if kind == codec.ERROR and (request := self._requests.get(xid)):
            request.refusals.append(codec.decode_error(request.command, message))
            return self._finish(xid)
        if kind == codec.ERROR and (command := self._changes.pop(xid, None)):
            refusal = codec.decode_error(command, message)
            if refusal.exists and isinstance(command, of.Install | of.AddMeter):
                self.send([replace(command, replaces=True)])
                return None
            return refusal
        return codec.decode_news(message, self._share)

    def _append(self, wire: bytearray, message: bytes) -> int:
        self._sent += 1
        xid, start = (self.peer.first_xid + self._sent % _XIDS) % 2**32, len(wire)
        wire += message
        wire[start + 4 : start + 8] = xid.to_bytes(4)
        return xid

    def _ask(self, wire: bytearray, command: of.Request) -> None:
        # A count cannot be sifted afterwards for the tables that are ours.
        by_table = self._by_table or (isinstance(command, of.CountRules) and self._share.owner > 0)
        messages = codec.encode_request(command, self._share, by_table)
        request = _Request(command, len(messages), by_table=by_table)
        for message in messages:
            self._requests[self._append(wire, message)] = request

    def _confirm(self, xid: int) -> of.BarrierReply | None:
        """A barrier's reply settles every change sent before it."""
        if answered := self._pings.pop(xid, None):
            answered()
        barrier = self._changes.get(xid)
        if not isinstance(barrier, of.Barrier):
            return None
        while self._changes.popitem(last=False)[0] != xid:
            pass
        return of.BarrierReply(barrier.serial)

    def _finish(self, xid: int) -> of.Event | None:
        request = self._requests.pop(xid)
        request.unanswered -= 1
        command = request.command
        if request.unanswered:
            return None
        if isinstance(command, of.DescribeSwitch):
            return self._describe(request.body)
        if request.answered:
            return codec.decode_reply(command, request.body)
        if isinstance(command, of.CountRules):
            self._by_table = True
            return of.RulesCounted(None)
        if isinstance(command, of.ReadRules) and command.table is None:
            self._by_table = True
            return replace(request.refusals[0], retry=not request.by_table)
        return request.refusals[0]

    def _describe(self, body: list[Any]) -> of.SwitchDescribed:
        groups, meters, is_open_vswitch = codec.decode_features(body)
        # Open vSwitch would take a megabyte to say that each of its 254 tables can do everything.
        if not is_open_vswitch:
            self.send([of.DescribeTables()])
        first = self._share.first_table
        missing = max(first + len(Table) - self.peer.tables, 0)
        return of.SwitchDescribed(groups, meters, first, missing, self._board.reads_are_dear)


class Switchboard:
    """Admits one connection for each datapath id, and passes its events to the listener."""

    def __init__(
        self,
        listener: SwitchListener,
        share: Share = WHOLE_SWITCH,
        notices: Notices | None = None,
        reads_are_dear: bool = False,
    ) -> None:
        self.share, self.reads_are_dear = share, reads_are_dear
        self._listener, self._notices = listener, notices or Notices()
        self._admitted: dict[int, Connection] = {}
        self._rivals: dict[int, Connection] = {}

    def refuse(self, host: str, cause: str) -> None:
        self._notices.note(host, f"a switch at {host} cannot connect: {cause}")

    def join(self, peer: Peer) -> Connection:
        connection = Connection(peer, self)
        if peer.auxiliary:
            return connection
        if (holder := self._admitted.get(peer.dpid)) is None:
            self._admit(connection)
            return connection
        # Either the switch has come back before its old connection timed out, or there are two.
        if earlier := self._rivals.get(peer.dpid):
            earlier.close()
        self._rivals[peer.dpid] = connection
        holder.ping(lambda: self._turn_away(connection, holder))
        asyncio.get_running_loop().call_later(_RIVAL_WAIT_S, self._displace, connection, holder)
        return connection

    def leave(self, connection: Connection) -> None:
        dpid = connection.dpid
        if self._rivals.get(dpid) is connection:
            del self._rivals[dpid]
        elif self._admitted.get(dpid) is connection:
            del self._admitted[dpid]
            self._listener.switch_disconnected(connection)
            if rival := self._rivals.pop(dpid, None):
                self._admit(rival)

    def receive(self, connection: Connection, message: bytes) -> None:
        main = self._admitted.get(connection.dpid)
        # Nothing is asked over an auxiliary connection, but packet-ins may come by it.
        if main is None or not (main is connection or connection.peer.auxiliary):
            return
        try:
            event = connection.receive(message)
        except codec.MalformedError as error:
            self.refuse(connection.peer.host, str(error))
            connection.close()
            return
        if event:
            self._listener.switch_event(main, event)

    def _admit(self, connection: Connection) -> None:
        self._admitted[connection.dpid] = connection
        self._notices.clear(connection.peer.host)
        self._listener.switch_connected(connection)

    def _turn_away(self, rival: Connection, holder: Connection) -> None:
        if self._rivals.get(rival.dpid) is rival:
            del self._rivals[rival.dpid]
            cause = f"the switch at {holder.peer.host} already has its datapath id, {rival.dpid:#x}"
            self.refuse(rival.peer.host, cause)
            rival.close()

    def _displace(self, rival: Connection, holder: Connection) -> None:
        if self._rivals.get(rival.dpid) is rival:
            _log.info("the switch with datapath id %#x has a new connection", rival.dpid)
            self.leave(holder)
            holder.close()
