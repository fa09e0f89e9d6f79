"""H.264 and AAC from ffmpeg, of the test pattern or of the user's own video file."""

import json
import math
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from hubcache._errors import HubcacheError, InputError
from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.media import store
from hubcache.emulation.scenario.media.digests import measure
from hubcache.emulation.scenario.packaged import Part

_FRAMES_PER_S = 25
# 16:9 pictures that are a multiple of this high have an even width.
_HEIGHT_STEP = 18
# A playlist given as the source must not send ffmpeg to the network.
_LOCAL = ("-protocol_whitelist", "file")
# ffmpeg says this of an unfinished download, and then succeeds.
_CUT_SHORT = re.compile("partial file|File ended prematurely")


@dataclass(frozen=True)
class _Source:
    """The user's video file."""

    path: Path
    duration_s: float
    has_sound: bool


class Encoder:
    """The recipe for an encoded catalogue. DASH and HLS share a ladder's segments."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._ladder_kbps = [round(kbps) for kbps in catalogue.ladder_kbps]
        self._audio_kbps = catalogue.encoded_audio_kbps
        self._source = _probe(catalogue.source.absolute()) if catalogue.source else None
        self._frames = round(_FRAMES_PER_S * catalogue.segment_s)
        self._plain = not (
            catalogue.bitrates_kbps or self._source or self._audio_kbps or catalogue.format == "hls"
        )
        self._template = "seg-$Number$.m4s" if self._plain else store.SEGMENT_TEMPLATE
        ladder = "-".join(map(str, self._ladder_kbps))
        self.name = f"{catalogue.segments}x{catalogue.segment_s:g}s-{ladder}k"
        if not self._plain:
            self.name += f"-audio{self._audio_kbps}k"
        if self._source:
            path = self._source.path
            self.name += "-" + measure(path.parent, [Part(path.name)]).digests[path.name][:16]
        self.video_bytes = (sum(self._ladder_kbps) + self._audio_kbps) * 125 * catalogue.duration_s

    def segment(self, rung: int, number: int) -> str:
        return store.segment_name(self._template, rung, number)

    def write(self, number: int, directory: Path) -> None:
        done = _run(
            *("ffmpeg", "-nostdin", "-v", "error"),
            *(self._one_rendition(number) if self._plain else self._ladder(number)),
            *("-c:v", "libx264", "-preset", "ultrafast", "-threads", 1, "-g", self._frames),
            *("-x264-params", "filler=1", "-seg_duration", self._catalogue.segment_s),
            # Without a timeline, ffmpeg as a player asks for one segment too many, with errors.
            *("-use_timeline", 1, "-media_seg_name", self._template),
            *("-f", "dash", directory / store.MANIFEST),
        )
        if self._source and _CUT_SHORT.search(done.stderr):
            raise InputError(f"{self._source.path}: the file is cut short")
        whole = (directory / self.segment(0, self._catalogue.segments)).exists()
        if done.returncode or not whole:
            cause = _last_line(done.stderr) or "the picture ends early"
            if self._source:
                raise InputError(f"{self._source.path}: ffmpeg could not encode it: {cause}")
            raise HubcacheError(f"ffmpeg could not encode {directory.name}: {cause}")

    def _pattern(self, number: int, height: int) -> str:
        # Seeded noise makes every segment of every video differ, and gives the bits work to do.
        return (
            f"testsrc2=size={height * 16 // 9}x{height}:rate={self._frame_rate},"
            f"hue=h={number * 47 % 360},noise=c0s=12:c0f=t:c0_seed={number + 1}"
        )

    @property
    def _frame_rate(self) -> float:
        """A whole number of frames fills a segment."""
        return self._frames / self._catalogue.segment_s

    def _one_rendition(self, number: int) -> list[object]:
        return [
            *("-f", "lavfi", "-i", self._pattern(number, 180)),
            *("-frames:v", self._frames * self._catalogue.segments),
            *_constant_rate(0, self._ladder_kbps[0]),
            *("-init_seg_name", "init.mp4"),
        ]

    def _ladder(self, number: int) -> list[object]:
        heights = _heights(self._ladder_kbps)
        duration_s = self._catalogue.duration_s
        words: list[object] = ["-filter_complex_threads", 1]
        if source := self._source:
            # Each video takes up where the last one ended, and a short source starts again.
            start_s = number * duration_s % source.duration_s
            # Endless looping would never end on a file that yields no picture.
            loops = math.ceil(duration_s / source.duration_s) + 1
            words += [*_LOCAL, "-stream_loop", loops, "-ss", f"{start_s:.3f}", "-i", source.path]
            picture = f"[0:V:0]fps={self._frame_rate}:start_time=0,format=yuv420p"
        else:
            picture = self._pattern(number, heights[-1])
        copies = "".join(f"[copy{rung}]" for rung in range(len(heights)))
        frames = self._frames * self._catalogue.segments
        graph = [f"{picture},trim=end_frame={frames},split={len(heights)}{copies}"]
        for rung, (kbps, height) in enumerate(zip(self._ladder_kbps, heights, strict=True)):
            graph.append(f"[copy{rung}]scale=-2:{height}:flags=bilinear[rung{rung}]")
            words += ["-map", f"[rung{rung}]", *_constant_rate(rung, kbps)]
        sets = "id=0,streams=v"
        if self._audio_kbps:
            graph.append(f"{self._sound(number)},atrim=end={duration_s}[sound]")
            words += ["-map", "[sound]", "-c:a", "aac", "-aac_coder", "fast"]
            words += ["-b:a", f"{self._audio_kbps}k"]
            sets += " id=1,streams=a"
        return [
            *words,
            *("-filter_complex", ";".join(graph), "-map_metadata", -1, "-map_chapters", -1),
            # The encoder's signature would be a tenth of a small rendition's first segment.
            *("-bsf:v", "filter_units=remove_types=6"),
            *("-adaptation_sets", sets, "-hls_playlist", 1, "-hls_master_name", store.MASTER),
            *("-init_seg_name", "init-$RepresentationID$.mp4"),
        ]

    def _sound(self, number: int) -> str:
        rate, layout = (48_000, "stereo") if self._audio_kbps > 64 else (24_000, "mono")
        if self._source and self._source.has_sound:
            sound = f"[0:a:0]aresample={rate}:async=1:first_pts=0,apad"
        else:
            # A pure tone would leave most of the bitrate unused.
            sound = f"anoisesrc=sample_rate={rate}:color=pink:amplitude=0.05:seed={number + 1}"
        return f"{sound},aformat=channel_layouts={layout}"


def _heights(ladder_kbps: list[int]) -> list[int]:
    """Rising heights. They are about half a streaming service's, to be cheap to code and play."""
    heights = [0]
    for kbps in ladder_kbps:
        steps = round(5 * (kbps / 50) ** 0.4)
        heights.append(max(steps * _HEIGHT_STEP, heights[-1] + _HEIGHT_STEP))
    return heights[1:]


