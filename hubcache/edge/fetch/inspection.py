"""Describes a reply before anyone is sent it, reading its body first where that is text."""

from collections.abc import AsyncGenerator
from dataclasses import replace

from hubcache.edge.fetch.grants import UNCACHED_HEADER
from hubcache.edge.fetch.small_replies import is_preflight
from hubcache.edge.fetch.upstream import CacheRequest, Hop, UpstreamReply
from hubcache.edge.http.metadata import Kind, Metadata, describe, limit_lifetime, revalidated
from hubcache.edge.http.personal import (
    expects_tokens,
    holds_token,
    may_hold_tokens,
    split_personal,
    uses_tokens,
)
from hubcache.edge.http.protocol import encode_fields, end_to_end
from hubcache.edge.http.storing import Subject, named_like_media
from hubcache.edge.video.catalogue import Catalogue
from hubcache.edge.video.manifests import (
    MAX_BYTES,
    decoded,
    named_like_manifest,
    starts_like_manifest,
)
from hubcache.edge.video.manifests.rewrite import localized
from hubcache.telemetry._edge_metrics import EdgeMetrics

_NEVER_MANIFESTS = ("video/", "audio/", "image/", "text/event-stream")


class Inspection:
    """One reply, as the cache needs to know it."""

    def __init__(
        self, ask: CacheRequest, reply: UpstreamReply, catalogue: Catalogue, metrics: EdgeMetrics
    ) -> None:
        self.early: list[bytes] = []
        """What has been read of the body."""
        self._ask = ask
        self._reply = reply
        self._catalogue = catalogue
        self._metrics = metrics
        # A redirect or an error goes only to those with the same token, so it may keep its lines.
        widely_shared = reply.status in (200, 206, 304) or is_preflight(ask)
        self._fields, personal = split_personal(ask.resource, reply.fields, widely_shared)
        if reply.status != 200:  # it describes this reply, not the object
            self._fields = [line for line in self._fields if line[0].lower() != "content-range"]
        connection = reply.headers.get("connection", "")
        self.personal = encode_fields(end_to_end(personal, connection, frozenset()))

    def describe(self, size: int | None, kind: Kind, status: int = 200) -> Metadata:
        reply, subject = self._reply, self._subject(status)
        metadata = describe(self._fields, self._ask.headers, reply.receipt, size, kind, subject)
        cause = reply.headers.get(UNCACHED_HEADER, "")
        if reply.hop is not Hop.ORIGIN and cause in self._metrics.uncached:
            return replace(metadata, storable=False, refusal=cause)
        return metadata

    def revalidate(self, old: Metadata) -> Metadata:
        receipt = self._reply.receipt
        return revalidated(old, self._fields, self._ask.headers, receipt, self._subject(200))

    async def read_text(
        self, metadata: Metadata, chunks: AsyncGenerator[bytes, None], whole: bool
    ) -> Metadata:
        """A manifest is learned before it is passed on, so its segments never arrive unknown.
        Any text is searched for a token before it is shared."""
        if whole and await self._is_manifest(metadata, chunks):
            return await self._read_manifest(self.describe(metadata.size, "manifest"), chunks)
        content_type = self._reply.headers.get("content-type", "")
        if metadata.media or not may_hold_tokens(self._ask.resource, content_type):
            return metadata
        if not metadata.storable:
            return metadata
        clean = whole and await self._read_all(metadata, chunks) and not self._holds_token()
        return metadata if clean else metadata.refused("token")

    def _subject(self, status: int) -> Subject:
        ask, key = self._ask, self._ask.resource.key
        media = ask.listed or named_like_media(key) or (status != 200 and named_like_manifest(key))
        return Subject(status, media, ask.live, is_preflight(ask))

    async def _is_manifest(self, metadata: Metadata, chunks: AsyncGenerator[bytes, None]) -> bool:
        content_type = self._reply.headers.get("content-type", "").lower()
        if named_like_manifest(self._ask.resource.key, content_type):
            return True
        if content_type.startswith(_NEVER_MANIFESTS) or (metadata.size or 0) > MAX_BYTES:
            return False
        self.early.append(await anext(chunks, b""))
        return starts_like_manifest(self.early[0])

    async def _read_manifest(
        self, metadata: Metadata, chunks: AsyncGenerator[bytes, None]
    ) -> Metadata:
        resource, reply = self._ask.resource, self._reply
        if not await self._read_all(metadata, chunks):
            self._metrics.manifests["refused"] += 1
            return metadata.refused("token") if uses_tokens(resource) else metadata
        personal = self._holds_token()
        body = decoded(b"".join(self.early), reply.headers.get("content-encoding"))
        if reply.hop is Hop.ORIGIN and (relinked := localized(body, resource.origin)) != body:
            body, self.early = relinked, [relinked]
            self._fields = [line for line in self._fields if line[0].lower() != "content-encoding"]
            metadata = self.describe(None, "manifest")
        refresh_s = await self._catalogue.learn(resource.key, resource.url, body)
        tokenless = expects_tokens(resource.origin) and not resource.secrets
        metadata = replace(metadata, size=sum(map(len, self.early)), tokenless=tokenless)
        metadata = metadata.refused("token") if personal else metadata
        return metadata if refresh_s is None else limit_lifetime(metadata, refresh_s, reply.receipt)

    async def _read_all(self, metadata: Metadata, chunks: AsyncGenerator[bytes, None]) -> bool:
        """Read the rest of the body, unless it is too long to hold."""
        length = sum(map(len, self.early))
        while max(length, metadata.size or 0) <= MAX_BYTES and (chunk := await anext(chunks, b"")):
            self.early.append(chunk)
            length += len(chunk)
        return max(length, metadata.size or 0) <= MAX_BYTES

    def _holds_token(self) -> bool:
        if not uses_tokens(self._ask.resource):
            return False
        sent = b"".join(self.early)
        encoding = self._reply.headers.get("content-encoding", "identity")
        text = decoded(sent, encoding)
        unreadable = len(text) > MAX_BYTES or (text is sent and encoding != "identity")
        return unreadable or holds_token(self._ask.resource, text)
