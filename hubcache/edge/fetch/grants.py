"""The CORS headers that an origin gives each web page, so that one copy can serve them all.

Many origins send these only when asked with `Origin`, and name that page in them. The edge never
makes them up. It notes them as replies pass, or else asks for one byte on the page's behalf.
"""

import asyncio
import posixpath
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

from hubcache.edge.fetch.transfer import Busy, GoDirect, Transfer, UpstreamError
from hubcache.edge.fetch.upstream import CacheRequest, Hop, Upstream
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Metadata, cors_lines
from hubcache.edge.http.personal import split_personal
from hubcache.edge.http.protocol import Fields, decode_fields
from hubcache.edge.http.storing import named_like_media
from hubcache.telemetry._edge_metrics import EdgeMetrics

UNCACHED_HEADER = "hubcache-uncached"
"""Tells another edge why a reply may not be stored."""
GRANT_S = 600.0
PATIENCE_S = 3.0

_MAX_GRANTS = 4_096
_ONE_BYTE = {"range": "bytes=0-0", "cache-control": "no-store"}


class Grant(NamedTuple):
    """What one page may do with some objects. With no lines, it may not read them."""

    page: str
    lines: Fields
    expires: float
    known: bool = True
    """False where the origin did not say, so that this holds for one reply only."""

    def applied_to(self, metadata: Metadata) -> Metadata:
        fitted = metadata.for_page(self.page, self.lines)
        return fitted if self.known else fitted.refused("cors")


def cors_scope(ask: CacheRequest) -> str:
    """Media files of one kind in one folder are taken to share their CORS rules."""
    key = ask.resource.key
    if not ask.listed and not named_like_media(key):
        return key
    path = key.partition("?")[0]
    return f"{posixpath.dirname(path)}/ {posixpath.splitext(path)[1]}"


class Grants:
    """The grants that the edge has seen lately, and the questions that are under way."""

    def __init__(self) -> None:
        self._grants: LruDict[tuple[str, str], Grant] = LruDict(_MAX_GRANTS)
        self._asking: dict[tuple[str, str], asyncio.Task[Grant]] = {}

    def learn(self, ask: CacheRequest, metadata: Metadata) -> None:
        if (page := ask.headers.get("origin")) is not None and metadata.storable:
            lines = cors_lines(decode_fields(metadata.block))
            self._grants[cors_scope(ask), page] = Grant(page, lines, time.monotonic() + GRANT_S)

    async def obtain(
        self, ask: CacheRequest, hop: Hop, upstream: Upstream, metrics: EdgeMetrics
    ) -> Grant:
        """An old grant answers at once, and is renewed meanwhile."""
        name = (cors_scope(ask), ask.headers["origin"])
        grant = self._grants.get(name)
        if grant and time.monotonic() < grant.expires:
            return grant
        if name not in self._asking:
            asking = self._ask(name, replace(ask, method="GET"), hop, upstream, metrics)
            self._asking[name] = asyncio.create_task(asking)
            self._asking[name].add_done_callback(lambda _: self._asking.pop(name))
        return grant or await asyncio.shield(self._asking[name])

    def clear(self) -> None:
        self._grants.clear()

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()

    async def _ask(
        self,
        name: tuple[str, str],
        ask: CacheRequest,
        hop: Hop,
        upstream: Upstream,
        metrics: EdgeMetrics,
    ) -> Grant:
        for first in dict.fromkeys((hop, Hop.ORIGIN)):
            with (
                suppress(GoDirect, Busy, UpstreamError, TimeoutError),
                closing(Transfer(upstream, ask, first, metrics)) as transfer,
            ):
                async with asyncio.timeout(PATIENCE_S):
                    reply = await transfer.open(_ONE_BYTE)
                lines = cors_lines(split_personal(ask.resource, reply.fields, True)[0])
                # An error is about this viewer or this moment, and says nothing of the page.
                known = reply.status < 300 and reply.headers.get(UNCACHED_HEADER) != "cors"
                grant = Grant(name[1], lines, time.monotonic() + GRANT_S, known)
                if known:
                    self._grants[name] = grant
                return grant
        return Grant(name[1], [], 0, known=False)
