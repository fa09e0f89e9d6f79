"""A table of a real film's segment sizes, in the JSON form of the Sabre simulator."""

import itertools
import math
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubcache._documents import Document, read_document, validate

# A table whose sizes are further than this from its bitrates is in other units.
_PLAUSIBLE_FACTOR = 4


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def distinct(ladder_kbps: tuple[Any, ...]) -> tuple[Any, ...]:
    """A ladder that has renditions, and none of them twice. Raises ValueError."""
    if not ladder_kbps:
        raise ValueError("the list is empty; give at least one bitrate")
    for lower, higher in itertools.pairwise(sorted(ladder_kbps)):
        if lower == higher:
            raise ValueError(f"{lower:g} is listed twice")
    return ladder_kbps


_Number = Annotated[float, BeforeValidator(_not_a_truth_value)]


class Movie(Document):
    """A row of sizes for each segment, with a column for each bitrate."""

    segment_duration_ms: Annotated[_Number, Field(ge=200, le=30_000)]
    bitrates_kbps: Annotated[
        tuple[Annotated[_Number, Field(ge=1, le=1_000_000)], ...], AfterValidator(distinct)
    ]
    segment_sizes_bits: tuple[tuple[Annotated[_Number, Field(gt=0)], ...], ...]

    @property
    def renditions(self) -> dict[float, list[int]]:
        """The bytes in each segment, by ascending bitrate."""
        columns = zip(self.bitrates_kbps, zip(*self.segment_sizes_bits, strict=True), strict=True)
        return {kbps: [math.ceil(bits / 8) for bits in column] for kbps, column in sorted(columns)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rows = self.segment_sizes_bits
        if not rows:
            raise ValueError("segment_sizes_bits: there are no segments")
        for index, row in enumerate(rows):
            if len(row) != len(self.bitrates_kbps):
                raise ValueError(
                    f"segment_sizes_bits[{index}]: it has {len(row)} sizes, "
                    f"and there are {len(self.bitrates_kbps)} bitrates"
                )
        # The peak is used for the lower bound, since a short table may be all titles.
        for kbps, sizes in self.renditions.items():
            mean_kbps = 8 * sum(sizes) / len(sizes) / self.segment_duration_ms
            peak_kbps = 8 * max(sizes) / self.segment_duration_ms
            if mean_kbps > kbps * _PLAUSIBLE_FACTOR or peak_kbps < kbps / _PLAUSIBLE_FACTOR:
                raise ValueError(
                    f"segment_sizes_bits: the sizes for {kbps:g} kbit/s come to {mean_kbps:.4g} "
                    "kbit/s; give sizes in bits and bitrates in kbit/s, in the same order"
                )
        return self


def read_movie(path: Path) -> Movie:
    """Raises InputError."""
    return validate(Movie, read_document(path), path)
