"""The videos that have been made: a folder for each, with an index of its files' digests."""

import fcntl
import json
import shutil
import tempfile
from pathlib import Path
from typing import Protocol

from hubcache._errors import HubcacheError, InputError
from hubcache._units import format_size
from hubcache.emulation.scenario.media.digests import Files, measure
from hubcache.emulation.scenario.packaged import Part

MANIFEST = "manifest.mpd"
MASTER = "master.m3u8"
SEGMENT_TEMPLATE = "seg-$RepresentationID$-$Number$.m4s"

_INDEX = "index.json"


class Recipe(Protocol):
    """A way to make a catalogue's videos."""

    name: str
    """It differs wherever the files would."""
    video_bytes: float

    def write(self, number: int, directory: Path) -> None: ...

    def segment(self, rung: int, number: int) -> str: ...


def playlist(rung: int) -> str:
    """The name that ffmpeg gives a variant playlist."""
    return f"media_{rung}.m3u8"


def segment_name(template: str, rung: int, number: int) -> str:
    return template.replace("$RepresentationID$", str(rung)).replace("$Number$", str(number))


def load(directory: Path) -> Files | None:
    """A video's files, unless one is missing or damaged."""
    try:
        digests = json.loads((directory / _INDEX).read_bytes())
        files = measure(directory, map(Part, digests))
    except (OSError, ValueError, TypeError, InputError):
        return None
    return files if digests and files.digests == digests else None


def make_room(home: Path, needed_bytes: float) -> None:
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise HubcacheError(
            f"the videos cannot be kept in {home}: {error.strerror}; set XDG_CACHE_HOME"
        ) from None
    if needed_bytes > (free_bytes := shutil.disk_usage(home).free):
        raise InputError(
            f"catalogue: the videos need {format_size(needed_bytes)}, and {home} has "
            f"{format_size(free_bytes)} free; lower `videos` or `segments`"
        )


def make(directory: Path, recipe: Recipe) -> Files:
    """Make the video that `directory` is named for. It appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=directory.parent, prefix=".encoding-") as scratch:
        draft = Path(scratch) / directory.name
        draft.mkdir()
        recipe.write(int(directory.name[1:]), draft)
        files = measure(draft, [Part(path.name) for path in sorted(draft.iterdir())], directory)
        (draft / _INDEX).write_text(json.dumps(files.digests))
        # Another process may have finished the same video meanwhile, and be serving it.
        with (directory.parent / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if theirs := load(directory):
                return theirs
            shutil.rmtree(directory, ignore_errors=True)
            draft.rename(directory)
    return files
