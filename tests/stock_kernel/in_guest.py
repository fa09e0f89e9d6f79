"""What only the guest can show: a stock kernel at work, for a user without root.

The name keeps these tests out of the ordinary suite, since they change the kernel's settings.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from hubcache.emulation.scenario.media import cache_directory, encode
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.testbed.sandbox import wait_until
from tests.stock_kernel.guest import GUEST_MARK, SCENARIO

NOBODY = 65534
HUBCACHE = (sys.executable, "-m", "hubcache")


@pytest.fixture(scope="module", autouse=True)
def _only_in_the_guest():
    assert GUEST_MARK in Path("/proc/cmdline").read_text().split(), "use ./run test --stock-kernel"


@pytest.fixture(scope="module")
def user():
    """The options that make a process an ordinary user's, whose cache has the videos already."""
    with tempfile.TemporaryDirectory() as home:
        cache = cache_directory().parents[1]
        for video in encode(load_scenario(str(SCENARIO)).catalogue).values():
            shutil.copytree(video.directory, Path(home, video.directory.relative_to(cache)))
        subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", home], check=True)
        environment = {**os.environ, "HOME": home, "XDG_CACHE_HOME": home, "PATH": "/usr/bin"}
        yield {"user": NOBODY, "group": NOBODY, "extra_groups": [], "cwd": home, "env": environment}


def test_viewers_lose_nothing_through_every_fault_without_root(cli, user):
    (run,) = cli.json("emulate", SCENARIO, "--strategy", "crcbp", **user)["runs"].values()
    assert (run["platform"]["datapath"], run["platform"]["delay"]) == ("kernel", "netem")
    assert run["segments"] > 0
    assert (run["failed"], run["corrupt"]) == (0, 0), run["errors"]
    recoveries = {event["action"]: event["recovery_s"] for event in run["events"]}
    assert len(recoveries) == 7
    assert None not in recoveries.values(), recoveries


def among_the_switches(*argv):
    """The output of a command in the network namespace of the one testbed that runs."""
    pid = subprocess.check_output(["pgrep", "-x", "ovs-vswitchd"], text=True).strip()
    return subprocess.check_output(["nsenter", "--target", pid, "--net", *argv], text=True)


def get(url):
    with urllib.request.urlopen(url, timeout=20) as reply:
        return json.load(reply)


def test_a_user_watches_and_fails_links_that_netem_and_the_kernel_datapath_carry(cli, user):
    scenario = Path(user["cwd"], "calm.yaml")
    scenario.write_text(SCENARIO.read_text().partition("events:")[0])
    argv = [*HUBCACHE, "emulate", scenario, "--watch", "--json"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, **user) as process:
        try:
            addresses = json.loads(process.stdout.readline())
            queues = among_the_switches("tc", "-statistics", "qdisc")
            assert re.search(r"qdisc netem .* delay 3ms.*\n Sent [1-9]", queues), queues
            datapaths = among_the_switches("ovs-dpctl", "show")
            assert re.search(r"system@ovs-system:\s+lookups: hit:[1-9]", datapaths), datapaths

            cli.json("link", "fail", "r0", "r1", **user)
            status = addresses["map"] + "v1/status"
            wait_until(lambda: not all(x["up"] for x in get(status)["links"]), "the failure", 30)
            query = addresses["prometheus"] + "/api/v1/query?query=up==1"
            wait_until(lambda: get(query)["data"]["result"], "a scrape", 60, 0.5)
        finally:
            process.kill()
    survivors = ["pgrep", "--uid", str(NOBODY), "--runstates", "RSD"]
    wait_until(lambda: subprocess.run(survivors, check=False).returncode, "all to end", 20, 0.5)


@contextmanager
def sysctl(name, value):
    path = Path("/proc/sys", name.replace(".", "/"))
    before = path.read_text()
    path.write_text(value)
    try:
        yield
    finally:
        path.write_text(before)


def test_doctor_finds_a_stock_kernel_ready_for_a_user(cli, user):
    checks = cli.json("doctor", **user)["checks"]
    assert {check["state"] for check in checks if check["purpose"] == "testbed"} == {"ok"}


@pytest.mark.parametrize("name", ["user.max_user_namespaces", "kernel.unprivileged_userns_clone"])
def test_doctor_names_the_setting_that_forbids_user_namespaces(cli, user, name):
    with sysctl(name, "0"):
        done = cli("doctor", "--json", **user)
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert (done.returncode, checks["namespaces"]["detail"]) == (1, f"{name} is 0")
