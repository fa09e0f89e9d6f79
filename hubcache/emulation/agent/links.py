"""Links with a rate, a delay, jitter and loss.

Each end of a wire is a veth pair: the port that the switch holds, and a shaper that faces it.
What one port sends is redirected through the wire's middle to the queue of the other end's shaper:

    port -- shaper => tap -- middle -- tap => shaper (queue) -- port

The middle delays and loses packets. With netem, the two taps are a veth pair that has it at each
end. Without, wirefilter joins them. Where neither will do, the middle is the `air_daemon`, which
then keeps the queue too. A shaped viewer has only that: its interface and its port are the taps.

A small MTU is one more veth pair, between a shaper and its tap. On the port itself it would show to
the switch, as an error that also costs the rest of the frames that are sent in the same batch.

No queue sits on a port itself, because Open vSwitch resets the queue of a port that it adopts,
and because its userspace datapath sends on all ports through one socket, whose buffer a single
full queue would use up.
"""

import shutil
import subprocess
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.air_daemon import AirDaemon
from hubcache.emulation.agent.programs import batch, start_data_plane, succeeds
from hubcache.emulation.agent.spec import FRAME_BYTES, Port, Shape, Wire

# A larger bucket would let the head of each segment through faster than the link's rate.
_BURST_S = 0.002
_UNSHAPED_BIT_S = 10**11
_LEAST_BIT_S = 1000
_DELAYED_FRAMES = 1_000_000
# A veth takes frames that exceed its MTU by this much.
_VLAN_TAG_BYTES = 4


def _queue(shaper: str, shape: Shape) -> list[str]:
    """`tc` commands that set a rate and keep what is queued.

    tbf would refill its bucket at each change, and so run fast when the rate changes often.
    """
    rate_mbps = shape.rate_mbps
    bit_s = _UNSHAPED_BIT_S if rate_mbps is None else max(rate_mbps * 1e6, _LEAST_BIT_S)
    burst = round(max(bit_s / 8 * _BURST_S, FRAME_BYTES))
    limit = 0 if shape.silent else round(shape.queue_bytes)
    return [
        f"class replace dev {shaper} parent 1: classid 1:1 htb rate {bit_s:.0f}bit "
        f"burst {burst} cburst {burst} quantum {FRAME_BYTES}",
        f"qdisc replace dev {shaper} parent 1:1 handle 2: bfifo limit {limit}",
    ]


def _netem(shape: Shape) -> str:
    """It is no queue: its limit counts packets in flight, whatever their size."""
    words = f"netem limit {_DELAYED_FRAMES} delay {shape.delay_ms * 1000:.0f}us"
    if shape.jitter_ms:
        # With any rate, netem keeps packets in order.
        words += f" {shape.jitter_ms * 1000:.0f}us rate {_UNSHAPED_BIT_S}bit"
    return f"{words} loss {shape.loss_percent:f}%" if shape.loss_percent else words


def _has_netem() -> bool:
    found = succeeds(["tc", "qdisc", "add", "dev", "lo", "root", "netem"])
    succeeds(["tc", "qdisc", "del", "dev", "lo", "root"])
    return found


def _redirect(source: str, target: str) -> list[str]:
    return [
        f"qdisc add dev {source} ingress",
        f"filter add dev {source} parent ffff: protocol all u32 match u32 0 0 "
        f"action mirred egress redirect dev {target}",
    ]


