"""The delay, load, capacity and liveness of each direction of each link."""

import logging
import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from hubcache.controller.network.capacity import QUEUED_MS, CapacityEstimate, Sharing
from hubcache.controller.switches.load import Load
from hubcache.topologies._cluster import Cluster

_log = logging.getLogger(__name__)

DirectedLink = tuple[str, str]

DELAY_SAMPLES = 20
_WINDOW = 50
_NOISE_SHARE = 0.15
_NOISE_MS = 2.0
_JITTER_MARGIN = 2.0
_BUSY_SHARE = 0.8
_FULL_SHARE = 0.9
PROBES_TO_RECOVER = 5
_QUIET_READINGS = 3
_LAST_RESORT_MS = 1e6
_REWEIGH_RATIO = 1.3
_REWEIGH_PAUSE_S = 5.0
_SETTLED_S = 1.0
_CHATTER_MBPS = 0.05
_FULL_QUEUE_MS = 30.0


@dataclass
class LinkState:
    """What is known of one direction of a link."""

    configured_rate_mbps: float | None
    delay_ms: float
    """The delay in the weight. It follows the probes only when they leave the noise band."""
    rate_mbps: float | None
    """The capacity in the weight. It follows reports in the same way, and estimates slowly."""
    heard_at: float
    estimate: CapacityEstimate
    up: bool = True
    reported_rate_mbps: float | None = None
    load: Load = field(default_factory=Load)
    probes_in_a_row: int = 0
    quiet_readings: int = 0
    samples_ms: deque[float] = field(default_factory=lambda: deque(maxlen=_WINDOW))
    late_ms: float = 0.0
    """How much longer than the least delay the last probe took."""
    reweighed_at: float = -math.inf
    full_s: float = 0.0
    """For how long it, or the radio that it shares, has been full."""

    @property
    def least_delay_ms(self) -> float:
        return min(self.samples_ms) if len(self.samples_ms) >= DELAY_SAMPLES else self.delay_ms

    @property
    def capacity_mbps(self) -> float | None:
        return self.reported_rate_mbps or self.estimate.mbps or self.configured_rate_mbps


