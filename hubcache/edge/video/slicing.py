"""How a large file that no manifest lists is cut into slices, and its slices into units."""

import re
from collections.abc import Callable

from hubcache._messages import Segment, Unit
from hubcache.edge.http.lru import LruDict
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import Span
from hubcache.edge.storage.store import Stored

UNIT_SLICES = 4
"""The controller fetches the whole unit that a viewer is in, so this bounds what a pause costs."""
LARGE_SLICES = 8
"""A file of up to this many slices is fetched whole, in one round trip."""

_MAX_UNSTEADY = 4_096
_UNIT_KEY = re.compile(r"#bytes/[0-9]+-[0-9]+\Z")


class Slicing:
    """Slices start at multiples of one size, so every edge finds the same units in a file."""

    def __init__(self, slice_bytes: int, listed: Callable[[str], bool]) -> None:
        self.slice_bytes = slice_bytes
        self.unit_bytes = UNIT_SLICES * slice_bytes
        self._listed = listed
        self.worthwhile: Callable[[], bool] = lambda: True
        """Whether this edge has any use for slices."""
        self.unsteady: LruDict[str, None] = LruDict(_MAX_UNSTEADY)
        """Files whose validator differs between the origin's servers."""

    def allows(self, key: str) -> bool:
        """Whether a file is sliced if it turns out to be large."""
        return self.worthwhile() and key not in self.unsteady and not self._listed(key)

    def applies(self, key: str, metadata: Metadata) -> bool:
        """Whether a file is sliced. Only a strong validator tells that two slices go together."""
        return (
            (metadata.size or 0) > LARGE_SLICES * self.slice_bytes
            and metadata.kind == "object"
            and metadata.storable
            and not metadata.growing
            and bool(metadata.validator)
            and self.allows(key)
        )

    def divides(self, stored: Stored) -> bool:
        """Whether a stored file is placed in units of slices. One that is whole in a single piece
        can only be pinned whole, so it stays one unit."""
        whole = len(stored.pieces) == 1 and stored.pieces[0].length == stored.size
        return not whole and self.applies(stored.key, stored.metadata)

    def slice_stop(self, offset: int) -> int:
        return (offset // self.slice_bytes + 1) * self.slice_bytes

    def cut(self, key: str, metadata: Metadata, span: Span) -> int | None:
        """Where to end a transfer that was begun before its file was known to be large."""
        start, stop = span
        long = stop - start > self.unit_bytes and self.applies(key, metadata)
        return self.slice_stop(start) if long else None

    def unit_key(self, key: str, offset: int) -> str:
        first = offset - offset % self.unit_bytes
        return f"{key}#bytes/{first}-{first + self.unit_bytes - 1}"

    def unit(self, key: str, url: str, size: int, offset: int) -> Unit:
        """The unit that holds the byte at `offset`."""
        start = offset - offset % self.unit_bytes
        stop = min(size, start + self.unit_bytes)
        slices = tuple(
            Segment(url, (first, min(stop, first + self.slice_bytes) - 1))
            for first in range(start, stop, self.slice_bytes)
        )
        return Unit(self.unit_key(key, offset), key, "bytes", slices, stop - start)


def is_slice_unit(unit_key: str) -> bool:
    return bool(_UNIT_KEY.search(unit_key))
