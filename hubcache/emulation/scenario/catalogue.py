"""The videos of a scenario, as its file describes them."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubcache._documents import Document, LocalPath
from hubcache._errors import InputError
from hubcache.emulation.scenario.movie import Movie, distinct, read_movie
from hubcache.emulation.scenario.packaged import SUFFIXES, Packaged, read_packaged

_LADDER_AUDIO_KBPS = 32
_MOST_RENDITIONS = 20
# For each key, the others that it leaves nothing to decide.
_SETTLES = {
    "folder": ("movie", "source", "bitrates_kbps", "bitrate_kbps", "audio_kbps"),
    "movie": ("source", "bitrates_kbps", "bitrate_kbps", "audio_kbps"),
    "bitrates_kbps": ("bitrate_kbps",),
}


def _a_list(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        raise ValueError(f"expected a list such as [100, 300, 800], got {value!r:.60}")
    if len(value) > _MOST_RENDITIONS:
        raise ValueError(f"{len(value)} renditions are more than the limit of {_MOST_RENDITIONS}")
    return value


def _encodable_audio(kbps: int) -> int:
    if 0 < kbps < 16:
        raise ValueError(f"give at least 16, or 0 for no audio, not {kbps}")
    return kbps


_Ladder = Annotated[
    tuple[Annotated[int, Field(ge=30, le=50_000)], ...],
    BeforeValidator(_a_list),
    AfterValidator(distinct),
]


class Catalogue(Document):
    """Videos named v0, v1 and so on: encoded, made from a table of sizes, or from a folder."""

    videos: Annotated[int, Field(ge=1, le=10_000)] = 10
    segments: Annotated[int, Field(ge=1, le=10_000)] = 8
    """Segments in each video. With `movie` or `folder` the default is all that it has."""
    segment_s: Annotated[float, Field(ge=0.2, le=30)] = 1
    bitrate_kbps: Annotated[int, Field(ge=100, le=50_000)] = 800
    """The only rendition, where there is no ladder."""
    bitrates_kbps: _Ladder | None = None
    """A ladder of video renditions."""
    audio_kbps: Annotated[int, Field(ge=0, le=320), AfterValidator(_encodable_audio)] | None = None
    """0 is no audio. Default: 32 with `bitrates_kbps` or `source`, and otherwise 0."""
    format: Literal["dash", "hls"] | None = None
    """Default: dash, unless `folder` holds only HLS."""
    source: LocalPath | None = None
    """A video file to encode in place of the test pattern."""
    movie: LocalPath | None = None
    """A table of real segment sizes, which gives the ladder too."""
    folder: LocalPath | None = None
    """A folder with one video in DASH or HLS, or its manifest. It is served as it is."""

    @cached_property
    def table(self) -> Movie | None:
        return read_movie(self.movie) if self.movie else None

    @cached_property
    def packaged(self) -> Packaged | None:
        return read_packaged(self.folder, self.format) if self.folder else None

    @property
    def names(self) -> list[str]:
        return [f"v{index}" for index in range(self.videos)]

    @property
    def duration_s(self) -> float:
        """The length of one video."""
        if self.packaged:
            return sum(self.packaged.rungs[0].durations_s)
        return self.segments * self.segment_s

    @property
    def ladder_kbps(self) -> tuple[float, ...]:
        """The nominal bitrates of the video renditions, ascending."""
        if self.packaged:
            return tuple(rung.kbps for rung in self.packaged.rungs)
        stated = self.table.bitrates_kbps if self.table else self.bitrates_kbps
        return tuple(sorted(stated or [self.bitrate_kbps]))

    @property
    def reference(self) -> int:
        """The rendition that stands for the ladder where one must: the middle one."""
        return (len(self.ladder_kbps) - 1) // 2

    @property
    def segment_bytes(self) -> float:
        """The nominal size of one segment of the reference rendition."""
        return self.ladder_kbps[self.reference] * 125 * self.segment_s

    @property
    def encoded_audio_kbps(self) -> int:
        if self.audio_kbps is not None:
            return self.audio_kbps
        return _LADDER_AUDIO_KBPS if self.bitrates_kbps or self.source else 0

    @property
    def playable(self) -> bool:
        """Whether the segments hold pictures that a real player can decode."""
        return self.movie is None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, settled in _SETTLES.items():
            for other in settled:
                if {key, other} <= self.model_fields_set and getattr(self, other):
                    raise ValueError(f"`{key}` and `{other}` do not go together; remove one")
        if self.source and not self.source.is_file():
            raise ValueError(f"source: there is no file {self.source}")
        try:
            if table := self.table:
                self._take_table(table)
            if packaged := self.packaged:
                self._take_folder(packaged)
        except InputError as error:
            raise ValueError(f"{'movie' if self.movie else 'folder'}: {error}") from None
        return self

    def _take_table(self, table: Movie) -> None:
        rows = len(table.segment_sizes_bits)
        if "segments" not in self.model_fields_set:
            self._take("segments", rows)
        elif self.segments > rows:
            raise ValueError(f"segments: {self.movie} has only {rows}, not {self.segments}")
        self._take("segment_s", table.segment_duration_ms / 1000)

    def _take_folder(self, packaged: Packaged) -> None:
        if self.format and not packaged.manifest.lower().endswith(SUFFIXES[self.format]):
            raise ValueError(f"format: {packaged.manifest} is not {self.format}")
        self._take("segments", len(packaged.rungs[0].segments))
        self._take("segment_s", packaged.segment_s)

    def _take(self, key: str, value: float) -> None:
        """Let the table or the folder decide a key, so that it reads the same for every kind."""
        if key in self.model_fields_set and abs(getattr(self, key) - value) > 1e-3:
            raise ValueError(
                f"{key}: {self.movie or self.folder} has {value:g}, "
                f"not {getattr(self, key):g}; remove `{key}`"
            )
        self.__dict__[key] = value