class Wires:
    """Makes the ports of every wire, and the links of shaped viewers, in the current namespace."""

    def __init__(self, wires: Sequence[Wire], directory: Path, seed: int) -> None:
        self.netem = _has_netem()
        if not self.netem and not shutil.which("wirefilter"):
            raise HubcacheError(
                "links cannot be delayed: this kernel has no netem, and wirefilter is missing; "
                "install the package vde-wirefilter"
            )
        self._directory, self._seed = directory, seed
        self.processes: list[subprocess.Popen[bytes]] = []
        shapes = {port: shape for wire in wires for port, shape in wire.ends.items()}
        ports = list(shapes)
        self._shapers = {port: f"shaper.{index}" for index, port in enumerate(ports)}
        self._taps = {port: f"tap.{index}" for index, port in enumerate(ports)}
        self._far_end = {port: ports[index ^ 1] for index, port in enumerate(ports)}
        self._on_air = {port for wire in wires if self._needs_air(wire) for port in wire.ends}
        devices = [line for wire in wires for line in self._middle(wire)]
        batch("ip", [*devices, *(line for end in shapes.items() for line in self._devices(*end))])
        batch("tc", (line for end in shapes.items() for line in self._disciplines(*end)))
        self.reshape(shapes)
        for wire in wires:
            if not self.netem and self._on_air.isdisjoint(wire.ends):
                self.processes.append(self._start_wirefilter(wire))

    def reshape(self, shapes: Mapping[Port, Shape]) -> None:
        """Change the rate or the silence of what these ports send."""
        if lanes := {self._taps[port]: shapes[port] for port in shapes if port in self._on_air}:
            self._air.reshape(lanes)
        if queued := [port for port in shapes if port not in self._on_air]:
            queues = (_queue(self._shapers[self._far_end[port]], shapes[port]) for port in queued)
            batch("tc", (line for lines in queues for line in lines))

    def set_carrier(self, port: Port, up: bool) -> None:
        """Give or take the carrier of both ends of the wire."""
        ends = (port, self._far_end[port])
        batch("ip", (f"link set {self._shapers[end]} {'up' if up else 'down'}" for end in ends))

    def received_bytes(self, ports: Sequence[Port]) -> list[int]:
        """What their wires have brought them. Open vSwitch shows these same counters."""
        files = (Path("/sys/class/net", port.interface, "statistics/rx_bytes") for port in ports)
        return [int(file.read_text()) for file in files]

    def add_access(self, user: str) -> tuple[str, str]:
        """Make a viewer's link, and name the devices for the viewer's end and for the cell's."""
        taps = (f"up.{user}", f"down.{user}")
        self._air.join([taps])
        return taps

    def reshape_access(self, shapes: Mapping[str, tuple[Shape, Shape]]) -> None:
        """Change the uplink and the downlink of each of these viewers."""
        self._air.reshape(
            {
                f"{way}.{user}": shape
                for user, pair in shapes.items()
                for way, shape in zip(("up", "down"), pair, strict=True)
            }
        )

    @cached_property
    def _air(self) -> AirDaemon:
        """Started only if some link needs it."""
        daemon = AirDaemon(self._directory, self._seed)
        self.processes.append(daemon.process)
        return daemon

    def _needs_air(self, wire: Wire) -> bool:
        shapes = wire.ends.values()
        if any(shape.airtime for shape in shapes):
            return True
        # wirefilter drops a delay's fraction of a millisecond. And it keeps both directions in
        # one order, so that each would wait for the longer delays of the other.
        uneven = len({shape.delay_ms for shape in shapes}) > 1
        return not self.netem and (uneven or any(s.jitter_ms or s.delay_ms % 1 for s in shapes))

    def _middle(self, wire: Wire) -> list[str]:
        """Make the taps, or give the `ip` commands that do."""
        left, right = (self._taps[port] for port in wire.ends)
        if not self._on_air.isdisjoint(wire.ends):
            self._air.join([(left, right)])
            return []
        if self.netem:
            return [f"link add name {left} type veth peer name {right}"]
        return [f"tuntap add {tap} mode tap" for tap in (left, right)]

    def _devices(self, port: Port, shape: Shape) -> list[str]:
        lines = [
            f"link add name {self._shapers[port]} up type veth peer name {port.interface}",
            f"link set dev {port.interface} up",
            f"link set dev {self._taps[port]} up",
        ]
        if shape.mtu:
            wide, narrow = self._funnel(port)
            lines += [
                f"link add name {wide} up type veth peer name {narrow}",
                f"link set dev {narrow} mtu {shape.mtu - _VLAN_TAG_BYTES} up",
            ]
        return lines

    def _funnel(self, port: Port) -> tuple[str, str]:
        return f"{self._taps[port]}.in", f"{self._taps[port]}.out"

    def _disciplines(self, port: Port, shape: Shape) -> list[str]:
        shaper, tap = self._shapers[port], self._taps[port]
        lines = _redirect(tap, shaper)
        if shape.mtu:
            wide, narrow = self._funnel(port)
            lines += [*_redirect(shaper, wide), *_redirect(narrow, tap)]
        else:
            lines += _redirect(shaper, tap)
        if port in self._on_air:
            return [*lines, f"qdisc replace dev {tap} root noqueue"]
        return [
            *lines,
            f"qdisc replace dev {tap} root {_netem(shape) if self.netem else 'noqueue'}",
            f"qdisc add dev {shaper} root handle 1: htb default 1",
        ]

    def _start_wirefilter(self, wire: Wire) -> subprocess.Popen[bytes]:
        (left, rightward), (right, leftward) = wire.ends.items()
        # wirefilter splits its two plugs at the first colon, so the left one is named by a file.
        alias = self._directory / self._taps[left]
        alias.write_text(f"tap://{self._taps[left]}\n")
        argv = ["wirefilter", "-v", f"{alias}:tap://{self._taps[right]}"]
        for way, shape in (("LR", rightward), ("RL", leftward)):
            argv += ["-d", f"{way}{shape.delay_ms:f}", "-l", f"{way}{shape.loss_percent:f}"]
        return start_data_plane(argv, self._directory / "wirefilter.log")
