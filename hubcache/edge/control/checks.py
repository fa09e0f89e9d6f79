"""Repeats checks, and says which have kept failing."""

import asyncio
import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator, Mapping, Set
from dataclasses import dataclass

from hubcache._certificates import reason

EVERY_S = 1.5
_ROUNDS = 3
"""So many must pass with no success. Rounds are counted, not seconds, so a stall of the edge's own
is held against no one."""
_TIMEOUT_S = 10.0
_SILENCE = "it does not answer"


@dataclass(frozen=True, slots=True)
class Check:
    failure: str
    """Reads on from "the edge of SITE". The cause follows it."""
    attempt: Callable[[], Awaitable[None]]
    """Raises OSError."""


@dataclass(slots=True)
class _Record:
    failure: str
    rounds: int = 0
    cause: str = _SILENCE


class Checks:
    """Attempts overlap, so a slow success counts and a mended path is seen at once."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}
        self._attempts: set[asyncio.Task[None]] = set()

    def start_round(self, checks: Mapping[str, Check], working: Set[str] = frozenset()) -> None:
        """Those in `working` have just been seen to work, and are not tried."""
        self._records = {
            name: self._records.get(name) or _Record(check.failure)
            for name, check in checks.items()
            if name not in working
        }
        for name, record in self._records.items():
            record.rounds += 1
            task = asyncio.create_task(_attempt(checks[name], record))
            self._attempts.add(task)
            task.add_done_callback(self._attempts.discard)

    def problems(self) -> Iterator[str]:
        for record in self._records.values():
            if record.rounds > _ROUNDS:
                yield f"{record.failure}: {record.cause}"

    def close(self) -> None:
        for task in self._attempts:
            task.cancel()


async def _attempt(check: Check, record: _Record) -> None:
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            await check.attempt()
    except OSError as error:
        record.cause = cause_of(error)
    else:
        record.rounds, record.cause = 0, _SILENCE


def cause_of(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS fails ({reason(error)})"
    if isinstance(error, socket.gaierror):
        return f"its name does not resolve ({error.strerror})"
    if isinstance(error, TimeoutError):
        return str(error) or _SILENCE
    return os.strerror(error.errno).lower() if error.errno else str(error) or "it hung up"
