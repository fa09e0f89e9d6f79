"""What the kernel's queues cannot do, packet by packet: links that take turns on the air.

A lane is one direction of a link. Its frames wait in a queue, cross up to two channels, and arrive
after the lane's delay:

    queue -> the cell, at the cell's rate -> the air, at the lane's own rate -> delay

A channel sends for one lane at a time, and always for the one that has had the least of its time.
So it is never idle while a frame waits, and the lanes' loads over their rates add up to at most 1.
A lane that shares with no other has a channel to itself. Time is an argument here: `air_daemon`
supplies the clock and the devices.
"""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from hubcache.emulation.agent.spec import Shape

# A slow lane sends a frame in several turns, so that it does not hold up the others.
_LONGEST_TURN_S = 0.01
# A lane that is held up on the air takes no more of the cell's rate than this many frames.
_FRAMES_BETWEEN_CHANNELS = 4


@dataclass(eq=False, slots=True)
class _Lane:
    name: str
    dice: random.Random
    shape: Shape = field(default_factory=Shape)
    flows: "list[_Flow]" = field(default_factory=list)
    room_bytes: float = 0
    queued_bytes: int = 0
    last_arrival_s: float = 0


@dataclass(eq=False, slots=True)
class _Channel:
    waiting: "list[_Flow]" = field(default_factory=list)
    sending: "_Flow | None" = None
    turn: int = -1
    since_s: float = 0
    least_served_s: float = 0


@dataclass(eq=False, slots=True)
class _Flow:
    """One lane's use of one channel."""

    lane: _Lane
    channel: _Channel
    then: "_Flow | None"
    bytes_per_s: float = 0
    frames: deque[bytes] = field(default_factory=deque)
    sent_bytes: float = 0
    """Of the first frame."""
    served_s: float = 0


