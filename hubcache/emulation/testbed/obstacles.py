"""Why this process may not make namespaces or tap devices. The kernel's errors do not say."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

_PROC = Path("/proc")
_TUN = Path("/dev/net/tun")
_CAP_SYS_ADMIN = 21
_LEAVE_CONTAINER = "use a privileged container, or a virtual machine"


@dataclass(frozen=True)
class Obstacle:
    """Something that keeps the testbed from running, and what removes it."""

    cause: str
    fix: str


def explain_namespaces(failure: str) -> Obstacle:
    """The cause of what `unshare`, or a `mount` inside it, printed."""
    root = os.geteuid() == 0
    for kind in ("net", "mnt", "pid", *(() if root else ("user",))):
        if _sysctl(name := f"user.max_{kind}_namespaces") == "0":
            return Obstacle(f"{name} is 0", f"sudo sysctl {name}=15000")
    if root:
        if not int(_status("CapEff") or "0", 16) >> _CAP_SYS_ADMIN & 1:
            return Obstacle("root lacks CAP_SYS_ADMIN here, as in a container", _LEAVE_CONTAINER)
    elif _sysctl(name := "kernel.unprivileged_userns_clone") == "0":
        return Obstacle(f"{name} is 0", f"use sudo, or: sudo sysctl {name}=1")
    # A filter refuses the system call itself. AppArmor lets it pass, and refuses what follows.
    if "unshare failed: Operation not permitted" in failure and _status("Seccomp") == "2":
        fix = f"{_LEAVE_CONTAINER}; in a systemd unit, drop RestrictNamespaces"
        return Obstacle("a seccomp filter is in force, and unshare is refused", fix)
    if not root and _sysctl(name := "kernel.apparmor_restrict_unprivileged_userns") == "1":
        cause = "AppArmor restricts user namespaces, as it does on Ubuntu"
        return Obstacle(cause, f"use sudo, or: sudo sysctl {name}=0")
    if not root and "mount" in failure and (covered := _covered_kernel_file()):
        return Obstacle(f"a mount covers {covered}, as in a container", _LEAVE_CONTAINER)
    return Obstacle(failure, _LEAVE_CONTAINER if root else "use sudo")


def tap_obstacle() -> Obstacle | None:
    """A user namespace gives no right to a device's file."""
    try:
        os.close(os.open(_TUN, os.O_RDWR))
    except OSError as error:
        if not _TUN.exists():
            return Obstacle(
                f"{_TUN} does not exist", "sudo modprobe tun, or give the container that device"
            )
        if not os.access(_TUN, os.R_OK | os.W_OK):
            cause = f"{_TUN} has mode {_TUN.stat().st_mode & 0o777:04o}"
            return Obstacle(cause, f"use sudo, or give it the usual mode: sudo chmod 666 {_TUN}")
        fix = "sudo modprobe tun, or give the container that device"
        return Obstacle(f"{_TUN}: {error.strerror}", fix)
    return None


def _read(path: str) -> str:
    with contextlib.suppress(OSError):
        return (_PROC / path).read_text(errors="replace").strip()
    return ""


def _sysctl(name: str) -> str:
    return _read("sys/" + name.replace(".", "/"))


def _status(field: str) -> str:
    found = re.search(rf"^{field}:\s*(\S+)", _read("self/status"), re.MULTILINE)
    return found[1] if found else ""


def _covered_kernel_file() -> str | None:
    """A user namespace may mount /proc and /sys anew only if no part of them is hidden."""
    points = (line.split()[1] for line in _read("self/mounts").splitlines())
    # The kernel keeps empty folders for other file systems, and those hide nothing.
    hiding = r"/proc/(?!sys/fs/binfmt_misc|fs/nfsd)|/sys/(?!fs/|kernel/|firmware/efi/)"
    return next((point for point in points if re.match(hiding, point)), None)
