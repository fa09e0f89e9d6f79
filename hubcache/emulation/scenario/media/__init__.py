"""The catalogue's videos as files, made once and kept in the user's cache directory.

`encode` gives each as a `Video`. `encoder` makes them with ffmpeg and `synthetic` from a table of
sizes, and a folder is served where it is. `store` keeps what was made, and `digests` remembers
what each file hashed to.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.media import store
from hubcache.emulation.scenario.media.digests import Files, cache_directory, measure
from hubcache.emulation.scenario.media.encoder import Encoder
from hubcache.emulation.scenario.media.store import MANIFEST as MANIFEST
from hubcache.emulation.scenario.media.store import Recipe
from hubcache.emulation.scenario.media.synthetic import Synthetic
from hubcache.emulation.scenario.packaged import Packaged


@dataclass(frozen=True)
class Video:
    """One video's files, by their paths within `directory`. `FILE#FIRST-LAST` is a byte range."""

    name: str
    directory: Path
    segments: tuple[str, ...]
    """The reference rendition's in playback order, without the initialisation segment."""
    sizes: dict[str, int]
    """The bytes in each file, and in each range that the manifest names."""
    digests: dict[str, str]
    """The SHA-256 of each of those."""
    manifest: str
    """An MPD or a master playlist."""
    duration_s: float
    bitrates_kbps: dict[str, float]
    """In HLS, the nominal bitrate of each variant playlist."""


def encode(catalogue: Catalogue, say: Callable[[str], None] = lambda _: None) -> dict[str, Video]:
    """The catalogue's videos by name. Only those that are missing or damaged are made."""
    if catalogue.packaged:
        video = _served(catalogue, catalogue.packaged)
        return {name: replace(video, name=name) for name in catalogue.names}
    recipe = Synthetic(catalogue, catalogue.table) if catalogue.table else Encoder(catalogue)
    home = cache_directory() / recipe.name
    kept = {name: store.load(home / name) for name in catalogue.names}
    if missing := [name for name, files in kept.items() if files is None]:
        say(f"Encoding {len(missing)} videos into {home}")
        store.make_room(home, len(missing) * recipe.video_bytes)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            made = pool.map(lambda name: store.make(home / name, recipe), missing)
            kept.update(zip(missing, made, strict=True))
    return {n: _made(catalogue, recipe, home / n, files) for n, files in kept.items() if files}


def _made(catalogue: Catalogue, recipe: Recipe, directory: Path, files: Files) -> Video:
    hls = catalogue.format == "hls"
    playlists = {store.playlist(rung): kbps for rung, kbps in enumerate(catalogue.ladder_kbps)}
    numbers = range(1, catalogue.segments + 1)
    return Video(
        directory.name,
        directory,
        tuple(recipe.segment(catalogue.reference, number) for number in numbers),
        files.sizes,
        files.digests,
        store.MASTER if hls else MANIFEST,
        catalogue.duration_s,
        playlists if hls else {},
    )


def _served(catalogue: Catalogue, packaged: Packaged) -> Video:
    files = measure(packaged.directory, packaged.parts)
    return Video(
        "",
        packaged.directory,
        tuple(part.name for part in packaged.rungs[catalogue.reference].segments),
        files.sizes,
        files.digests,
        packaged.manifest,
        catalogue.duration_s,
        {rung.playlist: rung.kbps for rung in packaged.rungs if rung.playlist},
    )
