"""Where a group's viewers are, and what their own links to the cells are like."""

import math
import random
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hubcache._documents import Document, LocalPath
from hubcache.emulation.radio import tracks
from hubcache.emulation.radio.cells import Paper, Terminal, Transmitter, transmitter
from hubcache.emulation.radio.logs import ThroughputLog, read_throughput
from hubcache.emulation.radio.sumo import read_tracks
from hubcache.emulation.radio.tracks import Area, Corner, Point, Track
from hubcache.emulation.scenario.recording import Recorded
from hubcache.topologies import Cluster

_Pair = Field(min_length=2, max_length=2)
_Point = Annotated[tuple[Annotated[float, Field(ge=-1e8, le=1e8)], ...], _Pair]
_Speed = Annotated[float, Field(ge=0.01, le=1000)]

_MARGIN_M = 50
# Beyond this from every cell, a track is surely in another frame than the sites.
_ASTRAY_M = 50_000

# The keys that each model needs, and those that it may have.
_MOBILITY_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "still": (set(), {"area"}),
    "waypoint": (set(), {"area", "speed_mps", "pause_s"}),
    "route": ({"points"}, {"speed_mps"}),
    "sumo": ({"file"}, {"skip_s", "offset_m"}),
}


def _range(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value, value)


class Mobility(Document):
    """How viewers move. Points are [x, y] in metres, in the frame of the sites' positions."""

    model: Literal["still", "waypoint", "route", "sumo"]
    area: Annotated[tuple[_Point, ...], _Pair] | None = None
    """Two opposite corners. Default: the cells' own area and 50 m around it."""
    speed_mps: Annotated[
        tuple[_Speed, ...],
        _Pair,
        BeforeValidator(_range, json_schema_input_type=tuple[_Speed, _Speed] | _Speed),
    ] = (1.4, 1.4)
    """One speed, or the least and the most."""
    pause_s: Annotated[float, Field(ge=0)] = 0
    """The wait at each waypoint."""
    points: Annotated[tuple[_Point, ...], Field(min_length=1)] = ((0, 0),)
    """Viewers go along these and back, evenly spaced. With one point, they stand there."""
    file: LocalPath | None = None
    """Floating-car data. Each viewer rides one vehicle, in the order that they appear."""
    skip_s: Annotated[float, Field(ge=0)] = 0
    """The run starts this far into the file."""
    offset_m: _Point = (0, 0)
    """Added to the file's coordinates."""

    @model_validator(mode="after")
    def _fits_model(self) -> Self:
        check_keys(self.model, self.model_fields_set - {"model"}, *_MOBILITY_KEYS[self.model])
        if self.area and math.dist(*self.area) < 1:
            raise ValueError("area: its two corners should be at least a metre apart")
        if 0 < math.dist(*tracks.bounds(_points(self.points))) < 1:
            raise ValueError("points: the route is under a metre long; give metres, not degrees")
        return self


def check_keys(kind: str, given: set[str], needed: set[str], optional: set[str]) -> None:
    if missing := sorted(needed - given):
        raise ValueError(f"{kind} needs `{missing[0]}`")
    if extra := sorted(given - needed - optional):
        raise ValueError(f"{kind} takes no `{extra[0]}`")


class AccessModel(Document):
    """The radio of the cells. A site with no `tier` counts as a macro cell."""

    paper: Paper = "hierarchy"
    scale: Annotated[float, Field(gt=0, le=1e3)] = 1
    """Multiplies the rates, so that a small machine can carry them."""
    delay_ms: Annotated[float, Field(ge=0, le=1e4)] = 0
    """One way."""
    hysteresis_db: Annotated[float, Field(ge=0, le=100)] = 3
    """A viewer changes to a cell whose signal is better by more than this."""


def _paper(value: object) -> object:
    return {"paper": value} if isinstance(value, str) else value


