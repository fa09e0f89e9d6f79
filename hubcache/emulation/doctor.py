"""What a machine has and lacks for running hubcache, and how to mend it."""

import os
import platform
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

from hubcache._errors import HubcacheError
from hubcache.emulation.testbed.obstacles import tap_obstacle
from hubcache.emulation.testbed.requirements import (
    TRY_DATAPATH,
    TRY_NETEM,
    Package,
    failure_of,
    kernel_refusal,
    namespace_obstacle,
    packages,
)

_VETH = "ip link add one type veth peer name two"

# What the testbed asks of the kernel: a name, the modules behind it, and commands that use it.
_KERNEL_NEEDS = (
    ("virtual links", "veth", _VETH),
    ("rate limits", "sch_htb", "tc qdisc add dev lo root htb"),
    (
        "packet redirection",
        "sch_ingress cls_u32 act_mirred",
        f"{_VETH} && tc qdisc add dev one ingress && tc filter add dev one parent ffff: "
        "u32 match u32 0 0 action mirred egress redirect dev two",
    ),
    (
        "address translation",
        "nft_chain_nat nft_redir",
        "nft 'add table ip t; add chain ip t c { type nat hook prerouting priority 0; }; "
        "add rule ip t c tcp dport 1 redirect'",
    ),
)
# What it can do without, and what it does then. Both of the fallbacks need tap devices.
_KERNEL_WANTS = (
    ("kernel datapath", "openvswitch", TRY_DATAPATH, "one thread forwards every packet"),
    ("netem", "sch_netem", TRY_NETEM, "wirefilter delays the links"),
)
_TRY_BRIDGE = "ip link add one type bridge"


@dataclass(frozen=True)
class Check:
    purpose: str
    """`core`, which every command needs, or a purpose of packages.txt."""
    name: str
    state: Literal["ok", "note", "missing"]
    detail: str = ""
    fix: str = ""


def examine() -> list[Check]:
    """It changes nothing: the kernel is tried in namespaces that end with each try."""
    return [*_python(), *_machine()]


def _python() -> Iterator[Check]:
    yield Check("core", "Python", "ok", f"{platform.python_version()} at {sys.executable}")
    names = _dependencies()
    if absent := [name for name in names if not _is_installed(name)]:
        fix = f"{sys.executable} -m pip install {' '.join(absent)}"
        yield Check("core", "Python libraries", "missing", ", ".join(absent), fix)
    elif names:
        yield Check("core", "Python libraries", "ok", f"all {len(names)}")
    else:
        yield Check("core", "Python libraries", "note", "not checked: hubcache is not installed")


def _dependencies() -> list[str]:
    """Those with a condition, such as an extra or a platform, are left out."""
    lines = (metadata.requires("hubcache") or []) if _is_installed("hubcache") else []
    return [re.split(r"[^\w.-]", line)[0] for line in lines if ";" not in line]


def _is_installed(name: str) -> bool:
    return any(True for _ in metadata.distributions(name=name))


def _machine() -> Iterator[Check]:
    if sys.platform != "linux":
        yield Check("testbed", "Linux", "missing", platform.system(), "vagrant up, in a checkout")
        return
    yield Check("testbed", "Linux", "ok", f"{platform.release()}, {os.cpu_count()} CPUs")
    # Players take other browsers too, so only the tests need the very packages that are listed.
    listed = (package for package in packages() if package.purpose != "delay")
    programs = [_program(p, "test" if p.purpose == "browser" else p.purpose) for p in listed]
    needed = [check for check in programs if check.purpose == "testbed"]
    yield from needed
    if not any(check.name == "ffmpeg" and check.state == "missing" for check in needed):
        yield _encoder()
    if all(check.state == "ok" for check in needed):
        yield from _kernel()
    else:
        yield Check("testbed", "kernel", "note", "not tried until the programs are there")
    yield from (check for check in programs if check.purpose != "testbed")
    yield from _browser_players()


def _browser_players() -> Iterator[Check]:
    try:
        from hubcache.emulation.audience import find_browser
        from hubcache.emulation.hosts.browser import LIBRARIES
    except ImportError:
        yield Check("browser", "players", "note", "not tried until the Python libraries are there")
        return
    for player in LIBRARIES:
        try:
            find_browser(player)
        except HubcacheError as error:
            cause, _, fix = str(error).partition("; ")
            yield Check("browser", player, "missing", cause, fix)
        else:
            yield Check("browser", player, "ok")


def _program(package: Package, purpose: str) -> Check:
    if package.installed:
        return Check(purpose, package.name, "ok")
    fix = f"sudo apt-get install --no-install-recommends {package.name}"
    return Check(purpose, package.name, "missing", f"provides {' '.join(package.programs)}", fix)


def _encoder() -> Check:
    source = ["-f", "lavfi", "-i", "color=size=64x64", "-frames:v", "1"]
    if failure := failure_of(
        "ffmpeg", "-v", "error", *source, "-c:v", "libx264", "-f", "null", "-"
    ):
        return Check(
            "testbed", "H.264 encoder", "missing", failure, "install an ffmpeg with libx264"
        )
    return Check("testbed", "H.264 encoder", "ok")


def _kernel() -> Iterator[Check]:
    if obstacle := namespace_obstacle():
        yield Check("testbed", "namespaces", "missing", obstacle.cause, obstacle.fix)
        return
    yield Check("testbed", "namespaces", "ok", "as root" if os.geteuid() == 0 else "without root")
    absent = set()
    for name, module, script, fallback in _KERNEL_WANTS:
        if kernel_refusal(script):
            absent.add(name)
            detail = f"absent, so {fallback}"
            yield Check("testbed", name, "note", detail, f"sudo modprobe {module}")
        else:
            yield Check("testbed", name, "ok")
    if "netem" in absent:
        yield from (_program(p, "testbed") for p in packages() if p.purpose == "delay")
    needs = list(_KERNEL_NEEDS)
    if not (obstacle := tap_obstacle()):
        needs.append(("tap devices", "tun", "ip tuntap add one mode tap"))
    elif absent:
        yield Check("testbed", "tap devices", "missing", obstacle.cause, obstacle.fix)
    else:
        detail = f"{obstacle.cause}, so neither airtime nor a viewer's link can be shaped"
        yield Check("testbed", "tap devices", "note", detail, obstacle.fix)
    for name, modules, script in needs:
        if failure := kernel_refusal(script):
            yield Check("testbed", name, "missing", failure, f"sudo modprobe -a {modules}")
        else:
            yield Check("testbed", name, "ok")
    if kernel_refusal(_TRY_BRIDGE):
        detail = "absent, so no cluster with a point-to-multipoint port can be emulated"
        yield Check("testbed", "bridge", "note", detail, "sudo modprobe bridge")
    else:
        yield Check("testbed", "bridge", "ok")
