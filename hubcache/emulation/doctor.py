"""What a machine has and lacks for running hubcache, and how to mend it."""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

from hubcache.emulation.testbed.requirements import packages, system_path

_PROBE_TIMEOUT_S = 20
_VETH = "ip link add one type veth peer name two"

# What the testbed asks of the kernel: a name, the modules behind it, and commands that use it.
_KERNEL_NEEDS = (
    ("virtual links", "veth", _VETH),
    ("rate limits", "sch_tbf", "tc qdisc add dev lo root tbf rate 1mbit burst 4k limit 9k"),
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
    (
        "kernel datapath",
        "openvswitch",
        "ovs-dpctl add-dp probe",
        "one thread forwards every packet",
    ),
    ("netem", "sch_netem", "tc qdisc add dev lo root netem", "wirefilter delays the links"),
)


@dataclass(frozen=True)
class Check:
    purpose: str
    """`core`, which every command needs, or `testbed`, `watch` or `test`."""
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
    programs = list(_programs())
    needed = [check for check in programs if check.purpose == "testbed"]
    yield from needed
    if not any(check.name == "ffmpeg" and check.state == "missing" for check in needed):
        yield _encoder()
    if os.geteuid() != 0:
        yield Check("testbed", "root", "missing", "so the kernel was not tried", "use sudo")
    else:
        yield Check("testbed", "root", "ok")
        if all(check.state == "ok" for check in needed):
            yield from _kernel()
        else:
            yield Check("testbed", "kernel", "note", "not tried until the programs are there")
    yield from (check for check in programs if check.purpose != "testbed")


def _programs() -> Iterator[Check]:
    for package in packages():
        programs = " ".join(package.programs)
        if package.installed:
            yield Check(package.purpose, package.name, "ok")
        else:
            fix = f"sudo apt-get install --no-install-recommends {package.name}"
            yield Check(package.purpose, package.name, "missing", f"provides {programs}", fix)


def _encoder() -> Check:
    source = ["-f", "lavfi", "-i", "color=size=64x64", "-frames:v", "1"]
    if failure := _failure("ffmpeg", "-v", "error", *source, "-c:v", "libx264", "-f", "null", "-"):
        return Check(
            "testbed", "H.264 encoder", "missing", failure, "install an ffmpeg with libx264"
        )
    return Check("testbed", "H.264 encoder", "ok")


def _kernel() -> Iterator[Check]:
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc"]
    if failure := _failure(*private, "mount", "-t", "sysfs", "sysfs", "/sys"):
        fix = "use a privileged container, or a virtual machine"
        yield Check("testbed", "namespaces", "missing", failure, fix)
        return
    yield Check("testbed", "namespaces", "ok")
    needs = list(_KERNEL_NEEDS)
    for name, module, script, fallback in _KERNEL_WANTS:
        if _failure(*private, "sh", "-c", script):
            detail = f"absent, so {fallback}"
            yield Check("testbed", name, "note", detail, f"sudo modprobe {module}")
            needs = [*_KERNEL_NEEDS, ("tap devices", "tun", "ip tuntap add one mode tap")]
        else:
            yield Check("testbed", name, "ok")
    for name, modules, script in needs:
        if failure := _failure(*private, "sh", "-c", script):
            yield Check("testbed", name, "missing", failure, f"sudo modprobe -a {modules}")
        else:
            yield Check("testbed", name, "ok")


def _failure(*argv: str) -> str | None:
    """Why a command failed, or None if it did not."""
    try:
        done = subprocess.run(
            argv,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_TIMEOUT_S,
            env={**os.environ, "PATH": system_path()},
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    if done.returncode == 0:
        return None
    return done.stderr.strip().partition("\n")[0] or f"status {done.returncode}"
