"""Keeps a reply from running ahead of what its client has read.

A socket that takes bytes proves little: for a client that has paused, the two kernels hold ten
megabytes or more. This end's share is limited outright. The other's is told by the client's TCP
window, which falls short of its peak by what lies unread.
"""

import asyncio
from collections import deque
from time import monotonic

from hubcache.edge.http import server

UNSENT_BYTES = 256 * 1024
UNREAD_BYTES = 2**20
PROBE_BYTES = 4096
"""A client seldom announces a wider window unasked, so it is sent this much between looks."""

_FIRST_PAUSE_S = 0.002
_LONGEST_PAUSE_S = 0.5
_STEADY_PROBES = 16


class Pacer:
    """Follows one connection through one reply. It must be closed."""

    def __init__(self, connection: server.Connection) -> None:
        self._connection = connection
        self._peak_bytes = 0
        self._windows: deque[int] = deque(maxlen=_STEADY_PROBES + 1)
        self._pause_s = _FIRST_PAUSE_S
        self._read_at = monotonic()
        connection.limit_unsent(UNSENT_BYTES)

    def close(self) -> None:
        self._connection.limit_unsent(0)

    def is_behind(self) -> bool:
        """Whether the client has enough unread. If so, `pause`, send a probe and ask again."""
        window, before = self._connection.window_bytes(), self._windows
        if before and window > before[-1]:
            self._read_at = monotonic()
        before.append(window)
        # A window that probes do not narrow has shrunk for some other reason, and hides nothing.
        steady = max(before) - min(before) < _STEADY_PROBES * PROBE_BYTES // 2
        if window > self._peak_bytes or (steady and len(before) > _STEADY_PROBES):
            self._peak_bytes = window
        if self._peak_bytes - window > UNREAD_BYTES:
            return True
        before.clear()
        self._pause_s, self._read_at = _FIRST_PAUSE_S, monotonic()
        return False

    async def pause(self) -> None:
        """Raises TimeoutError for a client that has read nothing for as long as any may."""
        if monotonic() - self._read_at > server.IDLE_TIMEOUT_S:
            raise TimeoutError
        await asyncio.sleep(self._pause_s)
        self._pause_s = min(_LONGEST_PAUSE_S, 1.5 * self._pause_s)
