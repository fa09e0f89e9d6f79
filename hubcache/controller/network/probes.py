"""The frames with which the controller measures links."""

import hashlib
import hmac
import secrets
import struct
from dataclasses import dataclass
from enum import IntEnum

from hubcache.controller.openflow.rules import ETH_PROBE
from hubcache.topologies._wiring import Cable

TRAIN_FRAME_BYTES = 1400
HEADER_BYTES = 14

_PROBE = struct.Struct("!6s6sHdBH")
_SIGNATURE_BYTES = 16
_MIN_FRAME_BYTES = 60


class Purpose(IntEnum):
    """What a probe measures."""

    DELAY = 0
    TRAIN = 1
    MTU = 2


@dataclass(frozen=True, slots=True)
class Probe:
    """It is addressed as data is, so that it fails where data would."""

    source_mac: str
    target_mac: str
    sent_at: float
    purpose: int
    size: int
    """As it was sent. A switch may pass on only the first 128 bytes."""


def is_probe(frame: bytes) -> bool:
    return frame[12:14] == ETH_PROBE.to_bytes(2)


class Probes:
    """Signs probes with a key that never leaves the process, so that no host can forge one."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def write(
        self,
        cable: Cable,
        now: float,
        purpose: Purpose = Purpose.DELAY,
        size: int = _MIN_FRAME_BYTES,
    ) -> bytes:
        macs = (bytes.fromhex(mac.replace(":", "")) for mac in (cable.peer_mac, cable.mac))
        body = _PROBE.pack(*macs, ETH_PROBE, now, purpose, size)
        return (body + self._sign(body)).ljust(size, b"\0")

    def read(self, frame: bytes) -> Probe | None:
        """None unless the probe is ours."""
        body, signature = frame[: _PROBE.size], frame[_PROBE.size : _PROBE.size + _SIGNATURE_BYTES]
        if not hmac.compare_digest(signature, self._sign(body)):
            return None
        target, source, _, *rest = _PROBE.unpack(body)
        return Probe(source.hex(":"), target.hex(":"), *rest)

    def _sign(self, body: bytes) -> bytes:
        return hashlib.blake2b(body, key=self._key, digest_size=_SIGNATURE_BYTES).digest()
