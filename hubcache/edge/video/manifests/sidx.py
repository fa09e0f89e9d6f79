"""The segment index of a single-file rendition: an ISO base media `sidx` box."""

import struct

from hubcache._messages import Segment
from hubcache.edge.video.manifests.model import Listed, ManifestError

MAX_INDEX_BYTES = 2**20


def parse_index(data: bytes, index: Segment) -> Listed:
    """The segments that `data`, the bytes of `index`, lists. Raises ManifestError."""
    at = 0
    try:
        while True:
            size, kind = struct.unpack_from(">I4s", data, at)
            if size < 8:
                raise ManifestError("the index holds a box with no usable size")
            if kind == b"sidx":
                break
            at += size
        version, timescale = struct.unpack_from(">B7xI", data, at + 8)
        layout = struct.Struct(">8xQ2xH" if version else ">4xI2xH")
        gap, count = layout.unpack_from(data, at + 20)
        table = at + 20 + layout.size
        rows = [struct.unpack_from(">II4x", data, table + 12 * row) for row in range(count)]
    except struct.error:
        raise ManifestError("the index holds no whole sidx box") from None
    if not timescale or any(not 0 < length < 2**31 for length, _ in rows):
        raise ManifestError("the index is malformed, or points to further indexes")
    first = (index.byte_range[0] if index.byte_range else 0) + at + size + gap
    items = []
    for length, _ in rows:
        items.append(Segment(index.url, (first, first + length - 1)))
        first += length
    return Listed(tuple(items), tuple(ticks / timescale for _, ticks in rows))
