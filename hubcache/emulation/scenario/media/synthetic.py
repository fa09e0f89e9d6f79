"""Videos whose segments have a table's sizes, and hold seeded bytes in place of pictures."""

import hashlib
import json
import math
from pathlib import Path

import numpy as np

from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.media import store
from hubcache.emulation.scenario.movie import Movie

_MPD = """\
<?xml version="1.0" encoding="utf-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
     type="static" mediaPresentationDuration="PT{duration_s:.6f}S" minBufferTime="PT2S">
  <Period id="0" start="PT0S">
    <AdaptationSet id="0" contentType="video" mimeType="video/mp4" segmentAlignment="true">
{representations}\
    </AdaptationSet>
  </Period>
</MPD>
"""
_REPRESENTATION = """\
      <Representation id="{rung}" bandwidth="{bps}">
        <SegmentTemplate timescale="1000000" media="{template}" startNumber="1">
          <SegmentTimeline><S t="0" d="{segment_us}" r="{repeats}"/></SegmentTimeline>
        </SegmentTemplate>
      </Representation>
"""


class Synthetic:
    """The recipe for a catalogue with a `movie`. Each video gets both formats' manifests."""

    def __init__(self, catalogue: Catalogue, table: Movie) -> None:
        self._catalogue = catalogue
        self._sizes = [sizes[: catalogue.segments] for sizes in table.renditions.values()]
        described = json.dumps([catalogue.segment_s, catalogue.ladder_kbps, self._sizes])
        self.name = f"movie-{hashlib.sha256(described.encode()).hexdigest()[:16]}"
        self.video_bytes: float = sum(map(sum, self._sizes))

    def segment(self, rung: int, number: int) -> str:
        return store.segment_name(store.SEGMENT_TEMPLATE, rung, number)

    def write(self, number: int, directory: Path) -> None:
        for rung, sizes in enumerate(self._sizes):
            for position, size in enumerate(sizes, 1):
                words = np.random.PCG64([number, rung, position]).random_raw(size // 8 + 1)
                (directory / self.segment(rung, position)).write_bytes(words.tobytes()[:size])
            (directory / store.playlist(rung)).write_text(self._playlist(rung))
        (directory / store.MANIFEST).write_text(self._mpd())
        (directory / store.MASTER).write_text(self._master())

    def _mpd(self) -> str:
        representations = "".join(
            _REPRESENTATION.format(
                rung=rung,
                bps=round(kbps * 1000),
                template=store.SEGMENT_TEMPLATE,
                segment_us=round(self._catalogue.segment_s * 1e6),
                repeats=self._catalogue.segments - 1,
            )
            for rung, kbps in enumerate(self._catalogue.ladder_kbps)
        )
        return _MPD.format(duration_s=self._catalogue.duration_s, representations=representations)

    def _master(self) -> str:
        lines = ["#EXTM3U"]
        for rung, kbps in enumerate(self._catalogue.ladder_kbps):
            peak_bps = max(8 * max(self._sizes[rung]) / self._catalogue.segment_s, kbps * 1000)
            rates = f"BANDWIDTH={math.ceil(peak_bps)},AVERAGE-BANDWIDTH={round(kbps * 1000)}"
            lines += [f"#EXT-X-STREAM-INF:{rates}", store.playlist(rung)]
        return "\n".join([*lines, ""])

    def _playlist(self, rung: int) -> str:
        segment_s = self._catalogue.segment_s
        lines = ["#EXTM3U", "#EXT-X-VERSION:3", f"#EXT-X-TARGETDURATION:{math.ceil(segment_s)}"]
        for number in range(1, self._catalogue.segments + 1):
            lines += [f"#EXTINF:{segment_s:.6f},", self.segment(rung, number)]
        return "\n".join([*lines, "#EXT-X-ENDLIST", ""])