class Air:
    """Lanes by name. Calls must come in order of time."""

    def __init__(self, seed: object = 0) -> None:
        self._seed = seed
        self._lanes: dict[str, _Lane] = {}
        self._channels: dict[Hashable, _Channel] = {}
        self._serials = itertools.count()
        self._turn_ends: list[tuple[float, int, _Channel]] = []
        self._arrivals: list[tuple[float, int, str, bytes]] = []
        self._least_delay_s = math.inf

    def reshape(self, name: str, shape: Shape, now_s: float) -> None:
        """Make or change a lane. It keeps its frames, and the one on the air changes pace."""
        self._advance(now_s)
        if name not in self._lanes:
            self._lanes[name] = _Lane(name, random.Random(f"{self._seed}/{name}"))
        lane = self._lanes[name]
        lane.shape, lane.room_bytes = shape, shape.queue_bytes
        delay_s = max(shape.delay_ms - shape.jitter_ms, 0) / 1000
        self._least_delay_s = min(self._least_delay_s, delay_s)
        rates = self._rates(name, shape)
        before = [flow.channel for flow in lane.flows]
        for flow in lane.flows:
            if flow.channel.sending is flow:
                self._end_turn(flow, now_s)
        moved = [] if before == list(rates) else self._reroute(lane, list(rates))
        for flow in lane.flows:
            flow.bytes_per_s = rates[flow.channel] * 1e6 / 8
        for frame in moved:
            self._offer(lane, lane.flows[0] if lane.flows else None, frame, now_s)
        for channel in (*before, *rates):
            self._start_turn(channel, now_s)

    def send(self, name: str, frame: bytes, now_s: float) -> None:
        self._advance(now_s)
        lane = self._lanes[name]
        shape = lane.shape
        if shape.silent or lane.queued_bytes + len(frame) > lane.room_bytes:
            return
        if shape.loss_percent and lane.dice.random() * 100 < shape.loss_percent:
            return
        lane.queued_bytes += len(frame)
        self._offer(lane, lane.flows[0] if lane.flows else None, frame, now_s)

    def arrived(self, now_s: float) -> Iterator[tuple[str, bytes]]:
        """Take the frames that have reached the far end of their lanes."""
        self._advance(now_s)
        while self._arrivals and self._arrivals[0][0] <= now_s:
            yield heapq.heappop(self._arrivals)[2:]

    def quiet_until_s(self) -> float:
        """Nothing arrives before this, unless more is sent."""
        arrival_s = self._arrivals[0][0] if self._arrivals else math.inf
        if not self._turn_ends:
            return arrival_s
        return min(arrival_s, self._turn_ends[0][0] + self._least_delay_s)

    def _rates(self, name: str, shape: Shape) -> dict[_Channel, float]:
        """The channels that a lane crosses, in order, with its rate on each."""
        air = ("shared", shape.airtime) if shape.airtime else ("own", name)
        return {
            self._channels.setdefault(key, _Channel()): rate_mbps
            for key, rate_mbps in ((("cell", shape.cell), shape.cell_mbps), (air, shape.rate_mbps))
            if rate_mbps is not None
        }

    def _reroute(self, lane: _Lane, channels: list[_Channel]) -> list[bytes]:
        """Give a lane other channels, and return what waited at the old ones, oldest first."""
        frames = [frame for flow in reversed(lane.flows) for frame in flow.frames]
        for flow in lane.flows:
            if flow.frames:
                flow.channel.waiting.remove(flow)
        lane.flows = []
        for channel in reversed(channels):
            lane.flows.insert(0, _Flow(lane, channel, lane.flows[0] if lane.flows else None))
        return frames

    def _offer(self, lane: _Lane, flow: _Flow | None, frame: bytes, now_s: float) -> None:
        if flow is None:
            self._propagate(lane, frame, now_s)
            return
        flow.frames.append(frame)
        if len(flow.frames) == 1:
            flow.channel.waiting.append(flow)
            self._start_turn(flow.channel, now_s)

    def _propagate(self, lane: _Lane, frame: bytes, now_s: float) -> None:
        lane.queued_bytes -= len(frame)
        delay_ms, jitter_ms = lane.shape.delay_ms, lane.shape.jitter_ms
        if jitter_ms:
            delay_ms = max(delay_ms + lane.dice.uniform(-jitter_ms, jitter_ms), 0)
        lane.last_arrival_s = max(lane.last_arrival_s, now_s + delay_ms / 1000)
        heapq.heappush(self._arrivals, (lane.last_arrival_s, next(self._serials), lane.name, frame))

    def _start_turn(self, channel: _Channel, now_s: float) -> None:
        if channel.sending:
            return
        chosen = None
        for flow in channel.waiting:
            if flow.then and len(flow.then.frames) >= _FRAMES_BETWEEN_CHANNELS:
                continue
            if flow.bytes_per_s and (chosen is None or flow.served_s < chosen.served_s):
                chosen = flow
        if chosen:
            channel.sending, channel.since_s, channel.turn = chosen, now_s, next(self._serials)
            # Time spent idle earns no credit.
            channel.least_served_s = chosen.served_s = max(chosen.served_s, channel.least_served_s)
            needed_s = (len(chosen.frames[0]) - chosen.sent_bytes) / chosen.bytes_per_s
            end_s = now_s + min(needed_s, _LONGEST_TURN_S)
            heapq.heappush(self._turn_ends, (end_s, channel.turn, channel))

    def _end_turn(self, flow: _Flow, now_s: float) -> None:
        channel = flow.channel
        channel.sending = None
        flow.served_s += now_s - channel.since_s
        flow.sent_bytes += (now_s - channel.since_s) * flow.bytes_per_s
        # The margin is for the rounding of times.
        if flow.sent_bytes >= len(flow.frames[0]) - flow.bytes_per_s * 1e-7:
            frame, flow.sent_bytes = flow.frames.popleft(), 0
            if not flow.frames:
                channel.waiting.remove(flow)
            self._offer(flow.lane, flow.then, frame, now_s)

    def _advance(self, now_s: float) -> None:
        """Each turn ends at its own time, however late this is called, so no airtime is lost."""
        while self._turn_ends and self._turn_ends[0][0] <= now_s:
            end_s, turn, channel = heapq.heappop(self._turn_ends)
            if channel.sending and channel.turn == turn:
                lane = channel.sending.lane
                self._end_turn(channel.sending, end_s)
                for flow in lane.flows:
                    self._start_turn(flow.channel, end_s)
