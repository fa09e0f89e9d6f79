"""Estimates what one direction of a link can carry, where nobody reports it.

A link on which every probe has to queue is never idle, so what it delivers is its capacity. But a
longer path looks like a queue, some senders keep queues short, and a link that traffic has left
shows nothing at all. So a link in doubt is sent trains: a few large probes, back to back, which it
spreads out by the time it takes to send each (Dovrolis, Ramanathan and Moore, INFOCOM 2001).
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field

from hubcache.controller.network.probes import TRAIN_FRAME_BYTES

QUEUED_MS = 4.0
"""A probe that is later than this has queued."""

_WINDOW_S = 1.5
_LEAST_PROBES = 5
_OFTEN, _ALWAYS = 0.25, 0.9
_FADED, _RECOVERED = 0.8, 0.9
"""As shares of the link's usual rate."""
_DEAD_BAND = 1.1
_EVEN_SHARE = 0.2
_LEAST_SHARE, _LEAST_MBPS = 0.02, 0.02
"""A link that carries less than either tells nothing."""
_CORROBORATING_SHARE = 0.4
_CONTRADICTING_RATIO = 1.5
_NEGLIGIBLE_AIRTIME = 0.1
_UNCONFIRMED_S = 30.0

_FRAME_MBIT = TRAIN_FRAME_BYTES * 8e-6
_TRAIN_S = 0.04
_LEAST_FRAMES, _MOST_FRAMES = 6, 48
_FREE_FRAMES = 2
"""A shaper's bucket lets so many through at once."""
_MOST_TIMED_MBPS = 12.0
"""Faster frames are under 1 ms apart, which could be the controller's own pace."""
_SOON_S, _LATER_S, _ACQUITTED_S = 0.45, 2.0, 3.0
_TRAIN_MEMORY_S = 5.0


@dataclass(frozen=True, slots=True)
class Sharing:
    """The airtime that the other links on a radio use, by the capacities believed of them."""

    queued: float = 0.0
    """That of the links which have a standing queue too, and so may have faded too."""
    flowing: float = 0.0


@dataclass
class _Train:
    sent_at: float
    late_s: list[float] = field(default_factory=list)
    """How much later each frame came than a lone small probe would have."""


