"""What the testbed needs from the machine."""

import math
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from hubcache._errors import HubcacheError, InputError

START_TIMEOUT_VARIABLE = "HUBCACHE_START_TIMEOUT_S"


@dataclass(frozen=True)
class Package:
    """A Debian package."""

    purpose: str
    """`testbed`, `watch` or `test`."""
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


def require(*purposes: str) -> None:
    """Raise HubcacheError unless this process can run a testbed for these purposes."""
    if sys.platform != "linux":
        raise HubcacheError("the testbed needs Linux; the Vagrantfile makes a machine for it")
    problems = []
    if missing := [p.name for p in packages() if p.purpose in purposes and not p.installed]:
        problems.append(
            "the testbed needs programs that are missing; "
            f"`./run setup` or `apt-get install {' '.join(missing)}` installs them"
        )
    if os.geteuid() != 0:
        problems.append(
            "the testbed needs root to make its network namespaces, virtual links and switches; "
            "run the command with sudo"
        )
    if problems:
        raise HubcacheError(". Also, ".join(problems))
