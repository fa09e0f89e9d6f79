"""A manifest file as plain data, for `hubcache manifest`."""

from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from hubcache._errors import InputError
from hubcache._messages import Segment
from hubcache.edge.video.manifests import MAX_BYTES, decoded, parse_manifest
from hubcache.edge.video.manifests.model import ManifestError, Rendition


def summarize(path: Path, base_url: str | None, with_urls: bool) -> dict[str, Any]:
    """A rendition that runs through several periods counts as one. Raises InputError."""
    if base_url is not None and not base_url.lower().startswith(("http://", "https://")):
        raise InputError(
            f"--base-url: {base_url!r} is not a URL such as http://video.example/a.mpd"
        )
    try:
        # Read as the edge reads it off the wire, where XML declares its own encoding.
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if data.startswith(b"\x1f\x8b"):
            data = decoded(data, "gzip")
        manifest = parse_manifest(data, base_url or path.absolute().as_uri())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ManifestError as error:
        raise InputError(f"{path}: {error}") from None
    periods: dict[str, list[Rendition]] = {}
    for rendition in manifest.renditions:
        periods.setdefault(rendition.id, []).append(rendition)
    renditions = [_rendition(parts, with_urls) for parts in periods.values()]
    return {"format": manifest.format, "live": manifest.live, "renditions": renditions}


def _rendition(periods: list[Rendition], with_urls: bool) -> dict[str, Any]:
    counts = [period.segments.count if period.segments else None for period in periods]
    summary: dict[str, Any] = {
        "id": periods[0].id,
        "segments": None if None in counts else sum(filter(None, counts)),
        "periods": len(periods),
        "bandwidth_bps": periods[0].bandwidth_bps,
        "first_url": _first_url(periods[0]),
    }
    if with_urls:
        segments: list[Segment] = []
        for period in periods:
            segments += period.inits
            if listed := period.segments:
                positions = range(listed.count or 0)
                segments += [listed.segment(at) for at in positions if at not in listed.gaps]
        summary["urls"] = list(map(asdict, segments))
    return summary


def _first_url(rendition: Rendition) -> str | None:
    if (segments := rendition.segments) and segments.count != len(segments.gaps):
        return segments.segment(next(at for at in count() if at not in segments.gaps)).url
    return rendition.index.url if rendition.index else rendition.playlist
