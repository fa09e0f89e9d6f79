"""What real fetches show of the hub's edge and of the origins."""

from collections import Counter
from collections.abc import Iterator
from time import monotonic
from weakref import WeakKeyDictionary

import aiohttp

HUB = "hub"
"""Names the hub's edge, as a URL names an origin."""

_ERRORS_IN_A_ROW = 3
_REMEMBER_S = 30.0


class SignsOfLife:
    """A full link may starve a check, but then replies are arriving over it."""

    def __init__(self) -> None:
        self._heard: set[str] = set()
        self._bodies: WeakKeyDictionary[aiohttp.ClientResponse, tuple[str, int]] = (
            WeakKeyDictionary()
        )
        self._errors = Counter[str]()
        self._last_error: dict[str, tuple[int, float]] = {}

    def note(self, sender: str, response: aiohttp.ClientResponse) -> None:
        self._heard.add(sender)
        self._bodies[response] = sender, response.content.total_bytes
        if sender != HUB and response.status >= 500:
            self._errors[sender] += 1
            self._last_error[sender] = response.status, monotonic()
        else:
            del self._errors[sender]

    def take_heard(self) -> set[str]:
        """Those from which anything has arrived since the last call."""
        heard, self._heard = self._heard, set()
        for response, (sender, before) in list(self._bodies.items()):
            if response.content.total_bytes > before:
                self._bodies[response] = sender, response.content.total_bytes
                heard.add(sender)
        return heard

    def failing(self) -> Iterator[tuple[str, int]]:
        """Each origin whose latest replies were all server errors, and the last status."""
        for url, count in self._errors.items():
            status, at = self._last_error[url]
            if count >= _ERRORS_IN_A_ROW and monotonic() - at < _REMEMBER_S:
                yield url, status
