"""The upstream side of a large file: which bytes to ask for, and how much of a reply to take."""

import bisect
from dataclasses import replace

from hubcache.edge.fetch.upstream import CONDITIONS, CacheRequest, UpstreamReply
from hubcache.edge.http.metadata import Metadata
from hubcache.edge.http.protocol import FROM_START, ByteRange, Span, parse_directives
from hubcache.edge.storage.store import Piece, Stored
from hubcache.edge.video.manifests import named_like_manifest
from hubcache.edge.video.slicing import Slicing

_FILM_SUFFIXES = (".mp4", ".m4v", ".mov", ".webm", ".mkv")


def allows_slices(ask: CacheRequest) -> bool:
    asked = parse_directives(ask.headers.get("cache-control", ""))
    return "no-store" not in asked and "only-if-cached" not in asked


def opening_request(slicing: Slicing, ask: CacheRequest) -> CacheRequest | None:
    """A request for no more than one unit, in place of a player's for all the rest of a file.

    Ending a reply early wastes what is on its way. This does not, and gets a small file whole.
    """
    key, (first, last) = ask.resource.key, ask.byte_range or FROM_START
    film = ask.byte_range or key.partition("?")[0].lower().endswith(_FILM_SUFFIXES)
    if ask.peer or first is None or last is not None or not film:
        return None
    if named_like_manifest(key) or not slicing.allows(key) or not allows_slices(ask):
        return None
    stop = first - first % slicing.unit_bytes + slicing.unit_bytes
    return replace(ask, headers=_unconditional(ask), byte_range=ByteRange(first, stop - 1))


def as_slice(
    slicing: Slicing,
    ask: CacheRequest,
    wanted: ByteRange | None,
    reply: UpstreamReply,
    metadata: Metadata,
    span: tuple[int, int | None],
) -> tuple[Metadata, int] | None:
    """The metadata and the end of a reply's body, if its file can be had in slices.

    A file's size is unknown until it has been asked for, so a reply that turns out to be long is
    ended early. A fill of a whole file is what the controller asked for.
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
    """The request for the start of `span`: within one slice, and either all held or all a gap.
    Where each request risks another validator, it is for all of `span`."""
    start, stop = span
    if ask.resource.key in slicing.unsteady:
        stored = None
    else:
        stop = min(stop, slicing.slice_stop(start))
    pieces = stored.pieces if stored else []
    if piece := piece_at(pieces, start):
        stop = min(stop, piece.stop)
    elif (index := _starting_after(pieces, start)) < len(pieces):
        stop = min(stop, pieces[index].start)
    return replace(
        ask,
        headers=_unconditional(ask),
        unit_key=slicing.unit_key(ask.resource.key, start),
        byte_range=ByteRange(start, stop - 1),
    )


def _unconditional(ask: CacheRequest) -> dict[str, str]:
    return {name: value for name, value in ask.headers.items() if name not in CONDITIONS}


def _starting_after(pieces: list[Piece], offset: int) -> int:
    return bisect.bisect_right(pieces, offset, key=lambda piece: piece.start)
