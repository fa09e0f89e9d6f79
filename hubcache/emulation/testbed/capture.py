"""Packets of a link or a host, written to pcap files by tcpdump."""

import os
import re
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import HubcacheError, InputError
from hubcache.emulation.agent.spec import HOST_INTERFACE, SWITCHES
from hubcache.emulation.scenario.blueprint import Blueprint
from hubcache.emulation.testbed.requirements import require, start_timeout_s
from hubcache.emulation.testbed.sandbox import Process, wait_until
from hubcache.emulation.testbed.testbed import Testbed

# Each packet is written as it comes, so that a file can be read while it grows. The buffer then
# gives every packet a slot of the snapshot's length, so that is only just above a whole frame.
_TCPDUMP = ("tcpdump", "-Z", "root", "-n", "--immediate-mode", "-U", "-s", "2000", "-B", "16384")


@dataclass(frozen=True)
class CapturePoint:
    """An interface, on which both directions are seen."""

    host: str
    interface: str
    name: str
    """Of its file, without the suffix."""


def require_capture() -> None:
    require("testbed", "capture")
    if os.geteuid() != 0:
        raise HubcacheError("capturing needs root, since tcpdump does not run in a user namespace")


def capture_points(blueprint: Blueprint, where: str) -> list[CapturePoint]:
    """`where` is `A-B`, `backhaul`, `SITE-backhaul` or a host. Parallel links have a point each."""
    ends = {way: [lane.start for lane in lanes] for way, lanes in blueprint.lanes.items()}
    for site, wire in blueprint.backhauls.items():
        ends.setdefault((site, "backhaul"), [next(iter(wire.ends))])
    hosts = [*blueprint.users, *blueprint.edge_hosts]
    where = where.strip()
    name = re.sub(r"[^\w.-]|^\.", "-", where)
    if where in hosts:
        return [CapturePoint(where, HOST_INTERFACE, name)]
    wanted = f"{blueprint.hub},backhaul" if where == "backhaul" else where
    found = [pair for pair in ends if wanted in ("-".join(pair), ",".join(pair))]
    if len(found) > 1:
        raise InputError(f"{where!r} could be {' or '.join(map(','.join, found))}; write it so")
    if not found:
        known = [*map("-".join, ends), "backhaul", *hosts]
        raise InputError(
            f"there is no link or host {where!r}{suggestion(where, known)} "
            f"(a link is written as {known[0]}, and the hub's backhaul as backhaul)"
        )
    return [
        CapturePoint(SWITCHES, port.interface, f"{name}.{number}" if number > 1 else name)
        for number, port in enumerate(ends[found[0]], 1)
    ]


@contextmanager
def capturing(
    bed: Testbed, points: Sequence[CapturePoint], directory: Path, say: Callable[[str], None]
) -> Iterator[list[Path]]:
    """Gives the files. They are complete when it ends, or else `say` hears what they lack."""

    def finish(tcpdump: Process, file: Path) -> None:
        bed.capture_files.discard(file)
        tcpdump.send_signal(signal.SIGTERM)
        done = tcpdump.wait()
        if done.returncode:
            raise HubcacheError(f"the capture {file} failed: {done.stderr.strip()}")
        if lost := re.search(r"^([1-9]\d*) packets? dropped by kernel", done.stderr, re.MULTILINE):
            say(f"{file} lacks {lost[1]} packets, which came faster than tcpdump wrote them")

    files = [directory.absolute() / f"{point.name}.pcap" for point in points]
    with ExitStack() as stack:
        for point, file in zip(points, files, strict=True):
            if file in bed.capture_files:
                raise InputError(f"{file}: another capture is writing it")
            make_directory(directory)
            tcpdump = bed.spawn(point.host, *_TCPDUMP, "-i", point.interface, "-w", file)
            stack.callback(finish, tcpdump, file)
            bed.capture_files.add(file)
            _wait_until_listening(tcpdump)
        yield files


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _wait_until_listening(tcpdump: Process) -> None:
    def listening() -> bool:
        if tcpdump.poll() is not None:
            raise HubcacheError("tcpdump ended at its start")
        return "listening on" in tcpdump.stderr.read_text(errors="replace")

    wait_until(listening, "tcpdump to start", start_timeout_s(0), interval_s=0.01)
