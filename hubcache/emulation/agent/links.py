"""Links with a rate and a delay.

Each end of a wire is a veth pair: the port that the switch holds, and a shaper that faces it.
What one port sends is redirected, through wirefilter where the kernel lacks netem, to the queue
of the other end's shaper:

    port -- shaper => tap -- wirefilter -- tap => shaper (queue) -- port

No queue sits on a port itself, because Open vSwitch resets the queue of a port that it adopts,
and because its userspace datapath sends on all ports through one socket, whose buffer a single
full queue would use up.
"""

import math
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.programs import batch, start_data_plane, succeeds
from hubcache.emulation.agent.spec import Port, Shape, Wire

_FRAME_BYTES = 1514
_QUEUE_S = 0.1
_LEAST_QUEUE_FRAMES = 16
_UNSHAPED_QUEUE_FRAMES = 100_000
# A larger bucket would let the head of each segment through faster than the link's rate.
_BURST_S = 0.002


def queue_discipline(shape: Shape, netem: bool) -> str:
    """The `tc qdisc` arguments for one direction. Without netem they leave out its delay."""
    if shape.silent:
        return "pfifo limit 0"
    delay = f"netem delay {shape.delay_ms * 1000:.0f}us"
    if shape.rate_mbps is None:
        return f"{delay if netem else 'pfifo'} limit {_UNSHAPED_QUEUE_FRAMES}"
    bytes_per_s = max(shape.rate_mbps * 1e6 / 8, 1)
    rate = f"rate {bytes_per_s * 8:.0f}bit"
    queue_bytes = max(bytes_per_s * _QUEUE_S, _LEAST_QUEUE_FRAMES * _FRAME_BYTES)
    if netem:
        # Its limit counts the packets that are being delayed too, and small ones as whole ones.
        frames = (queue_bytes + 2 * bytes_per_s * shape.delay_ms / 1000) / _FRAME_BYTES
        return f"{delay} {rate} limit {math.ceil(frames)}"
    burst_bytes = max(bytes_per_s * _BURST_S, 2 * _FRAME_BYTES)
    return f"tbf {rate} burst {burst_bytes:.0f} limit {queue_bytes:.0f}"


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
    """Makes the ports of every wire, in the current namespace."""

    def __init__(self, wires: Sequence[Wire], directory: Path) -> None:
        self.netem = _has_netem()
        if not self.netem and not shutil.which("wirefilter"):
            raise HubcacheError(
                "links cannot be delayed: this kernel has no netem, and wirefilter is missing; "
                "install the package vde-wirefilter"
            )
        ports = [port for wire in wires for port in wire.ends]
        self._shapers = {port: f"shaper.{index}" for index, port in enumerate(ports)}
        self._taps = {port: f"tap.{index}" for index, port in enumerate(ports)}
        self._far_end = {port: ports[index ^ 1] for index, port in enumerate(ports)}
        batch("ip", (line for port in ports for line in self._devices(port)))
        batch("tc", (line for port in ports for line in self._redirects(port)))
        batch("tc", (self._queue(*end) for wire in wires for end in wire.ends.items()))
        self.processes = [] if self.netem else [self._delay(wire, directory) for wire in wires]

    def reshape(self, sender: Port, shape: Shape) -> None:
        """Change the rate or the silence of what `sender` sends."""
        batch("tc", [self._queue(sender, shape)])

    def set_carrier(self, port: Port, up: bool) -> None:
        """Give or take the carrier of both ends of the wire."""
        ends = (port, self._far_end[port])
        batch("ip", (f"link set {self._shapers[end]} {'up' if up else 'down'}" for end in ends))

    def _devices(self, port: Port) -> list[str]:
        shaper, tap = self._shapers[port], self._taps[port]
        lines = [
            f"link add name {shaper} up type veth peer name {port.interface}",
            f"link set dev {port.interface} up",
        ]
        return lines if self.netem else [*lines, f"tuntap add {tap} mode tap", f"link set {tap} up"]

    def _redirects(self, port: Port) -> list[str]:
        shaper, tap = self._shapers[port], self._taps[port]
        if self.netem:
            return _redirect(shaper, self._shapers[self._far_end[port]])
        return [
            *_redirect(shaper, tap),
            *_redirect(tap, shaper),
            f"qdisc replace dev {tap} root noqueue",
        ]

    def _queue(self, sender: Port, shape: Shape) -> str:
        shaper = self._shapers[self._far_end[sender]]
        return f"qdisc replace dev {shaper} root {queue_discipline(shape, self.netem)}"

    def _delay(self, wire: Wire, directory: Path) -> subprocess.Popen[bytes]:
        (left, rightward), (right, leftward) = wire.ends.items()
        # wirefilter splits its two plugs at the first colon, so the left one is named by a file.
        alias = directory / self._taps[left]
        alias.write_text(f"tap://{self._taps[left]}\n")
        argv = ["wirefilter", "-v", f"{alias}:tap://{self._taps[right]}"]
        argv += ["-d", f"LR{rightward.delay_ms:f}", "-d", f"RL{leftward.delay_ms:f}"]
        return start_data_plane(argv, directory / "wirefilter.log")
