"""Troubles that show only as events, such as a connection that fails each time it is tried."""

import logging
import time

_log = logging.getLogger(__name__)

_LIFE_S = 20.0  # Open vSwitch tries again within 8 s
_MAX_NOTICES = 64


class Notices:
    """Each is logged once, and listed until it is cleared or stops recurring."""

    def __init__(self) -> None:
        self._until: dict[tuple[str, str], float] = {}

    def note(self, subject: str, text: str, life_s: float = _LIFE_S) -> None:
        if text not in self.current():
            if len(self._until) >= _MAX_NOTICES:
                return
            _log.warning("%s", text)
        self._until[subject, text] = time.monotonic() + life_s

    def clear(self, subject: str) -> None:
        self._until = {key: at for key, at in self._until.items() if key[0] != subject}

    def current(self) -> list[str]:
        now = time.monotonic()
        self._until = {key: at for key, at in self._until.items() if at > now}
        return [text for _, text in self._until]
