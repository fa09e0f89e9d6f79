"""Reads the manifests and indexes that the edge needs and that no player is fetching."""

import asyncio
import json
import logging
import math
from collections.abc import Coroutine
from contextlib import closing, suppress
from time import monotonic
from typing import Any

from hubcache.edge.fetch.cache import (
    Cache,
    Declined,
    StoredResponse,
    selected_span,
)
from hubcache.edge.fetch.reading import read_span
from hubcache.edge.fetch.upstream import CONDITIONS, CacheRequest
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.origins import Origins, Resource
from hubcache.edge.http.protocol import ByteRange, HttpError, by_name, decode_fields
from hubcache.edge.storage.disk import Directory
from hubcache.edge.storage.store import Store, Stored
from hubcache.edge.video.catalogue import Catalogue, Location, Track
from hubcache.edge.video.manifests import MAX_BYTES, decoded
from hubcache.edge.video.manifests.model import Listed, ManifestError
from hubcache.edge.video.manifests.sidx import MAX_INDEX_BYTES, parse_index

_REMEMBERED_VIDEOS = 64
_MAX_TASKS = 256
_HINT_EVERY_S = 10.0
_CATCH_UP_S = 0.3
_NOTES = "videos"

log = logging.getLogger(__name__)


class ManifestLoader:
    """Fetches manifests in the background, and remembers them across a restart."""

    def __init__(
        self,
        cache: Cache,
        catalogue: Catalogue,
        store: Store,
        origins: Origins,
        directory: Directory,
    ) -> None:
        self._cache = cache
        self._catalogue = catalogue
        self._store = store
        self._origins = origins
        self._directory = directory
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._remembered: set[str] = set()
        self._hinted_at: LruDict[str, float] = LruDict(_MAX_TASKS)

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def learn(self, url: str) -> None:
        if resource := self._origins.for_url(url):
            self._start(resource.key, self._fetch_manifest(resource))

    async def catch_up(self) -> bool:
        """Wait briefly for what is being learned. Returns whether anything was."""
        if not self._tasks:
            return False
        await asyncio.wait(self._tasks.values(), timeout=_CATCH_UP_S)
        return True

    def take_hint(self, url: str) -> None:
        """Learn a manifest that is said to list a requested segment. It may well be refused to
        anyone but its viewer, so it is not asked for again at every segment."""
        if monotonic() - self._hinted_at.get(url, -math.inf) > _HINT_EVERY_S:
            self._hinted_at[url] = monotonic()
            self.learn(url)

    def remember(self) -> None:
        """Note the videos being watched, whose players will not fetch the manifest again."""
        recent = self._catalogue.recent(_REMEMBERED_VIDEOS)
        if not self._remembered.issuperset(recent) and not self._tasks:
            self._remembered = set(recent)
            self._directory.save_note(_NOTES, "recent", json.dumps(recent).encode())

    async def recall(self) -> None:
        """Learn again what was remembered: from the store now, and otherwise in the background."""
        for note in self._directory.notes(_NOTES):
            with suppress(ValueError, TypeError):
                self._remembered = set(map(str, json.loads(note)))
        for url in self._remembered:
            resource = self._origins.for_url(url)
            if resource and (held := self._store.variants(resource.key)):
                await self.read_stored(resource, held[0])
            if url not in self._catalogue:
                self.learn(url)

    async def read_stored(self, resource: Resource, stored: Stored) -> None:
        """Learn a stored manifest that the catalogue has forgotten, or has never seen."""
        pieces = stored.cover(0, stored.size)
        if resource.key in self._catalogue or not pieces or stored.size > MAX_BYTES:
            return
        for piece in pieces:
            await self._store.check(piece)
        held = StoredResponse(stored, stored.metadata, pieces)
        if (body := await read_span(self._store, held, (0, stored.size))) is not None:
            encoding = by_name(decode_fields(stored.metadata.block)).get("content-encoding")
            await self._catalogue.learn(resource.key, resource.url, decoded(body, encoding))

    def read_index(self, resource: Resource, headers: dict[str, str], peer: bool) -> None:
        """Fetch a single-file rendition's index, on the first request for any of the file."""
        if track := self._catalogue.unread_index(resource.key):
            headers = {name: value for name, value in headers.items() if name not in CONDITIONS}
            self._start(resource.key, self._fetch_index(track, resource, headers, peer))

    def _start(self, key: str, work: Coroutine[Any, Any, None]) -> None:
        if key in self._tasks or len(self._tasks) >= _MAX_TASKS:
            work.close()
            return
        self._tasks[key] = asyncio.create_task(work)
        self._tasks[key].add_done_callback(lambda _: self._tasks.pop(key))

    async def _fetch_manifest(self, resource: Resource) -> None:
        ask = CacheRequest(*self._origins.own_request(resource), resource.key)
        with suppress(HttpError), closing(await self._cache.obtain(ask)) as answer:
            if isinstance(answer, StoredResponse):
                await self.read_stored(resource, answer.stored)
            else:
                answer.cursor.offset = None
                if answer.metadata.kind == "manifest":
                    await answer.fetch.spool.wait_finished()

    async def _fetch_index(
        self, track: Track, resource: Resource, headers: dict[str, str], peer: bool
    ) -> None:
        index = track.rendition.index
        assert index and index.byte_range
        unit_key = self._catalogue.unit_key(Location(track, None, index))
        ask = CacheRequest(resource, headers, unit_key, ByteRange(*index.byte_range), peer=peer)
        try:
            if index.byte_range[1] - index.byte_range[0] >= MAX_INDEX_BYTES:
                raise ManifestError(f"the index is over the limit of {MAX_INDEX_BYTES} bytes")
            with closing(await self._cache.obtain(ask)) as answer:
                span = selected_span(ask, answer.metadata)
                data = await read_span(self._store, answer, span) if span else None
            if data is not None:
                self._catalogue.learn_index(track, parse_index(data, index))
        except (HttpError, Declined):
            pass  # the next request tries again
        except ManifestError as error:
            log.warning("cannot read the index of %s: %s", resource.key, error)
            self._catalogue.learn_index(track, Listed((), ()))
