"""Plays a scenario's radios on a testbed: link rates, viewers' own links, and handovers."""

import json
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from hubcache.emulation.radio.cells import STEP_S, Terminal
from hubcache.emulation.radio.tracks import bounds
from hubcache.emulation.scenario.access import Access
from hubcache.emulation.scenario.weather import Way
from hubcache.emulation.testbed.links import AccessLink
from hubcache.emulation.testbed.relay import TRUTH_FILE
from hubcache.emulation.testbed.testbed import Testbed

# A log records what a download received, while a link's rate counts the frames' headers too.
_FRAME_PER_PAYLOAD = 1514 / 1448
_PUBLISH_S = 0.5
# A testbed that is watched runs without end.
_MOST_REMEMBERED = 100_000


@dataclass(frozen=True)
class _Viewer:
    name: str
    group: Access
    terminal: Terminal | None

    def link(self, at_s: float) -> AccessLink:
        if log := self.group.access_log:
            rate_mbps = log.rate_mbps.at(at_s) * _FRAME_PER_PAYLOAD
            return AccessLink(rate_mbps, log.round_trip_ms.at(at_s) / 2)
        assert self.terminal
        radio = self.group.cell_radio
        # Two digits, so that a link is not reshaped for every step that its viewer takes.
        return AccessLink(float(f"{self.terminal.rate_mbps * radio.scale:.2g}"), radio.delay_ms)


class Radios:
    """Applies the state of time 0 at once, and from `epoch` on follows the scenario in a thread.

    What it sets is a function of the scenario and the time alone, so every strategy meets the same.
    """

    def __init__(self, bed: Testbed, epoch: float) -> None:
        scenario, cluster = bed.scenario, bed.scenario.cluster
        self._bed = bed
        self._epoch = epoch
        self._series = scenario.radios.rates_mbps(cluster)
        members = [(group, index) for group in scenario.players for index in range(group.count)]
        self._viewers = [
            _Viewer(name, group, group.terminal(cluster, index, f"{scenario.seed}/{name}"))
            for name, (group, index) in zip(scenario.user_names, members, strict=True)
            if group.shaped
        ]
        corners = [p for group in scenario.players if group.placed for p in group.extent(cluster)]
        self._area = bounds(corners) if corners else None
        self._rates: dict[Way, deque[tuple[float, float]]] = {
            way: deque(maxlen=_MOST_REMEMBERED) for way in self._series
        }
        self._access: dict[str, AccessLink] = {}
        self._handovers: deque[dict[str, Any]] = deque(maxlen=_MOST_REMEMBERED)
        self._bound_for: dict[str, str] = {}
        self._published_s = -_PUBLISH_S
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._follow, daemon=True)
        if self._series or self._viewers:
            self._share_cells()
            self.apply(0)
            self._thread.start()

    def check(self) -> None:
        """Raises what the thread raised."""
        if self._error:
            raise self._error

    def close(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    def timeline(self) -> dict[str, Any]:
        """Each change of a rate, and each handover. A backhaul runs from "origin"."""
        with self._lock:
            links = [
                {
                    "from": sender or "origin",
                    "to": receiver,
                    "at_s": [at_s for at_s, _ in changes],
                    "rate_mbps": [rate_mbps for _, rate_mbps in changes],
                }
                for (sender, receiver), changes in self._rates.items()
            ]
            return {"links": links, "handovers": list(self._handovers)}

    def apply(self, at_s: float) -> None:
        """Bring the testbed to the state of this time, which must not go back."""
        self._set_rates(at_s)
        self._move(at_s)
        links = {viewer.name: viewer.link(at_s) for viewer in self._viewers}
        if changed := {user: k for user, k in links.items() if k != self._access.get(user)}:
            self._bed.set_access(changed)
        self._access = links
        if at_s >= self._published_s + _PUBLISH_S:
            self._published_s = at_s
            self._publish()

    def _follow(self) -> None:
        step = 1
        try:
            while not self._stopped.wait(max(self._epoch + step * STEP_S - time.monotonic(), 0)):
                # After a delay it catches up at once, or the radios would lag behind the viewers.
                step = max(step, int((time.monotonic() - self._epoch) / STEP_S))
                self.apply(round(step * STEP_S, 6))
                step += 1
        except Exception as error:
            self._error = error

    def _share_cells(self) -> None:
        scenario = self._bed.scenario
        # A log was measured among other users, whereas a model gives the rate of an empty cell.
        modelled = (group for group in scenario.players if group.placed and not group.access_trace)
        in_turns = {name for group in modelled for name in group.cell_names(scenario.cluster)}
        capacity_mbps = scenario.radios.cell_capacity_mbps
        for site in scenario.cluster.sites:
            if capacity_mbps or site.name in in_turns:
                self._bed.set_cell_capacity(site.name, capacity_mbps, site.name in in_turns)

    def _set_rates(self, at_s: float) -> None:
        between_sites = {}
        for (sender, receiver), series in self._series.items():
            rate_mbps, changes = series.at(at_s), self._rates[sender, receiver]
            if changes and changes[-1][1] == rate_mbps:
                continue
            with self._lock:
                changes.append((at_s, rate_mbps))
            if sender is None:
                self._bed.set_backhaul_rate(receiver, rate_mbps)
            else:
                between_sites[sender, receiver] = rate_mbps
        if between_sites:
            self._bed.set_link_rates(between_sites, self._bed.scenario.radios.tell_controller)

    def _move(self, until_s: float) -> None:
        due = [
            (at_s, viewer.name, site)
            for viewer in self._viewers
            if viewer.terminal
            for at_s, site in viewer.terminal.advance(until_s)
        ]
        for at_s, user, site in sorted(due):
            self._bound_for[user] = site
            with self._lock:
                self._handovers.append({"user": user, "at_s": at_s, "site": site})
        for user, site in list(self._bound_for.items()):
            # A switch that is restarting has no port to plug into.
            if site not in self._bed.stopped_switches:
                self._bed.handover(user, self._bound_for.pop(user))

    def _publish(self) -> None:
        """For the live map, which the relay gives this file in place of the controller's."""
        faded: dict[Any, float] = dict(self._bed.faded)
        links = [
            {"from": way[0], "to": way[1], "rate_mbps": faded.get(way, changes[-1][1])}
            for way, changes in self._rates.items()
        ]
        viewers = [
            {
                "name": viewer.name,
                "address": self._bed.address_of(viewer.name),
                "site": viewer.terminal.site,
                "position": viewer.terminal.position,
                "rate_mbps": self._access[viewer.name].rate_mbps,
            }
            for viewer in self._viewers
            if viewer.terminal
        ]
        draft = self._bed.directory / f"{TRUTH_FILE}.new"
        draft.write_text(json.dumps({"links": links, "viewers": viewers, "area": self._area}))
        draft.replace(self._bed.directory / TRUTH_FILE)