def _constant_rate(stream: int, kbps: int) -> list[str]:
    rates = {"b": kbps, "maxrate": kbps, "bufsize": kbps // 5}
    return [word for name, rate in rates.items() for word in (f"-{name}:v:{stream}", f"{rate}k")]


def _probe(path: Path) -> _Source:
    wanted = "format=duration,format_name:stream=codec_type,duration:stream_disposition"
    done = _run("ffprobe", "-v", "error", *_LOCAL, "-show_entries", wanted, "-of", "json", path)
    if done.returncode:
        cause = _last_line(done.stderr).removeprefix(f"{path}: ")
        raise InputError(f"{path}: ffmpeg cannot read it as a video: {cause}")
    found = json.loads(done.stdout)
    streams = [s for s in found["streams"] if not s["disposition"]["attached_pic"]]
    pictures = [stream for stream in streams if stream.get("codec_type") == "video"]
    # ffmpeg will show a text file as a scrolling terminal.
    if not pictures or found["format"]["format_name"] == "tty":
        raise InputError(f"{path}: it has no video track")
    duration_s = float(pictures[0].get("duration") or found["format"].get("duration") or 0)
    if not 0.1 <= duration_s < math.inf:
        raise InputError(f"{path}: it is a still picture, or does not say how long it is")
    return _Source(path, duration_s, any(s.get("codec_type") == "audio" for s in streams))


def _run(*words: object) -> "subprocess.CompletedProcess[str]":
    command = [str(word) for word in words]
    try:
        return subprocess.run(command, capture_output=True, errors="replace", check=False)
    except FileNotFoundError:
        raise HubcacheError("the videos need ffmpeg; `./run setup` installs it") from None


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]
