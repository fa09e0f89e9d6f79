"""Plain network namespaces that stand for an operator's machines, with no `emulation`."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
_ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"}
_ENVIRONMENT["PYTHONPATH"] = str(DOCS.parent)
_OPEN_VSWITCH = """
ovsdb-tool create
ovsdb-server --remote=punix:$OVS_RUNDIR/db.sock --pidfile --detach -vsyslog:off -vconsole:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:off
"""


def how_to(page):
    """A page's cluster file, and each of its commands with where it is run."""
    text = (DOCS / page).read_text(encoding="utf-8")
    [cluster] = re.findall(r"```yaml\n(# cluster.yaml\n.*?)```", text, re.DOTALL)
    steps = re.findall(r"```sh\n# on (.*?)\n(.*?)```", text, re.DOTALL)
    assert len(steps) == text.count("```sh")
    return cluster, steps


class Machines:
    """All share one directory, and every process in them ends with `close`."""

    def __init__(self, directory, names):
        self.directory = directory
        isolated = [
            "unshare",
            "--net",
            "--mount",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
        ]
        self._holder = subprocess.Popen(
            [*isolated, "sh", "-c", "mount -t tmpfs none /run && echo ready && cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"ready\n"
        for name in names:
            (directory / name).mkdir()
            (directory / name / "variables").touch()
            self.run(f"ip netns add {name}; ip -n {name} link set lo up")
            self.on(name, "sysctl -qew net.ipv6.conf.default.disable_ipv6=1")
            if name.startswith("switch"):
                self.on(name, _OPEN_VSWITCH)

    def close(self):
        self._holder.communicate()

    def run(self, script, prefix=()):
        """Its output. Files hold that, since a service that it starts would keep a pipe open."""
        spaces = f"/proc/{self._holder.pid}/ns"
        enter = [f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]
        with tempfile.TemporaryFile("a+") as output, (self.directory / "log").open("a") as log:
            done = subprocess.run(
                ["nsenter", *enter, f"--wd={self.directory}", *prefix, "bash", "-eac", script],
                env=_ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                timeout=150,
                check=False,
            )
            output.seek(0)
            assert done.returncode == 0, script + (self.directory / "log").read_text()[-4000:]
            return output.read()

    def on(self, name, script):
        """Each machine keeps its shell's variables from one step to the next."""
        own = self.directory / name
        return self.run(
            f"OVS_RUNDIR={own} OVS_DBDIR={own} OVS_LOGDIR={own}; . {own}/variables\n{script}\n"
            f"export -p | grep '^declare -x' > {own}/variables",
            ["ip", "netns", "exec", name],
        )

    def json(self, name, script):
        return json.loads(self.on(name, script))

    def cable(self, near, near_name, far, far_name):
        self.run(
            f"ip link add {near_name} netns {near} type veth peer name {far_name} netns {far}\n"
            f"ip netns exec {near} ethtool -K {near_name} tx off\n"
            f"ip netns exec {far} ethtool -K {far_name} tx off"
        )
