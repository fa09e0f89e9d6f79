"""Running the system's programs from the agent."""

import contextlib
import os
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

from hubcache._errors import HubcacheError

# Packets must not wait behind the processes that send them.
_DATA_PLANE_NICENESS = -10


def run(argv: Sequence[str], text: str = "") -> str:
    """The output of a program that must succeed. `text` is its input."""
    done = subprocess.run(argv, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise HubcacheError(f"`{' '.join(argv):.200}` failed: {done.stderr.strip()}")
    return done.stdout


def succeeds(argv: Sequence[str]) -> bool:
    return subprocess.run(argv, capture_output=True, check=False).returncode == 0


def batch(program: str, lines: Iterable[str]) -> None:
    """Many `ip` or `tc` commands in one process."""
    run([program, "-batch", "-"], "".join(f"{line}\n" for line in lines))


def start_data_plane(argv: Sequence[str], log: Path) -> subprocess.Popen[bytes]:
    """Start a daemon that carries packets. Its input stays open, since wirefilter ends with it."""
    with log.open("ab") as output:
        process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=output, stderr=output)
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, _DATA_PLANE_NICENESS)
    return process
