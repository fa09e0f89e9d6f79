"""The upstream side of a large file: which bytes to ask for, and how much of a reply to take."""

import bisect
from dataclasses import replace

from hubcache.edge.fetch.upstream import CONDITIONS, CacheRequest, UpstreamReply
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import ByteRange, Span
from hubcache.edge.storage.store import Piece, Stored
from hubcache.edge.video.slicing import Slicing


def as_slice(
    slicing: Slicing,
    ask: CacheRequest,
    wanted: ByteRange | None,
    reply: UpstreamReply,
    metadata: Metadata,
    span: tuple[int, int | None],
) -> tuple[Metadata, int] | None:
    """The metadata and the end of a reply's body, if its file can be had in slices.

    A file's size is unknown until it has been asked for, so the first reply is ended early. That
    spares small objects a round trip. A fill of a whole file is what the controller asked for.
    """
    (start, stop), key = span, ask.resource.key
    if stop is None or not slicing.applies(key, metadata):
        return None
    refuses_ranges = wanted or reply.headers.get("accept-ranges", "").lower() == "none"
    if reply.status == 200 and (refuses_ranges or ask.fill):
        return None
    if "accept-ranges" not in reply.headers:  # a 206 need not say so, but players get a 200 too
        metadata = replace(metadata, block=metadata.block + b"Accept-Ranges: bytes\r\n")
    return metadata, stop if ask.fill else slicing.cut(key, metadata, (start, stop)) or stop


def piece_at(pieces: list[Piece], offset: int) -> Piece | None:
    index = _starting_after(pieces, offset)
    return pieces[index - 1] if index and offset < pieces[index - 1].stop else None


def run_request(
    slicing: Slicing, ask: CacheRequest, stored: Stored | None, span: Span
) -> CacheRequest:
    """The request for the start of `span`: within one slice, and either all held or all a gap."""
    start, stop = span[0], min(span[1], slicing.slice_stop(span[0]))
    pieces = stored.pieces if stored else []
    if piece := piece_at(pieces, start):
        stop = min(stop, piece.stop)
    elif (index := _starting_after(pieces, start)) < len(pieces):
        stop = min(stop, pieces[index].start)
    return replace(
        ask,
        headers={name: value for name, value in ask.headers.items() if name not in CONDITIONS},
        unit_key=slicing.unit_key(ask.resource.key, start),
        byte_range=ByteRange(start, stop - 1),
    )


def _starting_after(pieces: list[Piece], offset: int) -> int:
    return bisect.bisect_right(pieces, offset, key=lambda piece: piece.start)
