"""Private network, mount and process namespaces, and the processes that run in them."""

import contextlib
import itertools
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.spec import MACHINE
from hubcache.emulation.testbed.requirements import system_path, unshare

if TYPE_CHECKING:
    from hubcache.emulation.agent.agent import Agent

# Each host holds a few files open, and Linux has terminals for 4,096 hosts. More is no better:
# Mininet closes every possible descriptor, one by one, for each host.
_OPEN_FILES = 16_384
# The longest socket path is 107 bytes, and Open vSwitch names its sockets after the bridges.
_LONGEST_DIRECTORY = 50

_Value = TypeVar("_Value")


class TimedOutError(HubcacheError):
    """What was waited for did not happen."""


def wait_until(
    condition: Callable[[], _Value | None], what: str, timeout_s: float, interval_s: float = 0.05
) -> _Value:
    """The first true value of `condition`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimedOutError(f"waited {timeout_s:g} s for {what}")
        time.sleep(interval_s)
    return value


def python_module(name: str, *arguments: object) -> list[str]:
    """The command for a module of this installation, whatever the current directory holds."""
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


def raise_file_limit() -> int:
    """Let this process open enough files for any testbed, or all it may. Gives that number."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < _OPEN_FILES:
        with contextlib.suppress(OSError, ValueError):  # only root may
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, _OPEN_FILES))
            hard = _OPEN_FILES
    files = min(hard, _OPEN_FILES)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, files), hard))
    return files


@dataclass(frozen=True)
class Process:
    """A process that the sandbox started, with its output in files."""

    sandbox: "Sandbox"
    handle: "int | subprocess.Popen[bytes]"
    """The agent's number for it, or the process itself if it is on the machine's own network."""
    argv: tuple[str, ...]
    stdout: Path
    stderr: Path

    def poll(self) -> int | None:
        """Its exit status, or None while it runs."""
        return self.sandbox.poll([self])[0]

    def send_signal(self, signal_number: int) -> None:
        if isinstance(self.handle, int):
            self.sandbox.agent.send_signal(self.handle, signal_number)
        else:
            self.handle.send_signal(signal_number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
        self.wait()

    def kill_with_children(self) -> None:
        assert isinstance(self.handle, int)
        self.sandbox.agent.kill_group(self.handle)

    def wait(self, timeout_s: float = 60) -> "subprocess.CompletedProcess[str]":
        what = f"`{' '.join(self.argv):.200}` to end"
        wait_until(lambda: self.poll() is not None, what, timeout_s, interval_s=0.005)
        output = (path.read_text(errors="replace") for path in (self.stdout, self.stderr))
        return subprocess.CompletedProcess(self.argv, self.poll() or 0, *output)

    def output(self, timeout_s: float = 60) -> str:
        """What it printed, once it has succeeded."""
        done = self.wait(timeout_s)
        if done.returncode:
            raise HubcacheError(
                f"`{' '.join(self.argv)}` ended with status {done.returncode}: "
                f"{(done.stderr or done.stdout).strip()}"
            )
        return done.stdout


@dataclass(frozen=True)
class _Remote:
    """Stands for an attribute of the agent, so that a call is written and checked as if local."""

    _call: Callable[..., Any]
    _path: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> "_Remote":
        return _Remote(self._call, (*self._path, name))

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        return self._call(".".join(self._path), arguments, keywords)


class Sandbox:
    """Everything in it ends, and its directory goes, when it is closed or this process dies."""

    def __init__(self) -> None:
        short = (
            len(tempfile.gettempdir()) <= _LONGEST_DIRECTORY and ":" not in tempfile.gettempdir()
        )
        self.directory = Path(tempfile.mkdtemp(prefix="hubcache-", dir=None if short else "/tmp"))
        (self.directory / "logs").mkdir()
        self._serials = itertools.count()
        self._environment = {**os.environ, "PATH": system_path()}
        self._outside: list[subprocess.Popen[bytes]] = []
        # A process outside is killed when the thread that started it ends, so one thread lasts.
        self._parent_thread = ThreadPoolExecutor(1)
        # Ctrl-C reaches only the main thread, so it cannot cut a request or a reply in two.
        self._calling_thread = ThreadPoolExecutor(1)
        limit = ["prlimit", f"--nofile={raise_file_limit()}:"]
        ours, theirs = socket.socketpair()
        with theirs:
            agent = python_module("hubcache.emulation.agent.agent", self.directory, theirs.fileno())
            # In a session of its own, it outlives a signal to our process group and cleans up.
            self._process = subprocess.Popen(
                [*limit, *unshare(), *agent],
                stdout=2,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=self._environment,
            )
        self._socket = ours
        self._connection = Connection(os.dup(ours.fileno()))
        self.agent = cast("Agent", _Remote(self._call))
        """Its methods, and those of its parts, run inside the namespaces."""

    def _call(self, method: str, arguments: Sequence[object], keywords: dict[str, object]) -> Any:
        def exchange() -> Any:
            self._connection.send((method, arguments, keywords))
            return self._connection.recv()

        try:
            reply = self._calling_thread.submit(exchange).result()
        except (EOFError, OSError, RuntimeError):  # the last, once the thread is shut down
            raise HubcacheError(
                "the testbed's namespaces could not be made or have ended; "
                "`hubcache doctor` checks the machine"
            ) from None
        if isinstance(reply, HubcacheError):
            raise reply
        return reply

    def spawn(self, host: str, argv: Sequence[object], log: Path | None = None) -> Process:
        """Start a process in a host. Both of its outputs are added to `log`, if there is one."""
        stem = self.directory / "logs" / str(next(self._serials))
        outputs = (log or stem.with_suffix(".out"), log or stem.with_suffix(".err"))
        words = tuple(map(str, argv))
        if host != MACHINE:
            return Process(self, self.agent.spawn(host, words, *outputs), words, *outputs)
        started = self._parent_thread.submit(self._spawn_outside, words, *outputs)
        return Process(self, started.result(), words, *outputs)

    def _spawn_outside(
        self, argv: Sequence[str], stdout: Path, stderr: Path
    ) -> "subprocess.Popen[bytes]":
        """From a user namespace, the agent has no way back to the machine's network."""
        with stdout.open("ab") as out, stderr.open("ab") as err:
            process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *argv],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                env=self._environment,
            )
        self._outside.append(process)
        return process

    def poll(self, processes: Iterable[Process]) -> list[int | None]:
        """The exit status of each, in one request."""
        handles = [process.handle for process in processes]
        inside = iter(self.agent.poll(*(handle for handle in handles if isinstance(handle, int))))
        return [next(inside) if isinstance(handle, int) else handle.poll() for handle in handles]

    def close(self) -> None:
        for process in self._outside:
            process.kill()
            process.wait()
        self._parent_thread.shutdown()
        with self._socket, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # ends a call that is under way, too
        self._calling_thread.shutdown()
        self._connection.close()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        shutil.rmtree(self.directory, ignore_errors=True)
