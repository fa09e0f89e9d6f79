"""A QEMU guest that sees this machine's programs, cannot change them, and has no network device."""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hubcache import HubcacheError

GUEST_MARK = "hubcache.guest"
"""A word on the guest's kernel command line."""
SCENARIO = Path(__file__).with_name("faults.yaml")

_MACHINE = (
    *("-nodefaults", "-no-user-config", "-no-reboot", "-nic", "none", "-display", "none"),
    # NumPy needs the instructions of this processor, and later ones are slow to emulate.
    *("-accel", "tcg", "-cpu", "Nehalem", "-m", "4G", "-serial", "stdio"),
    # Time follows the instructions, so time-outs and measurements hold however slow the guest is.
    *("-icount", "shift=0,sleep=on"),
)
_KERNEL_ARGUMENTS = (
    "console=ttyS0 loglevel=1 panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests "
    f"tsc=reliable no_timer_check {GUEST_MARK} "
    # QEMU translates a library anew for each address that it is loaded at.
    "norandmaps"
)
_SCRIPT = """\
export PATH=/usr/sbin:/usr/bin
stty -onlcr
ip link set lo up
cd {directory}
{{ {command}; echo $? >/run/job/status; }} </dev/null 2>&1 | cat
stty onlcr  # waits until the console has sent everything
echo o >/proc/sysrq-trigger
sleep 60
"""


def run_in_guest(kernel, argv, directory, folders, sources):
    """The exit status of a command. The guest sees /usr, /etc and `folders` where the host does.

    It sees the folders in `sources` as they are now, so that they may be edited while it runs.
    """
    mounts = [(folder, folder) for folder in _outermost([Path("/usr"), Path("/etc"), *folders])]
    mounts.append((kernel.modules, Path("/usr/lib/modules", kernel.release)))
    with tempfile.TemporaryDirectory(prefix="hubcache-guest-") as scratch:
        job = Path(scratch, "job")
        job.mkdir()
        for index, source in enumerate(sources):
            mounts.append((shutil.copytree(source, Path(scratch, str(index))), source))
        command = ["qemu-system-x86_64", *_MACHINE, "-append", _KERNEL_ARGUMENTS]
        command += ["-kernel", kernel.image, "-initrd", kernel.initramfs(), *_share("job", job)]
        for index, (source, _) in enumerate(mounts):
            command += _share(f"host{index}", source, "readonly=on")
        (job / "folders").write_text(
            "".join(f"host{index} {target}\n" for index, (_, target) in enumerate(mounts))
        )
        (job / "script").write_text(
            _SCRIPT.format(directory=shlex.quote(str(directory)), command=shlex.join(argv))
        )
        # QEMU would leave a terminal in raw mode and non-blocking, so it gets a pipe.
        with subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
        ) as qemu:
            while output := qemu.stdout.read1():
                sys.stdout.buffer.write(output)
                sys.stdout.buffer.flush()
        if not (job / "status").exists():
            raise HubcacheError("the guest stopped before its command had ended")
        return int((job / "status").read_text())


def _share(tag, folder, *options):
    path = str(folder).replace(",", ",,")
    settings = (f"path={path}", f"mount_tag={tag}", "security_model=none", "multidevs=remap")
    return ["-virtfs", ",".join(["local", *settings, *options])]


def _outermost(folders):
    real = {folder.resolve() for folder in folders if folder.is_dir()}
    return sorted(folder for folder in real if real.isdisjoint(folder.parents))
