"""What happens to the links of a running testbed: weather, faults and the viewers' own radios."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from hubcache._documents import suggestion
from hubcache._errors import HubcacheError, InputError
from hubcache.emulation.agent.spec import Shape
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.testbed.obstacles import tap_obstacle
from hubcache.emulation.testbed.sandbox import Sandbox

Way = tuple[str, str]
"""One direction of a radio link: its sender and its receiver."""

_FADE = 0.1
# A cell keeps a deep queue for each terminal, which carries TCP through swings in the rate.
_ACCESS_QUEUE_FRAMES = 64


@dataclass(frozen=True)
class AccessLink:
    """A viewer's own link, the same both ways."""

    rate_mbps: float | None = None
    """What it gets with the cell to itself. At 0, packets wait. None is no limit."""
    delay_ms: float = 0
    """One way."""


class Links(ABC):
    """The part of `Testbed` that acts on links. Any thread may call it, many times a second."""

    sandbox: Sandbox

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self.faded: dict[Way, float] = {}
        """The rates that `fade_link` has put in force."""
        self._silenced: set[Way] = set()
        self._rates: dict[Way, float] = {}
        self._reportable: dict[Way, float] = {}
        self._reported: dict[Way, float | None] = {}
        self._access: dict[str, AccessLink] = {}
        self._cells: dict[str, tuple[float | None, bool]] = {}
        self._shaping = threading.Lock()
        # A lock of its own, so that a slow controller holds up no change of a link.
        self._reporting = threading.Lock()

    @abstractmethod
    def _tell_controller(self, way: Way, rate_mbps: float | None) -> bool:
        """Report a rate, or with None the configured one, and say whether it was heard."""

    def _require_taps(self) -> None:
        shared = any(shape.airtime for shape in self.blueprint.shapes.values())
        if (shared or self.blueprint.shaped_users) and (obstacle := tap_obstacle()):
            raise HubcacheError(
                "shared airtime and viewers' own links need tap devices, "
                f"but {obstacle.cause}; {obstacle.fix}"
            )

    # Rates that change

    def set_link_rates(self, rates_mbps: Mapping[Way, float], report: bool) -> None:
        """0 is an outage, which the controller is left to find by its probes.

        A fade or a silence overrides a rate from here until the link is restored.
        """
        for way in rates_mbps:
            if way not in self._directions(*way):
                raise InputError(f"the link from {way[1]} to {way[0]} runs only that way")
        with self._shaping:
            changed = [way for way, rate in rates_mbps.items() if self._rates.get(way) != rate]
            self._rates.update(rates_mbps)
            self._reshape(changed)
        if report:
            self._reportable.update({way: rate for way, rate in rates_mbps.items() if rate})
            self._report(rates_mbps)

    def set_backhaul_rate(self, site: str, rate_mbps: float) -> None:
        """Both ways. 0 is an outage."""
        self._check_site(site)
        if site not in self.blueprint.backhauls:
            raise InputError(f"{site} has no backhaul")
        ends = self.blueprint.backhauls[site].ends
        self.sandbox.agent.wires.reshape({end: _at_rate(ends[end], rate_mbps) for end in ends})

    # Viewers

    def set_access(self, links: Mapping[str, AccessLink]) -> None:
        """Shape the links of these users. They keep their shapes through handovers."""
        if plain := [user for user in links if user not in self.blueprint.shaped_users]:
            raise InputError(f"{plain[0]} is not a viewer with a shaped link")
        with self._shaping:
            changed = [user for user, link in links.items() if self._access.get(user) != link]
            self._access.update(links)
            self._reshape_access(changed)

    def set_cell_capacity(self, site: str, rate_mbps: float | None, share_airtime: bool) -> None:
        """Limit what the shaped viewers at a site receive in all.

        With `share_airtime` they also take turns: their loads over their own rates add up to at
        most 1. Those who want more than there is get equal shares, of the rate or of the time.
        """
        self._check_site(site)
        with self._shaping:
            self._cells[site] = (rate_mbps, share_airtime)
            users = list(self.blueprint.shaped_users.items())
            self._reshape_access([user for user, cell in users if cell == site])

    def _enter_cell(self, user: str, site: str) -> None:
        with self._shaping:
            if user in self.blueprint.shaped_users:
                self.blueprint.shaped_users[user] = site
                self._reshape_access([user])

    def _reshape_access(self, users: Iterable[str]) -> None:
        shapes = {}
        for user in users:
            link, site = self._access.get(user, AccessLink()), self.blueprint.shaped_users[user]
            capacity_mbps, share_airtime = self._cells.get(site, (None, False))
            up = Shape(link.delay_ms, link.rate_mbps, least_queue_frames=_ACCESS_QUEUE_FRAMES)
            airtime = f"cell:{site}" if share_airtime else None
            shapes[user] = (up, replace(up, airtime=airtime, cell=site, cell_mbps=capacity_mbps))
        if shapes:
            self.sandbox.agent.wires.reshape_access(shapes)

    # Faults

    def fail_link(self, a: str, b: str) -> None:
        """Take the ports at both ends down. One that other links share stays up."""
        self._directions(a, b)
        self._set_carrier(a, b, False)

    def silence_link(self, a: str, b: str) -> None:
        """Drop everything, both ways, while the ports stay up."""
        ways = self._directions(a, b)
        with self._shaping:
            self._silenced.update(ways)
            self._reshape(ways)

    def fade_link(self, a: str, b: str, rate_mbps: float | None = None) -> None:
        """Cut the rate, by default to a tenth, and report it as a radio's management would."""
        ways = self._directions(a, b)
        if not rate_mbps and not all(shape.rate_mbps for shape in ways.values()):
            raise InputError(f"the link between {a} and {b} has no rate to fade from; give one")
        with self._shaping:
            self._silenced.difference_update(ways)
            for way, shape in ways.items():
                self.faded[way] = rate_mbps or (shape.rate_mbps or 0) * _FADE
            self._reshape(ways)
        self._report(ways)

    def restore_link(self, a: str, b: str) -> None:
        """Undo a failure, a silence and a fade."""
        ways = self._directions(a, b)
        with self._shaping:
            self._silenced.difference_update(ways)
            for way in ways:
                self.faded.pop(way, None)
            self._reshape(ways)
        self._report(ways)
        self._set_carrier(a, b, True)

    def report_fades(self) -> None:
        """Tell a restarted controller of the links that are not at their configured rates."""
        with self._reporting:
            self._reported.clear()
        self._report(self.blueprint.shapes)

    def _set_carrier(self, a: str, b: str, up: bool) -> None:
        for lane in self.blueprint.lanes[a, b]:
            self.sandbox.agent.wires.set_carrier(lane.start, up)

    def _check_site(self, name: str) -> None:
        if name not in self.blueprint.wiring:
            raise InputError(f"unknown site {name!r}{suggestion(name, self.blueprint.wiring)}")

    def _directions(self, a: str, b: str) -> dict[Way, Shape]:
        self._check_site(a)
        self._check_site(b)
        shapes = self.blueprint.shapes
        if not (found := {way: shapes[way] for way in ((a, b), (b, a)) if way in shapes}):
            neighbours = ", ".join(self.blueprint.wiring[a].link_ports)
            raise InputError(f"no link joins {a} and {b}; {a} has links to {neighbours}")
        return found

    def _reshape(self, ways: Iterable[Way]) -> None:
        shapes = {}
        for way in ways:
            rate_mbps = 0 if way in self._silenced else self.faded.get(way, self._rates.get(way))
            lanes = [lane for lane in self.blueprint.lanes[way] if not lane.shape.silent]
            # Parallel links divide a rate as they divide their configured one.
            total_mbps = self.blueprint.shapes[way].rate_mbps
            for lane in lanes:
                share = (lane.shape.rate_mbps or 0) / total_mbps if total_mbps else 1 / len(lanes)
                shapes[lane.start] = _at_rate(lane.shape, rate_mbps and rate_mbps * share)
        if shapes:
            self.sandbox.agent.wires.reshape(shapes)

    def _report(self, ways: Iterable[Way]) -> None:
        with self._reporting:
            for way in ways:
                rate_mbps = self.faded.get(way, self._reportable.get(way))
                if rate_mbps != self._reported.get(way) and self._tell_controller(way, rate_mbps):
                    self._reported[way] = rate_mbps


def _at_rate(shape: Shape, rate_mbps: float | None) -> Shape:
    if rate_mbps is None:
        return shape
    return replace(shape, rate_mbps=rate_mbps) if rate_mbps else replace(shape, silent=True)
