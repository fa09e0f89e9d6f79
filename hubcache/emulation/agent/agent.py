"""Process 1 of a testbed's private namespaces. It builds the network and starts its processes.

It obeys one connection. When that closes, for whatever reason, it deletes the work directory and
exits, and the kernel then ends every process, interface and namespace of the testbed.
"""

import contextlib
import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from multiprocessing.connection import Connection
from operator import attrgetter
from pathlib import Path
from typing import NoReturn

from hubcache._errors import HubcacheError, InputError
from hubcache.emulation.agent.links import Wires
from hubcache.emulation.agent.ovs import OpenVSwitch
from hubcache.emulation.agent.programs import run, succeeds
from hubcache.emulation.agent.spec import SWITCHES, TestbedSpec


class Agent:
    """Does what needs to be inside the namespaces. The testbed calls it as `Sandbox.agent`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._spawned: list[subprocess.Popen[bytes]] = []
        self._parts: list[OpenVSwitch | Wires] = []
        self._shell_wanted = threading.Event()

    def prepare(self) -> None:
        """Make the namespace fit for the controller."""
        run(["mount", "-t", "sysfs", "sysfs", "/sys"])
        run(["sysctl", "-qew", "net.ipv6.conf.all.disable_ipv6=1"])
        run(["ip", "link", "set", "lo", "up"])

    def check_congestion_control(self, wanted: str | None) -> str:
        """The algorithm that the hosts will use, if their routes ask for `wanted`."""
        settings = Path("/proc/sys/net/ipv4")
        if wanted is None:
            return (settings / "tcp_congestion_control").read_text().strip()
        route = ["127.0.0.2", "dev", "lo", "congctl", wanted]
        if not succeeds(["ip", "route", "add", *route]):
            offered = (settings / "tcp_available_congestion_control").read_text().split()
            raise InputError(
                f"congestion_control: this kernel has no {wanted!r}; it has "
                f"{', '.join(sorted(offered))}, and `modprobe tcp_NAME` loads others"
            )
        run(["ip", "route", "del", *route])
        return wanted

    def build(self, spec: TestbedSpec) -> dict[str, str]:
        """Make everything but the bridges, and say how it was made."""
        # Imported late, so that the agent is already watching its connection.
        from hubcache.emulation.agent.network import Network

        self.ovs = OpenVSwitch(self._subdirectory("ovs"))
        self._parts.append(self.ovs)
        self.wires = Wires(spec.wires, self._subdirectory("wires"), spec.seed)
        self._parts.append(self.wires)
        self.network = Network(spec, self.ovs.datapath, self.wires)
        delay = "netem" if self.wires.netem else "wirefilter"
        return {"datapath": self.ovs.datapath, "delay": delay}

    def spawn(self, host: str, argv: Sequence[str], stdout: Path, stderr: Path) -> int:
        """Start a process, and return the number that later requests know it by."""
        entry = [] if host == SWITCHES else self.network.entry(host)
        with stdout.open("ab") as out, stderr.open("ab") as err:
            self._spawned.append(
                subprocess.Popen(
                    [*entry, *argv],
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    process_group=0,
                )
            )
        return len(self._spawned) - 1

    def poll(self, *numbers: int) -> list[int | None]:
        return [self._spawned[number].poll() for number in numbers]

    def send_signal(self, number: int, signal_number: int) -> None:
        self._spawned[number].send_signal(signal_number)

    def kill_group(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._spawned[number].pid, signal.SIGKILL)

    def resident_bytes(self, number: int) -> int:
        """A process's memory, which is 0 once it has ended."""
        with contextlib.suppress(FileNotFoundError):
            pages = Path(f"/proc/{self._spawned[number].pid}/statm").read_text().split()[1]
            return int(pages) * os.sysconf("SC_PAGE_SIZE")
        return 0

    def check_daemons(self) -> None:
        for daemon in self._daemons:
            if (status := daemon.poll()) is not None:
                raise HubcacheError(f"the testbed's {daemon.args!s} ended with status {status}")

    def open_shell(self) -> None:
        self._shell_wanted.set()

    def shell_is_open(self) -> bool:
        return self._shell_wanted.is_set()

    def interrupt_shell(self) -> None:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    def serve(self, connection: Connection) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                name, arguments, keywords = connection.recv()
                try:
                    reply = attrgetter(name)(self)(*arguments, **keywords)
                except InputError as error:
                    reply = InputError(str(error))
                except (HubcacheError, OSError) as error:
                    reply = HubcacheError(str(error))
                except BaseException:  # Mininet reports some failures with exit()
                    reply = HubcacheError(f"the testbed failed:\n{traceback.format_exc()}")
                connection.send(reply)

    def serve_shells(self) -> NoReturn:
        """Mininet's prompt needs the main thread, where Ctrl-C arrives."""
        while True:
            with contextlib.suppress(KeyboardInterrupt):
                self._shell_wanted.wait()
                try:
                    self.network.prompt()
                finally:
                    self._shell_wanted.clear()

    def end_with(self, connection: Connection) -> NoReturn:
        hangup = select.poll()
        hangup.register(connection, select.POLLRDHUP)
        hangup.poll()
        # Their children, or a request in progress, may still write: hence several passes.
        for _ in range(20):
            for process in [*self._spawned, *self._daemons]:
                process.kill()
            shutil.rmtree(self._directory, ignore_errors=True)
            if not self._directory.exists():
                break
        os._exit(0)

    @property
    def _daemons(self) -> list[subprocess.Popen[bytes]]:
        return [process for part in self._parts for process in part.processes]

    def _subdirectory(self, name: str) -> Path:
        path = self._directory / name
        path.mkdir()
        return path


def main(directory: str, control: str) -> None:
    if os.getpid() != 1:
        sys.exit("the testbed's agent runs only as process 1 of its own namespaces")
    os.set_inheritable(int(control), False)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    connection = Connection(int(control))
    agent = Agent(Path(directory))
    threading.Thread(target=agent.end_with, args=(connection,)).start()
    threading.Thread(target=agent.serve, args=(connection,)).start()
    agent.serve_shells()


if __name__ == "__main__":
    main(*sys.argv[1:])
