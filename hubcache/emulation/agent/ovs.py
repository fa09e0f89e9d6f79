"""An Open vSwitch of the testbed's own, which shares no file or socket with the machine's."""

import os
import time
from pathlib import Path

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.programs import run, start_data_plane, succeeds


class OpenVSwitch:
    """Starts the daemons, and points every program started later at them."""

    def __init__(self, directory: Path) -> None:
        for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
            os.environ[variable] = str(directory)
        database, socket = directory / "conf.db", directory / "db.sock"
        log = directory / "ovs.log"
        quiet = ["--pidfile", "-vsyslog:off", "-vconsole:info"]
        run(["ovsdb-tool", "create", str(database)])
        server = start_data_plane(
            ["ovsdb-server", str(database), f"--remote=punix:{socket}", *quiet], log
        )
        while not succeeds(["ovs-vsctl", "--no-wait", "init"]):
            if server.poll() is not None:
                raise HubcacheError(f"ovsdb-server did not start: {log.read_text().strip()}")
            time.sleep(0.01)
        self.datapath = "kernel" if _has_kernel_datapath() else "user"
        self._switch = start_data_plane(["ovs-vswitchd", *quiet], log)
        self.processes = [self._switch, server]

    def forwarding_cpu_s(self) -> float:
        """CPU time of the one thread that moves every packet of the userspace datapath."""
        pid = self._switch.pid
        fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def _has_kernel_datapath() -> bool:
    """A datapath belongs to its network namespace, so trying to make one disturbs nothing."""
    return succeeds(["ovs-dpctl", "add-dp", "probe"]) and succeeds(["ovs-dpctl", "del-dp", "probe"])
