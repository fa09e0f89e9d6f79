"""How the rates of a scenario's links change: by a series, by measured levels or by rain."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from hubcache._documents import Document, suggestion
from hubcache.emulation.radio.logs import read_fades, read_rain, read_throughput
from hubcache.emulation.radio.rain import Polarisation, fade_db
from hubcache.emulation.radio.series import Series
from hubcache.emulation.scenario.recording import Recorded
from hubcache.topologies import Cluster

Way = tuple[str | None, str]
"""A sender and a receiver. A backhaul has no sender."""

_Positive = Annotated[float, Field(gt=0, le=1e6)]

# The keys that go with each source of rates.
_SOURCES = {
    "rate_mbps": set(),
    "levels": {"modulation", "dry_loss_db"},
    "rain_mm_h": {"modulation", "frequency_ghz", "length_km", "polarisation"},
}


class Step(Document):
    """One modulation of an adaptive radio."""

    fade_db: Annotated[float, Field(ge=0)]
    """The deepest fade that it bears."""
    share: Annotated[float, Field(gt=0, le=1)]
    """Its rate, as a share of the link's configured one."""


def _descending(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    steps = tuple(sorted(steps, key=lambda step: step.fade_db))
    for faster, slower in pairwise(steps):
        if faster.fade_db == slower.fade_db or faster.share < slower.share:
            raise ValueError(
                f"each step should bear a deeper fade at a lower share, but {faster.share:g} at "
                f"{faster.fade_db:g} dB is followed by {slower.share:g} at {slower.fade_db:g} dB"
            )
    return steps


_Steps = Annotated[tuple[Step, ...], Field(min_length=1), AfterValidator(_descending)]

# 1024-QAM down to 16-QAM, where each bit less in a symbol bears 3 dB more, and then QPSK.
_USUAL_STEPS = (
    (12, 1),
    (15, 0.9),
    (18, 0.8),
    (21, 0.7),
    (24, 0.6),
    (27, 0.5),
    (30, 0.4),
    (37, 0.2),
)


class VaryingLink(Document):
    """A link or a backhaul, and one source of its rates."""

    link: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)] | None = None
    """The sites at its two ends."""
    directed: bool = False
    """Only the way from the first site to the second varies."""
    backhaul: str | None = None
    """The site whose backhaul it is."""
    rate_mbps: Recorded | None = None
    levels: Recorded | None = None
    """A file of measured signal levels."""
    dry_loss_db: float | None = None
    """Sent less received level in dry weather. Default: the file's lowest decile."""
    rain_mm_h: Recorded | None = None
    frequency_ghz: Annotated[float, Field(ge=1, le=100)] | None = None
    length_km: Annotated[float, Field(gt=0, le=60)] | None = None
    """Default: the distance between the sites' positions."""
    polarisation: Polarisation = "vertical"
    modulation: _Steps | None = None
    """Default: the table under `radios`."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.link is None) == (self.backhaul is None):
            raise ValueError("give either `link` or `backhaul`")
        if self.directed and self.backhaul:
            raise ValueError("a backhaul takes no `directed`")
        given = self.model_fields_set - {"link", "backhaul", "directed"}
        if len(sources := sorted(given & _SOURCES.keys())) != 1:
            raise ValueError("give one of `rate_mbps`, `levels` and `rain_mm_h`")
        if extra := sorted(given - {sources[0]} - _SOURCES[sources[0]]):
            raise ValueError(f"`{extra[0]}` has no effect with `{sources[0]}`")
        if self.levels and not self.levels.file:
            raise ValueError("levels: expected a file")
        if self.rain_mm_h and not self.frequency_ghz:
            raise ValueError("`rain_mm_h` needs the link's `frequency_ghz`")
        return self

    def rates_mbps(self, cluster: Cluster, steps: Sequence[Step]) -> dict[Way, Series]:
        """Raises ValueError, or InputError for a bad file."""
        ways = self._configured_mbps(cluster)
        if self.rate_mbps:
            return dict.fromkeys(ways, self._series)
        fades = self._series
        if self.rain_mm_h:
            path = (self.frequency_ghz or 0, self._length_km(cluster), self.polarisation)
            fades = fades.map(lambda rain_mm_h: fade_db(rain_mm_h, *path))
        table = self.modulation or steps

        def stepped(dry_mbps: float | None) -> Series:
            if not dry_mbps:
                raise ValueError("it has no rate to fade from; give it `rate_mbps` in the cluster")
            shares = fades.map(lambda db: next((s.share for s in table if db <= s.fade_db), 0))
            return shares.map(lambda share: round(share * dry_mbps, 9))

        return {way: stepped(dry_mbps) for way, dry_mbps in ways.items()}

    @cached_property
    def _series(self) -> Series:
        """In Mbit/s, dB or mm/h, by the source."""
        source = self.rate_mbps or self.levels or self.rain_mm_h
        assert source
        if source.file is None:
            return source.played(source.inline)
        if self.levels:
            return source.played(read_fades(source.file, source.name, self.dry_loss_db))
        if self.rain_mm_h:
            return source.played(read_rain(source.file, source.name))
        return source.played(read_throughput(source.file, source.name).rate_mbps)

    def _configured_mbps(self, cluster: Cluster) -> dict[Way, float | None]:
        known, ends = [site.name for site in cluster.sites], self.link or (self.backhaul or "",)
        for name in ends:
            if name not in known:
                raise ValueError(f"unknown site {name!r}{suggestion(name, known)}")
        if not self.link:
            if not (backhaul := cluster.backhaul_of(cluster.site(ends[0]))):
                raise ValueError(f"{ends[0]!r} has no `backhaul` in the cluster")
            return {(None, ends[0]): backhaul.rate_mbps}
        wanted = (ends,) if self.directed else (ends, ends[::-1])
        ways: dict[Way, float | None] = {
            (a, b): link.rate_mbps for a, b, link in cluster.directions() if (a, b) in wanted
        }
        if not ways:
            raise ValueError(f"no link runs from {ends[0]} to {ends[1]}")
        return ways

    def _length_km(self, cluster: Cluster) -> float:
        if self.length_km:
            return self.length_km
        ends = [(p.x_m, p.y_m) for name in self.link or () if (p := cluster.site(name).position)]
        if len(ends) < 2:
            raise ValueError("`rain_mm_h` needs `length_km`, or a `position` at both ends")
        return math.dist(*ends) / 1000


class Weather(Document):
    """What the radios go through during a run."""

    links: tuple[VaryingLink, ...] = ()
    tell_controller: bool = False
    """Report each new rate of a link between sites, as a radio's management would."""
    modulation: _Steps = Field(
        default_factory=lambda: tuple(Step(fade_db=db, share=share) for db, share in _USUAL_STEPS)
    )
    """Turns a fade into a rate. Beyond the last step, a link carries nothing."""
    cell_capacity_mbps: _Positive | None = None
    """The most that the viewers with shaped links get in all, at each site."""

    def rates_mbps(self, cluster: Cluster) -> dict[Way, Series]:
        """Each way that varies. Raises ValueError, or InputError for a bad file."""
        found: dict[Way, Series] = {}
        for index, link in enumerate(self.links):
            try:
                rates = link.rates_mbps(cluster, self.modulation)
                if rates.keys() & found.keys():
                    raise ValueError("an earlier entry sets the same link's rate; keep one")
            except ValueError as error:
                raise ValueError(f"radios.links[{index}]: {error}") from None
            found |= rates
        return found
