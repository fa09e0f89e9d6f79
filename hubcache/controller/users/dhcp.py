"""DHCP messages (RFC 2131), as far as a relay reads and changes them."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

SERVER_PORT, CLIENT_PORT = 67, 68

_COOKIE = bytes([99, 130, 83, 99])
_NAMES_AT, _COOKIE_AT, _OPTIONS_AT = 44, 236, 240
_ETHERNET = b"\1\6"
_PAD, _END = 0, 255
_MIN_BYTES, _MAX_BYTES = 300, 1472


class Kind(IntEnum):
    """The values of option 53."""

    DISCOVER = 1
    OFFER = 2
    REQUEST = 3
    DECLINE = 4
    ACK = 5
    NAK = 6
    RELEASE = 7
    INFORM = 8


class Option(IntEnum):
    """The options that the relay looks at."""

    ROUTER = 3
    MTU = 26
    REQUESTED_ADDRESS = 50
    OVERLOAD = 52
    KIND = 53
    CLIENT_ID = 61
    RELAY_AGENT = 82
    SUBNET = 118


@dataclass(frozen=True, slots=True)
class Message:
    """The fixed part is kept as it came, so that what the relay does not know passes unchanged."""

    header: bytes
    options: Mapping[int, bytes]

    @property
    def kind(self) -> Kind:
        return Kind(self.options[Option.KIND][0])

    @property
    def is_reply(self) -> bool:
        return self.kind in (Kind.OFFER, Kind.ACK, Kind.NAK)

    @property
    def transaction(self) -> tuple[str, bytes]:
        return self.mac, self.header[4:8]

    @property
    def wants_broadcast(self) -> bool:
        return bool(self.header[10] & 0x80)

    @property
    def client_address(self) -> str:
        return socket.inet_ntoa(self.header[12:16])

    @property
    def leased_address(self) -> str:
        return socket.inet_ntoa(self.header[16:20])

    @property
    def relay_address(self) -> str:
        return socket.inet_ntoa(self.header[24:28])

    @property
    def mac(self) -> str:
        return self.header[28:34].hex(":")

    @property
    def requested_address(self) -> str | None:
        value = self.options.get(Option.REQUESTED_ADDRESS, b"")
        return socket.inet_ntoa(value[:4]) if len(value) >= 4 else None

    def relayed_by(self, address: str) -> "Message":
        """The request with nothing left by which a client could pass for another, or for a relay.
        The server then knows it by its MAC alone. The name fields can hide options, so they go."""
        header = bytearray(self.header[:_NAMES_AT].ljust(_COOKIE_AT, b"\0"))
        header[3], header[24:28] = 1, socket.inet_aton(address)
        unsafe = (Option.CLIENT_ID, Option.RELAY_AGENT, Option.SUBNET, Option.OVERLOAD)
        return Message(bytes(header), {c: v for c, v in self.options.items() if c not in unsafe})

    def with_option(self, code: Option, value: bytes) -> "Message":
        return replace(self, options={**self.options, code: value})

    def __bytes__(self) -> bytes:
        parts = [self.header, _COOKIE]
        for code, value in self.options.items():
            pieces = [value[at : at + 255] for at in range(0, len(value), 255)] or [b""]
            parts += (bytes([code, len(piece)]) + piece for piece in pieces)
        return b"".join([*parts, bytes([_END])]).ljust(_MIN_BYTES, b"\0")


def read_message(data: bytes) -> Message | None:
    """None unless it is well-formed DHCP for an Ethernet host."""
    if data[1:3] != _ETHERNET or data[_COOKIE_AT:_OPTIONS_AT] != _COOKIE or len(data) > _MAX_BYTES:
        return None
    options: dict[int, bytes] = {}
    at = _OPTIONS_AT
    while at < len(data) and (code := data[at]) != _END:
        if code == _PAD:
            at += 1
            continue
        if at + 1 == len(data) or (end := at + 2 + data[at + 1]) > len(data):
            return None
        options[code] = options.get(code, b"") + data[at + 2 : end]  # a long one comes in pieces
        at = end
    kind = options.get(Option.KIND, b"")
    if len(kind) != 1 or not min(Kind) <= kind[0] <= max(Kind):
        return None
    message = Message(data[:_COOKIE_AT], options)
    return message if data[0] == 1 + message.is_reply else None