class CapacityEstimate:
    """Give it a link's probes and counter readings, call `revise`, and send the trains it wants."""

    def __init__(self, configured_mbps: float | None) -> None:
        self.mbps: float | None = None
        """None while nothing speaks against the configured rate."""
        self.load_mbps = 0.0
        """The mean over the window."""
        self.backlogged = False
        """Whether it has had traffic and a queue throughout the window."""
        self.in_doubt = False
        """Whether probes queue although the link should have room, and no train has cleared it."""
        self.changed_at = -math.inf
        self._configured_mbps = configured_mbps
        self._full = False
        self._usual_mbps = configured_mbps or 0.0
        self._queues_ms: deque[tuple[float, float]] = deque()
        self._totals: deque[tuple[float, int]] = deque()
        self._train: _Train | None = None
        self._spreads_mbps: deque[tuple[float, float | None]] = deque(maxlen=3)
        """The rate at which each of the last trains arrived, or None where too little of it did."""
        self._train_at = self._raised_at = self._acquitted_at = self._confirmed_at = -math.inf

    @property
    def _believed_mbps(self) -> float:
        return self.mbps or self._configured_mbps or math.inf

    @property
    def _carries(self) -> bool:
        return self.load_mbps > max(_LEAST_SHARE * (self.mbps or self._usual_mbps), _LEAST_MBPS)

    def probed(self, now: float, queue_ms: float) -> None:
        self._queues_ms.append((now, queue_ms))
        self._forget(now)

    def counted(self, now: float, total_bytes: int) -> None:
        totals = self._totals
        if totals and total_bytes < totals[-1][1]:
            totals.clear()
        totals.append((now, total_bytes))
        while len(totals) > 2 and now - totals[1][0] >= _WINDOW_S:
            totals.popleft()
        then, before = totals[0]
        whole = now - then >= _WINDOW_S
        self.load_mbps = (total_bytes - before) * 8e-6 / (now - then) if whole else 0.0
        self._forget(now)
        self.backlogged = self._carries and self._queued_share() >= _ALWAYS
        # A window in which the load or the capacity changed would give a blend of the two.
        halfway, so_far = totals[(len(totals) - 1) // 2]
        lately_mbps = (total_bytes - so_far) * 8e-6 / max(now - halfway, 1e-6)
        even = abs(lately_mbps - self.load_mbps) <= _EVEN_SHARE * self.load_mbps
        self._full = self.backlogged and even

    def start_train(self, now: float) -> int:
        """The number of frames to send now, which is mostly none."""
        faded = self.mbps is not None and self.mbps < _RECOVERED * self._usual_mbps
        if self.in_doubt or (faded and now - self._raised_at < _LATER_S):
            pause_s = _SOON_S
        elif faded and not self.backlogged:
            pause_s = _LATER_S
        else:
            return 0
        if self._train or now - self._train_at < pause_s:
            return 0
        self._train, self._train_at = _Train(now), now
        rate_mbps = self.load_mbps if self.in_doubt else self._believed_mbps
        frames = round(rate_mbps * _TRAIN_S / _FRAME_MBIT) + _FREE_FRAMES
        return min(max(frames, _LEAST_FRAMES), _MOST_FRAMES)

    def train_arrived(self, sent_at: float, late_ms: float) -> None:
        if self._train and self._train.sent_at == sent_at:
            self._train.late_s.append(late_ms / 1000)

    def revise(self, now: float, sharing: Sharing) -> None:
        if self._train and now - self._train.sent_at >= _SOON_S:
            self._time_train(now, self._train.late_s[_FREE_FRAMES - 1 :])
            self._train = None
        load_mbps = self.load_mbps
        if self.mbps and load_mbps > _DEAD_BAND * self.mbps:
            self._believe(now, load_mbps)
        own = load_mbps / self._believed_mbps
        has_room = own + sharing.queued + sharing.flowing < _FADED
        suspect = has_room and self._carries and self._queued_share() >= _OFTEN
        self.in_doubt = suspect and now - self._acquitted_at > _ACQUITTED_S
        if self.in_doubt:
            self._judge(now, sharing)
        elif self.mbps and self._full and not has_room:
            self._believe(now, self._if_full_mbps(sharing))
        if self._configured_mbps and now - self._confirmed_at > _UNCONFIRMED_S:
            self.mbps = None

    def scale(self, now: float, factor: float) -> None:
        """A link that queues for the same radio has been found to have changed by so much."""
        if self._usual_mbps:
            self._believe(now, self._believed_mbps * factor)

    def _judge(self, now: float, sharing: Sharing) -> None:
        """Decide by the latest trains whether the probes queue because the link has faded."""
        trains = [mbps for at, mbps in self._spreads_mbps if now - at < _TRAIN_MEMORY_S]
        timed = [mbps for mbps in trains if mbps]
        roomy = sum(mbps > _CONTRADICTING_RATIO * self.load_mbps for mbps in timed)
        slow = [mbps for mbps in timed if mbps < _FADED * self._believed_mbps]
        alone = sharing.queued + sharing.flowing < _NEGLIGIBLE_AIRTIME
        if self.backlogged and len(trains) - roomy >= 2 and self._queue_is_credible():
            if not self._full:
                return
            self._believe(now, self._if_full_mbps(sharing))
        elif len(slow) == 3 and alone and self._explains_load(statistics.median(slow)):
            self._believe(now, max(statistics.median(slow), self.load_mbps))
        elif len(trains) == 3 or (timed and not slow and roomy == len(trains)):
            self._acquitted_at = now
        else:
            return
        self.in_doubt = False
        self._spreads_mbps.clear()

    def _explains_load(self, spread_mbps: float) -> bool:
        in_use = self.load_mbps >= _CORROBORATING_SHARE * spread_mbps
        return in_use and spread_mbps <= _MOST_TIMED_MBPS

    def _queue_is_credible(self) -> bool:
        """Where trains are too fast to time, a longer path is known by its even delay."""
        queues_ms = [queue_ms for _, queue_ms in self._queues_ms]
        return self.load_mbps <= _MOST_TIMED_MBPS or max(queues_ms) - min(queues_ms) > QUEUED_MS

    def _if_full_mbps(self, sharing: Sharing) -> float:
        """The capacity at which the radio has no time to spare. Links that queue fade alike."""
        left = max(1 - sharing.flowing, _NEGLIGIBLE_AIRTIME)
        others_mbps = sharing.queued * self._believed_mbps if self._usual_mbps else 0.0
        return (self.load_mbps + others_mbps) / left

    def _time_train(self, now: float, late_s: list[float]) -> None:
        if len(late_s) < 3:
            self._spreads_mbps.append((now, None))
            return
        mbit = (len(late_s) - 1) * _FRAME_MBIT
        spread_mbps = mbit / max(late_s[-1] - late_s[0], 1e-6)
        self._spreads_mbps.append((now, spread_mbps))
        if self.mbps is None:
            return
        # A pause of the controller can bunch a train up, but cannot make its end come early.
        proven_mbps = min(spread_mbps, _DEAD_BAND * mbit / max(late_s[-1], QUEUED_MS / 1000))
        if proven_mbps > _DEAD_BAND * self.mbps:
            self._believe(now, min(proven_mbps, self._usual_mbps))
            self._spreads_mbps.clear()
        elif _FADED < spread_mbps / self.mbps < 1 / _FADED:
            self._confirmed_at = now

    def _believe(self, now: float, mbps: float) -> None:
        self._confirmed_at = now
        if self._configured_mbps and mbps >= _RECOVERED * self._configured_mbps:
            self.mbps = None
        elif self.mbps is None or max(mbps / self.mbps, self.mbps / mbps) > _DEAD_BAND:
            if self.mbps and mbps > self.mbps:
                self._raised_at = now
            self.mbps, self.changed_at = mbps, now
            self._usual_mbps = max(self._usual_mbps, mbps)

    def _queued_share(self) -> float:
        if len(self._queues_ms) < _LEAST_PROBES:
            return 0.0
        return sum(queue_ms > QUEUED_MS for _, queue_ms in self._queues_ms) / len(self._queues_ms)

    def _forget(self, now: float) -> None:
        """Where probes are few, the window stretches to hold enough of them."""
        queues = self._queues_ms
        while queues and now - queues[0][0] > _WINDOW_S:
            if len(queues) <= _LEAST_PROBES and now - queues[-1][0] <= _WINDOW_S:
                break
            queues.popleft()
