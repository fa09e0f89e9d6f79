"""The one process that carries the frames of every lane of `air`, between tap devices."""

import contextlib
import fcntl
import math
import os
import select
import struct
import sys
import time
from collections.abc import Iterable, Mapping
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.air import Air
from hubcache.emulation.agent.programs import start_data_plane
from hubcache.emulation.agent.spec import Shape

_TUNSETIFF = 0x400454CA
_TAP_WITHOUT_HEADER = 0x1002
_LARGEST_FRAME_BYTES = 65536


class AirDaemon:
    """The agent's handle on the process. A lane is named after the tap that it reads."""

    def __init__(self, directory: Path, seed: int) -> None:
        address, self._log = str(directory / "air.sock"), directory / "air.log"
        argv = [sys.executable, "-P", "-m", __name__, address, str(seed)]
        self.process = start_data_plane(argv, self._log)
        while True:
            with contextlib.suppress(FileNotFoundError, ConnectionRefusedError):
                self._connection = Client(address)
                return
            if self.process.poll() is not None:
                raise self._ended()
            time.sleep(0.01)

    def join(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Make pairs of taps, each of which receives what the other sends."""
        self._ask(list(pairs), {})

    def reshape(self, shapes: Mapping[str, Shape]) -> None:
        self._ask([], shapes)

    def _ask(self, pairs: list[tuple[str, str]], shapes: Mapping[str, Shape]) -> None:
        try:
            self._connection.send((pairs, shapes))
            self._connection.recv()
        except (EOFError, OSError):
            raise self._ended() from None

    def _ended(self) -> HubcacheError:
        self.process.wait()
        cause = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return HubcacheError(f"the process that carries the radios' packets ended: {cause}")


def _make_tap(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER))
    return descriptor


def _carry(control: Connection, air: Air) -> None:
    lanes: dict[int, str] = {}
    outlets: dict[str, int] = {}
    inputs = select.epoll()
    inputs.register(control, select.EPOLLIN)
    while True:
        for lane, frame in air.arrived(time.monotonic()):
            try:  # noqa: SIM105, as suppress() would cost a microsecond a frame
                os.write(outlets[lane], frame)
            except OSError:
                pass  # A tap is down while its viewer is handed over.
        wait_s = max(air.quiet_until_s() - time.monotonic(), 0)
        # epoll's own time-out is in whole milliseconds.
        if not select.select([inputs], [], [], None if wait_s == math.inf else wait_s)[0]:
            continue
        for descriptor, _ in inputs.poll(0):
            if descriptor in lanes:
                frame = os.read(descriptor, _LARGEST_FRAME_BYTES)
                air.send(lanes[descriptor], frame, time.monotonic())
                continue
            pairs, shapes = control.recv()
            for pair in pairs:
                taps = [_make_tap(name) for name in pair]
                for name, inlet, outlet in zip(pair, taps, reversed(taps), strict=True):
                    lanes[inlet], outlets[name] = name, outlet
                    air.reshape(name, Shape(), time.monotonic())
                    inputs.register(inlet, select.EPOLLIN)
            for name, shape in shapes.items():
                air.reshape(name, shape, time.monotonic())
            control.send(None)


def main(address: str, seed: str) -> None:
    with Listener(address) as listener, contextlib.suppress(EOFError):
        _carry(listener.accept(), Air(seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
