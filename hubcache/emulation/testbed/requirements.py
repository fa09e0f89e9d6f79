"""What the testbed needs from the machine."""

import math
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from hubcache._errors import HubcacheError, InputError
from hubcache.emulation.testbed.obstacles import Obstacle, explain_namespaces, tap_obstacle

START_TIMEOUT_VARIABLE = "HUBCACHE_START_TIMEOUT_S"
TRY_NETEM = "tc qdisc add dev lo root netem"
TRY_DATAPATH = "ovs-dpctl add-dp probe"

_PROBE_TIMEOUT_S = 20


@dataclass(frozen=True)
class Package:
    """A Debian package."""

    purpose: str
    """One of those that packages.txt explains."""
    name: str
    programs: tuple[str, ...]

    @property
    def installed(self) -> bool:
        return all(shutil.which(program, path=system_path()) for program in self.programs)


def system_path() -> str:
    """PATH with the administrator's directories, which `su` and cron leave out."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def packages() -> list[Package]:
    lines = (Path(__file__).parents[1] / "packages.txt").read_text().splitlines()
    rows = (line.split() for line in lines if line and not line.startswith("#"))
    return [Package(purpose, name, tuple(programs)) for purpose, name, *programs in rows]


def start_timeout_s(sites: int) -> float:
    """How long each step of a testbed's start may take. A slow machine's environment sets it."""
    text = os.environ.get(START_TIMEOUT_VARIABLE, "").strip()
    if not text:
        return 60 + 3 * sites
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"{START_TIMEOUT_VARIABLE}: {text!r} is not a number of seconds above 0")
    return seconds


def unshare() -> list[str]:
    """The prefix of a command that runs as root of namespaces of its own."""
    user = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *user, "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def failure_of(*argv: str) -> str | None:
    """Why a command failed, or None if it did not."""
    try:
        done = subprocess.run(
            argv,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_TIMEOUT_S,
            env={**os.environ, "PATH": system_path(), "LC_ALL": "C"},
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    if done.returncode == 0:
        return None
    return done.stderr.strip().partition("\n")[0] or f"status {done.returncode}"


def kernel_refusal(script: str) -> str | None:
    """Why a script fails in namespaces like the testbed's, which end with it."""
    return failure_of(*unshare(), "sh", "-c", script)


def namespace_obstacle() -> Obstacle | None:
    failure = kernel_refusal("mount -t sysfs sysfs /sys")
    return explain_namespaces(failure) if failure else None


def require(*purposes: str) -> None:
    """Raise HubcacheError unless this process can run a testbed for these purposes."""
    if sys.platform != "linux":
        raise HubcacheError("the testbed needs Linux; the Vagrantfile makes a machine for it")
    start_timeout_s(0)
    absent = [package for package in packages() if not package.installed]
    missing = [package.name for package in absent if package.purpose in purposes]
    problems = []
    if obstacle := namespace_obstacle():
        problems.append(
            f"the testbed needs root or user namespaces, but {obstacle.cause}; {obstacle.fix}"
        )
    elif not missing:
        # The kernel is asked only where the way round it is closed.
        fallbacks = [package.name for package in absent if package.purpose == "delay"]
        if fallbacks and kernel_refusal(TRY_NETEM):
            missing = fallbacks
        if (obstacle := tap_obstacle()) and kernel_refusal(f"{TRY_NETEM} && {TRY_DATAPATH}"):
            problems.append(
                "the testbed needs tap devices where netem or the kernel datapath is absent, "
                f"but {obstacle.cause}; {obstacle.fix}"
            )
    if missing:
        problems.insert(
            0,
            "the testbed needs programs that are missing; "
            f"`./run setup` or `apt-get install {' '.join(missing)}` installs them",
        )
    if problems:
        raise HubcacheError(". Also, ".join(problems))
