"""Redirects, errors and preflights that may be used again. They are no object's bytes, so they are
kept in memory, apart from the store and out of the controller's sight."""

from typing import Generic, Protocol, TypeVar

from hubcache.edge.fetch.grants import cors_scope
from hubcache.edge.fetch.upstream import CacheRequest
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Metadata

MAX_REPLIES = 1_024
MAX_BODY_BYTES = 16 * 1024

_ASKED_METHOD = "access-control-request-method"
_PREFLIGHT = (
    _ASKED_METHOD,
    "access-control-request-headers",
    "access-control-request-private-network",
    "origin",
)


class _Described(Protocol):
    metadata: Metadata


_Reply = TypeVar("_Reply", bound=_Described)


def is_preflight(ask: CacheRequest) -> bool:
    return ask.method == "OPTIONS" and "origin" in ask.headers and _ASKED_METHOD in ask.headers


class SmallReplies(Generic[_Reply]):
    """The latest reply to each question. An expired one is fetched again, not revalidated."""

    def __init__(self) -> None:
        self._replies: LruDict[tuple[str, ...], _Reply] = LruDict(MAX_REPLIES)

    @staticmethod
    def alike(one: CacheRequest, other: CacheRequest) -> bool:
        return _question(one) == _question(other)

    def add(self, ask: CacheRequest, reply: _Reply) -> None:
        self._replies[_question(ask)] = reply

    def find(self, ask: CacheRequest, now: float) -> _Reply | None:
        if not self._replies or (ask.method != "GET" and not is_preflight(ask)):
            return None
        reply = self._replies.get(_question(ask))
        usable = reply and reply.metadata.selected_by(ask.headers)
        return reply if reply and usable and reply.metadata.current_for(ask.headers, now) else None

    def replaced(self, ask: CacheRequest) -> None:
        """The same question has now been answered with the object."""
        if self._replies:
            self._replies.pop(_question(ask), None)

    def forget(self, key: str) -> None:
        for question in [q for q in self._replies if q[1] == key]:
            del self._replies[question]

    def purge(self, prefix: str) -> None:
        for question in [q for q in self._replies if q[0] != "GET" or q[1].startswith(prefix)]:
            del self._replies[question]


def _question(ask: CacheRequest) -> tuple[str, ...]:
    headers, resource = ask.headers, ask.resource
    if is_preflight(ask):
        reading = headers[_ASKED_METHOD] in ("GET", "HEAD")
        scope = cors_scope(ask) if reading else resource.key
        return ask.method, scope, *(headers.get(name, "") for name in _PREFLIGHT)
    # A refusal or a redirect is often about who is asking, whatever its `Vary` says.
    who = (headers.get("origin", ""), headers.get("cookie", ""), *resource.ignored_query)
    return ask.method, resource.key, *who, *resource.secrets
