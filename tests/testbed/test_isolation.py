"""However a testbed ends, nothing is left of it, and the machine's own network is never touched."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import urllib.request
import uuid
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from hubcache.emulation.testbed.sandbox import wait_until
from tests.testbed.helpers import packets

SCENARIO = """
cluster:
  hub: r0
  backhaul: {delay_ms: 10}
  sites: [{name: r0}, {name: r1, cache: 1 MB}]
  links: [{from: r0, to: r1, delay_ms: 2, rate_mbps: 20}]
catalogue: {videos: 4, segments: 8, bitrate_kbps: 400}
players: {count: 2, views: 50, ramp_s: 0}
"""
# Mininet raises these unless it is stopped from doing so.
LIMITS = ("net/core/wmem_max", "net/core/rmem_max", "fs/file-max", "kernel/pty/max")


def machine_state():
    interfaces = sorted(path.name for path in Path("/sys/class/net").iterdir())
    return interfaces, [Path("/proc/sys", name).read_text() for name in LIMITS]


def processes_marked(mark):
    """The command line of each process that has inherited the mark."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark.encode() in (process / "environ").read_bytes():
                found[int(process.name)] = (process / "cmdline").read_text().replace("\0", " ")
    return found


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=20
    ) as reply:
        return json.load(reply)


class Emulation:
    """`hubcache emulate` in a process group of its own, as a shell would start it."""

    def __init__(self, directory, *flags, **environment):
        self.mark = uuid.uuid4().hex
        self.typed = 0
        self.scratch = directory / "tmp"
        self.scratch.mkdir()
        self.errors = directory / "stderr"
        (directory / "scenario.yaml").write_text(SCENARIO)
        with self.errors.open("w") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "hubcache", "emulate", "scenario.yaml", "--json", *flags],
                cwd=directory,
                env={**os.environ, "TMPDIR": str(self.scratch), "MARK": self.mark, **environment},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    def wait_for(self, text):
        def printed():
            ended = self.process.poll() is not None
            found = text in self.errors.read_text()
            assert found or not ended, self.errors.read_text()
            return found

        wait_until(printed, repr(text), 60)

    def type(self, line):
        """Waits for a new prompt, since Mininet gives earlier keys to the command that runs."""
        self.typed += 1
        wait_until(lambda: self.errors.read_text().count("mininet> ") >= self.typed, "a prompt", 60)
        print(line, file=self.process.stdin, flush=True)

    def assert_nothing_is_left(self):
        """Namespaces, and their interfaces, last only as long as a process is in them."""
        wait_until(lambda: not processes_marked(self.mark), "its processes to end", 20)
        assert list(self.scratch.iterdir()) == []
        assert "Traceback" not in self.errors.read_text()


@pytest.fixture
def emulate():
    before = machine_state()
    with ExitStack() as stack:

        def start(*flags, **environment):
            # pytest's own directories are too deep to hold Unix sockets.
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
            emulation = Emulation(directory, *flags, **environment)
            stack.enter_context(emulation.process)
            stack.callback(emulation.process.kill)
            return emulation

        yield start
    assert machine_state() == before