class Access(Document):
    """The keys of a group of players that concern their radio links."""

    count: Annotated[int, Field(ge=1, le=1000)]
    sites: tuple[str, ...] = ()
    """They are dealt over these in turn, or roam among them. Default: every site but the hub."""
    access_trace: Recorded | None = None
    """A throughput log that shapes each viewer's own link. Its latency is a round trip."""
    access_model: (
        Annotated[AccessModel, BeforeValidator(_paper, json_schema_input_type=AccessModel | Paper)]
        | None
    ) = None
    """Chooses each viewer's cell by its signal and, with no log, shapes its link by distance."""
    mobility: Mobility | None = None
    """Default: with an `access_model`, they stand still at random places."""

    @property
    def placed(self) -> bool:
        """Whether its viewers have positions."""
        return bool(self.mobility or self.access_model)

    @property
    def shaped(self) -> bool:
        return self.placed or self.access_trace is not None

    @cached_property
    def cell_radio(self) -> AccessModel:
        return self.access_model or AccessModel()

    @cached_property
    def access_log(self) -> ThroughputLog | None:
        if (trace := self.access_trace) is None:
            return None
        if trace.file:
            log = read_throughput(trace.file, trace.name)
        else:
            log = ThroughputLog(trace.inline, trace.inline.map(lambda _: 0))
        if not any(log.rate_mbps.values):
            raise ValueError("its rate is always 0")
        return ThroughputLog(
            trace.played(log.rate_mbps, repeat=True), trace.timed(log.round_trip_ms, repeat=True)
        )

    def check_access(self, field: str, cluster: Cluster) -> None:
        """Raises ValueError, or InputError for a bad file."""
        try:
            _ = self.access_log
        except ValueError as error:
            raise ValueError(f"{field}.access_trace: {error}") from None
        if not self.placed:
            return
        if self.access_trace and self.cell_radio.model_fields_set & {"scale", "delay_ms"}:
            raise ValueError(
                f"{field}.access_model: `scale` and `delay_ms` have no effect with `access_trace`"
            )
        for name in self.cell_names(cluster):
            if cluster.site(name).position is None:
                raise ValueError(
                    f"{field}: the signal of {name!r} depends on its `position`; give it one in "
                    "the cluster, or list the cells under `sites`"
                )
        masts = [mast for mast, _ in self._cells(cluster).values()]
        (west, south), (east, north) = self.extent(cluster)
        gap_m = min(
            math.hypot(max(west - x, x - east, 0), max(south - y, y - north, 0)) for x, y in masts
        )
        if gap_m > _ASTRAY_M:
            raise ValueError(
                f"{field}.mobility: the viewers stay {gap_m / 1000:.0f} km from the nearest cell; "
                "give metres in the frame of the sites' positions, or shift a file with `offset_m`"
            )

    def cell_names(self, cluster: Cluster) -> list[str]:
        """Where placed viewers can be. The hub is a cell only if it has a tier, or is alone."""
        cells = [site.name for site in cluster.sites if site.name != cluster.hub or site.tier]
        return list(self.sites) or cells or [cluster.hub]

    def extent(self, cluster: Cluster) -> Area:
        """Placed viewers stay within it."""
        moves = self._moves
        if moves.model == "sumo":
            return tracks.bounds(point for ride in self._rides for _, point in ride)
        if given := moves.points if moves.model == "route" else moves.area:
            return tracks.bounds(_points(given))
        return tracks.bounds((mast for mast, _ in self._cells(cluster).values()), _MARGIN_M)

    def terminal(self, cluster: Cluster, index: int, seed: int | str) -> Terminal | None:
        """The group's viewer of that index at time 0, if it is placed."""
        if not self.placed:
            return None
        corners = self._corners(cluster, index, random.Random(f"{seed}/{index}/mobility"))
        return Terminal(Track(corners), self._cells(cluster), self.cell_radio.hysteresis_db)

    def start_site(self, cluster: Cluster, index: int, seed: int | str) -> str | None:
        terminal = self.terminal(cluster, index, seed)
        return terminal.site if terminal else None

    @property
    def _moves(self) -> Mobility:
        return self.mobility or Mobility(model="still")

    @cached_property
    def _rides(self) -> list[list[Corner]]:
        moves = self._moves
        rides = read_tracks(moves.file, self.count, moves.skip_s) if moves.file else []
        east, north = moves.offset_m
        return [[(at_s, (x + east, y + north)) for at_s, (x, y) in ride] for ride in rides]

    def _cells(self, cluster: Cluster) -> dict[str, tuple[Point, Transmitter]]:
        return {
            site.name: ((at.x_m, at.y_m), transmitter(self.cell_radio.paper, site.tier or "macro"))
            for site in map(cluster.site, self.cell_names(cluster))
            if (at := site.position)
        }

    def _corners(self, cluster: Cluster, index: int, draw: random.Random) -> Iterable[Corner]:
        moves = self._moves
        least, most = moves.speed_mps
        match moves.model:
            case "still":
                return [(0, tracks.anywhere(self.extent(cluster), draw))]
            case "waypoint":
                area = self.extent(cluster)
                return tracks.random_waypoints(area, (least, most), moves.pause_s, draw)
            case "route":
                speed_mps = draw.uniform(least, most)
                return tracks.there_and_back(_points(moves.points), speed_mps, index / self.count)
            case "sumo":
                return self._rides[index]


def _points(pairs: Iterable[tuple[float, ...]]) -> list[Point]:
    return [(x, y) for x, y in pairs]