class Links:
    """Links start as configured and up. `changed` is set whenever a weight or a state moves."""

    def __init__(self, now: float, cluster: Cluster) -> None:
        self._cluster = cluster
        self.changed = False
        self.states = {
            (sender, receiver): LinkState(
                link.rate_mbps, link.delay_ms, link.rate_mbps, now, CapacityEstimate(link.rate_mbps)
            )
            for sender, receiver, link in cluster.directions()
        }
        self._sharers = {
            way: [self.states[other] for other in ways if other != way]
            for ways in cluster.shared_airtime().values()
            for way in ways
        }
        self._common_late_ms, self._compared_at = 0.0, now

    def weight_ms(self, way: DirectedLink) -> float:
        state = self.states[way]
        return self._cluster.weight_ms(state.delay_ms, state.rate_mbps)

    def working_weights(self) -> dict[DirectedLink, float]:
        return {way: self.weight_ms(way) for way, state in self.states.items() if state.up}

    def forwarding_weights(self) -> dict[DirectedLink, float]:
        """A link that seems down stays as a last resort: only its probes may have been lost."""
        return {
            way: self.weight_ms(way) + (0 if state.up else _LAST_RESORT_MS)
            for way, state in self.states.items()
        }

    def reported_rates_mbps(self) -> dict[DirectedLink, float]:
        """The capacities in force that came from a report and not from the cluster file."""
        return {
            way: state.rate_mbps
            for way, state in self.states.items()
            if state.reported_rate_mbps and state.rate_mbps
            if state.rate_mbps != state.configured_rate_mbps
        }

    def expect_probes(self, now: float, way: DirectedLink) -> None:
        """Silence counts from now, because no probe could have been sent or seen before."""
        self.states[way].heard_at, self.states[way].quiet_readings = now, 0

    def start_train(self, now: float, way: DirectedLink) -> int:
        """The number of large probes to send over the link now."""
        state = self.states[way]
        return state.estimate.start_train(now) if state.up else 0

    def train_arrived(self, way: DirectedLink, sent_at: float, delay_ms: float) -> None:
        state = self.states[way]
        state.estimate.train_arrived(sent_at, delay_ms - state.least_delay_ms)

    def probe_arrived(
        self, now: float, way: DirectedLink, delay_ms: float, lag_ms: float = 0.0
    ) -> None:
        """`lag_ms` is how slow the switches at its ends are to answer just now."""
        state = self.states[way]
        if now - state.heard_at > self._cluster.controller.link_timeout_s:
            state.probes_in_a_row = 0
        state.heard_at, state.quiet_readings = now, 0
        state.probes_in_a_row += 1
        if not state.up and state.probes_in_a_row >= PROBES_TO_RECOVER:
            _log.info("the link from %s to %s is up", *way)
            state.up = self.changed = True
        state.late_ms = delay_ms - state.least_delay_ms
        state.estimate.probed(now, state.late_ms - max(lag_ms, self._late_everywhere_ms(now)))
        # Queueing behind our own traffic is left out: routing on it would chase its own tail.
        airtime = sum(
            link.load.latest_mbps / (link.capacity_mbps or math.inf)
            for link in (state, *self._sharers.get(way, ()))
        )
        if airtime <= _BUSY_SHARE and not (state.estimate.in_doubt and state.late_ms > QUEUED_MS):
            state.samples_ms.append(max(delay_ms, 0.0))
            if len(state.samples_ms) >= DELAY_SAMPLES:
                self._revise_delay(way)

    def is_queueing(self, way: DirectedLink) -> bool:
        """Whether it may be dropping packets because it is full."""
        state = self.states[way]
        busy = _airtime((state, *self._sharers.get(way, ()))) > _BUSY_SHARE
        return busy or (state.late_ms > _FULL_QUEUE_MS and carries_traffic(state.load))

    def counted(
        self,
        now: float,
        way: DirectedLink,
        received_bytes: int,
        proves_life: bool = True,
        excused: bool = False,
    ) -> None:
        """The receiving switch has given its port's counter, so it would have passed on probes.

        A counter that several senders share proves the life of none. A sender that may not have
        been able to send its probes is `excused`.
        """
        state = self.states[way]
        before = state.load.read_at
        state.load.read(now, received_bytes)
        state.estimate.counted(now, state.load.total_bytes)
        airtime = _airtime((state, *self._sharers.get(way, ())))
        full = airtime > (_BUSY_SHARE if state.full_s else _FULL_SHARE)
        state.full_s = state.full_s + now - before if full and before is not None else 0.0
        if state.up and state.reported_rate_mbps is None:
            self._estimate(now, way)
            self._follow_estimate(now, way)
        if before is not None and proves_life and carries_traffic(state.load) and state.up:
            # A full queue drops probes too, but a link that delivers anything is alive.
            state.heard_at, state.quiet_readings = max(state.heard_at, before), 0
        else:
            state.quiet_readings = 0 if excused else state.quiet_readings + 1
        # Time alone is no proof: the switch or the controller may have stood still.
        overdue = now - state.heard_at > self._cluster.controller.link_timeout_s
        if overdue and state.quiet_readings >= _QUIET_READINGS:
            self.fail(way, "it delivers nothing")

    def fail(self, way: DirectedLink, cause: str) -> None:
        state = self.states[way]
        state.probes_in_a_row = 0
        if state.up:
            _log.warning("the link from %s to %s is down: %s", *way, cause)
            state.up, state.load, self.changed = False, Load(), True

    def reconfigure(self, way: DirectedLink, rate_mbps: float | None) -> None:
        """One of parallel links has failed or come back, and the others have this rate in all."""
        state = self.states[way]
        state.configured_rate_mbps, state.estimate = rate_mbps, CapacityEstimate(rate_mbps)
        state.rate_mbps, self.changed = state.capacity_mbps, True

    def report_rate(self, way: DirectedLink, rate_mbps: float | None) -> None:
        """A capacity from the radio's management system, or None to withdraw it."""
        state = self.states[way]
        if rate_mbps is None and state.reported_rate_mbps is None:
            return
        state.reported_rate_mbps = rate_mbps
        state.estimate = CapacityEstimate(state.configured_rate_mbps)
        if rate_mbps is None and state.rate_mbps != state.configured_rate_mbps:
            state.rate_mbps, self.changed = state.configured_rate_mbps, True
        self._revise(way, state.delay_ms, state.capacity_mbps)

    def _late_everywhere_ms(self, now: float) -> float:
        """What delays three links in four is a busy controller, and not their queues."""
        if now - self._compared_at >= self._cluster.controller.probe_interval_s / 2:
            late_ms = sorted(state.late_ms for state in self.states.values())
            self._common_late_ms, self._compared_at = max(late_ms[len(late_ms) // 4], 0), now
        return self._common_late_ms

    def _estimate(self, now: float, way: DirectedLink) -> None:
        state, others = self.states[way], self._sharers.get(way, ())
        queued = [o for o in others if o.estimate.backlogged and o.reported_rate_mbps is None]
        queued_airtime, before = _airtime(queued), state.capacity_mbps
        state.estimate.revise(now, Sharing(queued_airtime, _airtime(others) - queued_airtime))
        if state.estimate.backlogged and before and (after := state.capacity_mbps or 0) != before:
            for other in queued:
                other.estimate.scale(now, after / before)

    def _follow_estimate(self, now: float, way: DirectedLink) -> None:
        """A new weight swings whole routes, so it takes a large change, and a pause between two."""
        state = self.states[way]
        old, new = state.rate_mbps, state.capacity_mbps
        if new == old or now - state.reweighed_at < _REWEIGH_PAUSE_S:
            return
        if now - state.estimate.changed_at < _SETTLED_S:
            return
        if state.estimate.mbps is None:
            _log.info("the fade of the link from %s to %s is over", *way)
            state.rate_mbps, self.changed = new, True
        elif not (old and new) or max(old / new, new / old) > _REWEIGH_RATIO:
            self._revise(way, state.delay_ms, new)
        if state.rate_mbps != old:
            state.reweighed_at = now

    def _revise_delay(self, way: DirectedLink) -> None:
        """The least sample is the estimate, since a busy switch or controller only adds to one.
        How far the typical sample lies above it shows how much it can be trusted."""
        state = self.states[way]
        ordered = sorted(state.samples_ms)
        jitter_ms = ordered[len(ordered) // 2] - ordered[0]
        self._revise(way, ordered[0], state.rate_mbps, _JITTER_MARGIN * jitter_ms)

    def _revise(
        self, way: DirectedLink, delay_ms: float, rate_mbps: float | None, doubt_ms: float = 0.0
    ) -> None:
        before = self.weight_ms(way)
        after = self._cluster.weight_ms(delay_ms, rate_mbps)
        if abs(after - before) > max(_NOISE_SHARE * before, _NOISE_MS) + doubt_ms:
            _log.info("the link from %s to %s weighs %.1f ms, was %.1f", *way, after, before)
            state = self.states[way]
            state.delay_ms, state.rate_mbps, self.changed = delay_ms, rate_mbps, True


def carries_traffic(load: Load) -> bool:
    """More than a radio's own announcements, which go on when its far end is dead."""
    return load.latest_mbps > _CHATTER_MBPS


def _airtime(links: Iterable[LinkState]) -> float:
    return sum(link.estimate.load_mbps / (link.capacity_mbps or math.inf) for link in links)
