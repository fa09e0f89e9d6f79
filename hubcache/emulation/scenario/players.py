"""The viewers of a scenario, as its file describes them."""

from typing import Annotated

from pydantic import Field

from hubcache._documents import suggestion
from hubcache.emulation.scenario.access import Access
from hubcache.emulation.scenario.catalogue import Catalogue

Seconds = Annotated[float, Field(ge=0, le=1e6)]


class Players(Access):
    """A group of viewers with the same taste. Viewers are named u1, u2 and so on across groups."""

    count: Annotated[int, Field(ge=1, le=1000)]
    sites: tuple[str, ...] = ()
    """They are dealt over these sites in turn. Default: every site but the hub."""
    videos: tuple[str, ...] = ()
    """What they choose from, the most popular first. Default: the whole catalogue in order."""
    zipf: Annotated[float, Field(ge=0, le=10)] = 0.8
    views: Annotated[int, Field(ge=1, le=10_000)] = 3
    """Videos that each one watches, one after another."""
    start_s: Seconds = 0
    ramp_s: Seconds = 4
    """Their first views start evenly over this long."""
    buffer_s: Annotated[float, Field(gt=0)] = 4
    """The most video that a player holds ahead of playback."""

    def check(self, field: str, sites: list[str], catalogue: Catalogue) -> None:
        """Raise ValueError for what does not fit the rest of the scenario."""
        for kind, names, known in (
            ("site", self.sites, sites),
            ("video", self.videos, catalogue.names),
        ):
            for name in names:
                if name not in known:
                    hint = suggestion(name, known)
                    raise ValueError(f"{field}.{kind}s: unknown {kind} {name!r}{hint}")
