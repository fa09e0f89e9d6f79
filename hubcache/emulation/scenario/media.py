"""The catalogue's DASH videos, encoded by ffmpeg once and kept in the user's cache directory."""

import fcntl
import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from hubcache._errors import HubcacheError
from hubcache.emulation.scenario.catalogue import Catalogue

MANIFEST = "manifest.mpd"

_FORMAT_VERSION = 2
_INDEX = "index.json"
_FRAMES_PER_S = 25


@dataclass(frozen=True)
class Video:
    name: str
    directory: Path
    segments: tuple[str, ...]
    """File names in playback order, without the initialisation segment."""
    sizes: dict[str, int]
    """The bytes in each file."""
    digests: dict[str, str]
    """The SHA-256 of each file."""


def cache_directory() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base).absolute() / "hubcache" / f"media-{_FORMAT_VERSION}"


def encode(catalogue: Catalogue, say: Callable[[str], None] = lambda _: None) -> dict[str, Video]:
    """The catalogue's videos by name. Only those that are missing or damaged are encoded."""
    recipe = f"{catalogue.segments}x{catalogue.segment_s:g}s-{catalogue.bitrate_kbps}k"
    home = cache_directory() / recipe
    videos = {name: _load(home / name, catalogue) for name in catalogue.names}
    if missing := [name for name, video in videos.items() if video is None]:
        say(f"Encoding {len(missing)} videos into {home}")
        home.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            encoded = pool.map(lambda name: _encode(home / name, catalogue), missing)
            videos.update(zip(missing, encoded, strict=True))
    return {name: video for name, video in videos.items() if video}


def _segment_names(catalogue: Catalogue) -> tuple[str, ...]:
    return tuple(f"seg-{number}.m4s" for number in range(1, catalogue.segments + 1))


def _load(directory: Path, catalogue: Catalogue) -> Video | None:
    try:
        digests = json.loads((directory / _INDEX).read_bytes())
        if any(_digest(directory / name) != digest for name, digest in digests.items()):
            return None
    except (OSError, ValueError):
        return None
    sizes = {name: (directory / name).stat().st_size for name in digests}
    return Video(directory.name, directory, _segment_names(catalogue), sizes, digests)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _encode(directory: Path, catalogue: Catalogue) -> Video:
    with tempfile.TemporaryDirectory(dir=directory.parent, prefix=".encoding-") as scratch:
        draft = Path(scratch) / directory.name
        draft.mkdir()
        command = _ffmpeg_command(int(directory.name[1:]), catalogue, draft / MANIFEST)
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=False)
        except FileNotFoundError:
            raise HubcacheError("the videos need ffmpeg; `./run setup` installs it") from None
        if done.returncode:
            raise HubcacheError(f"ffmpeg could not encode {directory.name}: {done.stderr.strip()}")
        names = (MANIFEST, "init.mp4", *_segment_names(catalogue))
        (draft / _INDEX).write_text(json.dumps({name: _digest(draft / name) for name in names}))
        # Another process may have finished the same video meanwhile, and be serving it.
        with (directory.parent / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if _load(directory, catalogue) is None:
                shutil.rmtree(directory, ignore_errors=True)
                draft.rename(directory)
    video = _load(directory, catalogue)
    assert video
    return video


def _ffmpeg_command(number: int, catalogue: Catalogue, manifest: Path) -> list[str]:
    frames = round(_FRAMES_PER_S * catalogue.segment_s)
    rate = f"{catalogue.bitrate_kbps}k"
    # Seeded noise makes every segment of every video differ, and gives the bits something to hold.
    picture = (
        f"testsrc2=size=320x180:rate={frames / catalogue.segment_s},"
        f"hue=h={number * 47 % 360},noise=c0s=12:c0f=t:c0_seed={number + 1}"
    )
    options = {
        "-f": "lavfi",
        "-i": picture,
        "-frames:v": frames * catalogue.segments,
        "-c:v": "libx264",
        "-preset": "ultrafast",
        "-threads": 1,
        "-g": frames,
        "-b:v": rate,
        "-maxrate": rate,
        "-bufsize": f"{catalogue.bitrate_kbps // 5}k",
        "-x264-params": "filler=1",
        "-seg_duration": catalogue.segment_s,
        # Without a timeline, ffmpeg as a player asks for one segment too many and prints errors.
        "-use_timeline": 1,
        "-init_seg_name": "init.mp4",
        "-media_seg_name": "seg-$Number$.m4s",
    }
    words = [str(word) for option in options.items() for word in option]
    return ["ffmpeg", "-nostdin", "-v", "error", *words, "-f", "dash", str(manifest)]