@contextmanager
def open_vswitch_database(directory):
    """Stands for the machine's own Open vSwitch, with a bridge named like one of the testbed's."""
    environment = {f"OVS_{name}DIR": str(directory) for name in ("RUN", "DB", "LOG")}
    inherited = {**os.environ, **environment}
    database = directory / "conf.db"
    subprocess.run(["ovsdb-tool", "create", database], check=True)
    serve = ["ovsdb-server", database, f"--remote=punix:{directory}/db.sock"]
    with subprocess.Popen(serve, env=inherited, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until((directory / "db.sock").exists, "the database", 20)
            add = ["ovs-vsctl", "--retry", "--no-wait", "init", "--", "add-br", "r0"]
            subprocess.run(add, env=inherited, check=True)
            before = database.read_bytes()
            yield environment
            assert server.poll() is None
            assert database.read_bytes() == before
        finally:
            server.kill()


def test_ctrl_c_leaves_nothing_and_spares_the_machines_open_vswitch(emulate, tmp_path):
    with open_vswitch_database(tmp_path) as environment:
        emulation = emulate("--capture", "r0-r1", "--output", tmp_path / "out", **environment)
        emulation.wait_for("playing")
        capture = tmp_path / "out" / "adaptive" / "r0-r1.pcap"
        wait_until(lambda: capture.stat().st_size > 20_000, "video to cross the link", 60)
        assert any("ovs-vswitchd" in line for line in processes_marked(emulation.mark).values())
        os.killpg(emulation.process.pid, signal.SIGINT)
        assert emulation.process.wait(30) == 130
        emulation.assert_nothing_is_left()
    assert packets(capture, "tcp")  # tcpdump fails on a file that is cut short


def test_kill_9_during_start_up_leaves_nothing(emulate):
    emulation = emulate()
    wait_until(lambda: list(emulation.scratch.glob("*/ovs/db.sock")), "Open vSwitch", 60, 0.01)
    emulation.process.kill()
    emulation.assert_nothing_is_left()


def test_watch_serves_prometheus_and_obeys_link_commands_until_kill_9(emulate, cli):
    emulation = emulate("--watch")
    emulation.wait_for("Ctrl-C stops")
    addresses = json.loads(emulation.process.stdout.readline())
    port = addresses["map"].rstrip("/").rpartition(":")[2]

    def status():
        return get(addresses["map"] + "v1/status")

    wait_until(lambda: sum(status()["sites"][1]["requests"].values()), "viewers", 30)
    assert cli.json("link", "fade", "r1", "r0", "--port", port)["rate_mbps"] == 2
    assert {link["rate_mbps"] for link in status()["links"]} == {2}
    cli.json("link", "fail", "r0", "r1", "--port", port)
    wait_until(lambda: not any(link["up"] for link in status()["links"]), "the link to fail", 30)
    cli.json("link", "restore", "r0", "r1", "--port", port)
    wait_until(lambda: all(link["up"] for link in status()["links"]), "the link to return", 30)
    assert "unknown site 'r11'" in cli.error("link", "fail", "r0", "r11", "--port", port)
    query = addresses["prometheus"] + "/api/v1/query?query=up==1"
    wait_until(lambda: len(get(query)["data"]["result"]) >= 3, "three targets", 60, 0.2)

    os.killpg(emulation.process.pid, signal.SIGKILL)
    emulation.assert_nothing_is_left()
    assert "no testbed is running" in cli("link", "fail", "r0", "r1", "--port", port).stderr


def test_the_shell_runs_commands_in_hosts_and_survives_ctrl_c(emulate):
    emulation = emulate("--shell")
    emulation.wait_for("mininet>")
    emulation.type("u1 curl -sI --noproxy '*' http://198.51.100.10/v0/seg-1.m4s")
    emulation.wait_for("Hubcache-Source")
    emulation.type("u2 ping -c100 origin")
    emulation.wait_for("bytes from 198.51.100.10")
    os.killpg(emulation.process.pid, signal.SIGINT)
    emulation.wait_for("packets transmitted")
    emulation.type("exit")
    assert emulation.process.wait(30) == 0
    emulation.assert_nothing_is_left()


def test_the_usual_limit_of_1024_open_files_is_raised_for_520_players():
    """Mininet holds both ends of a terminal open for each host."""
    code = """
import contextlib, sys
from hubcache.emulation.agent.spec import SWITCHES
from hubcache.emulation.testbed.sandbox import Sandbox
opener = "import os; print(len([os.open(os.devnull, 0) for _ in range(4 * 520)]))"
with contextlib.closing(Sandbox()) as sandbox:
    print(sandbox.spawn(SWITCHES, [sys.executable, "-c", opener]).output(), end="")
    exec(opener)
"""
    argv = ["prlimit", "--nofile=1024:4096", sys.executable, "-c", code]
    assert subprocess.check_output(argv, text=True).split() == ["2080", "2080"]
