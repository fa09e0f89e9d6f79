"""The viewers of a scenario, as its file describes them."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from hubcache._documents import suggestion
from hubcache.emulation.hosts.browser import LIBRARIES
from hubcache.emulation.hosts.job import Abr
from hubcache.emulation.scenario.access import Access
from hubcache.emulation.scenario.arrivals import Arrivals
from hubcache.emulation.scenario.catalogue import Catalogue

Seconds = Annotated[float, Field(ge=0, le=1e6)]


def _traced(value: object) -> object:
    return {"trace": value} if isinstance(value, str) else value


_Arrivals = Annotated[Arrivals, BeforeValidator(_traced, json_schema_input_type=Arrivals | str)]


class Players(Access):
    """A group of viewers with the same taste. Viewers are named u1, u2 and so on across groups."""

    videos: tuple[str, ...] = ()
    """What they choose from, the most popular first. Default: the whole catalogue in order."""
    zipf: Annotated[float, Field(ge=0, le=10)] = 0.8
    views: Annotated[int, Field(ge=1, le=10_000)] = 3
    """Videos that each one watches, one after another."""
    start_s: Seconds = 0
    ramp_s: Seconds = 4
    """Their first views start evenly over this long."""
    arrivals: _Arrivals | None = None
    """A request trace that decides the views, in place of `zipf`, `views` and `ramp_s`."""
    player: Literal["builtin", "dashjs", "hlsjs", "shaka"] = "builtin"
    abr: Abr = "fixed"
    """How the player chooses its bitrate."""
    buffer_s: Annotated[float, Field(gt=0)] | None = None
    """The most video that a player holds ahead of playback. Default: 4, or 25 if it adapts."""
    give_up_percent: Annotated[float, Field(ge=0, le=100)] = 0
    """The share of views that end early, at a random point."""
    seeks_per_view: Annotated[float, Field(ge=0, le=100)] = 0
    """The mean number of jumps to a random segment."""
    query: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.~%&=*/!+,:;@-]*$")] = ""
    """Added to every request, such as token=abc."""
    cmcd: bool = False
    """A player in a browser reports its state in each URL, as `CMCD=`."""

    @property
    def buffer_limit_s(self) -> float:
        return self.buffer_s or (4 if self.abr == "fixed" else 25)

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
        if self.arrivals and (unused := self.model_fields_set & {"zipf", "views", "ramp_s"}):
            raise ValueError(f"{field}.{min(unused)}: leave it out, since `arrivals` decides that")
        if library := LIBRARIES.get(self.player):
            if not catalogue.playable:
                raise ValueError(
                    f"{field}.player: {self.player} needs pictures, and `movie` gives only sizes"
                )
            folder = catalogue.packaged
            hls = folder.manifest.lower().endswith(".m3u8") if folder else catalogue.format == "hls"
            if (kind := "HLS" if hls else "DASH") not in library.formats:
                raise ValueError(f"{field}.player: {self.player} does not play {kind}")
            if self.abr not in library.rules:
                raise ValueError(f"{field}.abr: {self.player} has no {self.abr} rule")
        elif self.cmcd:
            raise ValueError(f"{field}.cmcd: only {', '.join(LIBRARIES)} send it")
        if self.abr != "fixed" and self.buffer_limit_s < 2 * catalogue.segment_s:
            raise ValueError(
                f"{field}.buffer_s: to adapt, a player needs room for two segments, "
                f"which is {2 * catalogue.segment_s:g} s"
            )
