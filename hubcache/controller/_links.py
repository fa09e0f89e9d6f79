"""The delay, load, capacity and liveness of each direction of each link."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from hubcache.topologies._cluster import Cluster

_log = logging.getLogger(__name__)

Way = tuple[str, str]

DELAY_SAMPLES = 20
_WINDOW = 50
_NOISE_SHARE = 0.15
_NOISE_MS = 2.0
_BUSY_SHARE = 0.8
_LOAD_SMOOTHING_S = 1.0
_PROBES_TO_RECOVER = 5
_LAST_RESORT_MS = 1e6


@dataclass
class LinkState:
    configured_rate_mbps: float | None
    delay_ms: float
    """The delay in the weight. It follows the probes only when they leave the noise band."""
    rate_mbps: float | None
    """The capacity in the weight. It follows the reports in the same way."""
    heard_at: float
    up: bool = True
    reported_rate_mbps: float | None = None
    load_mbps: float = 0.0
    busy: bool = False
    probes_in_a_row: int = 0
    samples_ms: deque[float] = field(default_factory=lambda: deque(maxlen=_WINDOW))
    last_count: tuple[float, int] | None = None

    @property
    def capacity_mbps(self) -> float | None:
        return self.reported_rate_mbps or self.configured_rate_mbps


class Links:
    """Links start as configured and up. `changed` is set whenever a weight or a state moves."""

    def __init__(self, now: float, cluster: Cluster) -> None:
        self._cluster = cluster
        self.changed = False
        self.states = {
            (sender, receiver): LinkState(link.rate_mbps, link.delay_ms, link.rate_mbps, now)
            for sender, receiver, link in cluster.directions()
        }

    def weight_ms(self, way: Way) -> float:
        state = self.states[way]
        return self._cluster.weight_ms(state.delay_ms, state.rate_mbps)

    def working_weights(self) -> dict[Way, float]:
        return {way: self.weight_ms(way) for way, state in self.states.items() if state.up}

    def forwarding_weights(self) -> dict[Way, float]:
        """A link that seems down stays as a last resort: only its probes may have been lost."""
        return {
            way: self.weight_ms(way) + (0 if state.up else _LAST_RESORT_MS)
            for way, state in self.states.items()
        }

    def reported_rates_mbps(self) -> dict[Way, float]:
        """The capacities in force that came from a report and not from the cluster file."""
        return {
            way: state.rate_mbps
            for way, state in self.states.items()
            if state.rate_mbps and state.rate_mbps != state.configured_rate_mbps
        }

    def expect_probes(self, now: float, way: Way) -> None:
        """Silence counts from now, because no probe could have been sent or seen before."""
        self.states[way].heard_at = now

    def probe_arrived(self, now: float, way: Way, delay_ms: float) -> None:
        state = self.states[way]
        if now - state.heard_at > self._cluster.controller.link_timeout_s:
            state.probes_in_a_row = 0
        state.heard_at = now
        state.probes_in_a_row += 1
        if not state.up and state.probes_in_a_row >= _PROBES_TO_RECOVER:
            _log.info("the link from %s to %s is up", *way)
            state.up = self.changed = True
        # Queueing behind our own traffic is left out: routing on it would chase its own tail.
        if not state.busy:
            state.samples_ms.append(max(delay_ms, 0.0))
            if len(state.samples_ms) >= DELAY_SAMPLES:
                self._revise(way, min(state.samples_ms), state.rate_mbps)

    def counted(self, now: float, way: Way, received_bytes: int) -> None:
        """The receiving switch has given its port's counter, so it would have passed on probes."""
        state = self.states[way]
        if state.last_count and now > state.last_count[0]:
            then, before = state.last_count
            mbps = max(received_bytes - before, 0) * 8e-6 / (now - then)
            step = 1 - math.exp((then - now) / _LOAD_SMOOTHING_S)
            state.load_mbps += (mbps - state.load_mbps) * step
            state.busy = mbps > _BUSY_SHARE * (state.capacity_mbps or math.inf)
            if received_bytes > before and state.up:
                # A full queue drops probes too, but a link that delivers anything is alive.
                state.heard_at = max(state.heard_at, then)
        state.last_count = (now, received_bytes)
        if now - state.heard_at > self._cluster.controller.link_timeout_s:
            self.fail(way, "it delivers nothing")

    def fail(self, way: Way, cause: str) -> None:
        state = self.states[way]
        state.probes_in_a_row = 0
        if state.up:
            _log.warning("the link from %s to %s is down: %s", *way, cause)
            state.up, state.load_mbps, self.changed = False, 0.0, True

    def report_rate(self, way: Way, rate_mbps: float | None) -> None:
        """A capacity from the radio's management system, or None for the configured one."""
        state = self.states[way]
        state.reported_rate_mbps = rate_mbps
        if rate_mbps is None and state.rate_mbps != state.configured_rate_mbps:
            state.rate_mbps, self.changed = state.configured_rate_mbps, True
        self._revise(way, state.delay_ms, state.capacity_mbps)

    def _revise(self, way: Way, delay_ms: float, rate_mbps: float | None) -> None:
        before = self.weight_ms(way)
        after = self._cluster.weight_ms(delay_ms, rate_mbps)
        if abs(after - before) > max(_NOISE_SHARE * before, _NOISE_MS):
            _log.info("the link from %s to %s weighs %.1f ms, was %.1f", *way, after, before)
            state = self.states[way]
            state.delay_ms, state.rate_mbps, self.changed = delay_ms, rate_mbps, True
