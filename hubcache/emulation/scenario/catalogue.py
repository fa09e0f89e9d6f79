"""The videos of a scenario, as its file describes them."""

from typing import Annotated

from pydantic import Field

from hubcache._documents import Document


class Catalogue(Document):
    """Generated DASH videos, named v0, v1 and so on."""

    videos: Annotated[int, Field(ge=1, le=10_000)] = 10
    segments: Annotated[int, Field(ge=1, le=10_000)] = 8
    """Segments in each video."""
    segment_s: Annotated[float, Field(ge=0.2, le=30)] = 1
    bitrate_kbps: Annotated[int, Field(ge=100, le=50_000)] = 800

    @property
    def names(self) -> list[str]:
        return [f"v{index}" for index in range(self.videos)]

    @property
    def duration_s(self) -> float:
        """The length of one video."""
        return self.segments * self.segment_s

    @property
    def segment_bytes(self) -> float:
        """The nominal size of one segment."""
        return self.bitrate_kbps * 125 * self.segment_s
