"""Runs examples/mininet in private namespaces, with an Open vSwitch of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

MACHINE = r"""
set -e
mount -t tmpfs none /run
ip link set lo up
export OVS_RUNDIR=/run OVS_DBDIR=/run OVS_LOGDIR=/run
ovsdb-tool create
ovsdb-server --remote=punix:/run/db.sock --pidfile --detach -vsyslog:off -vconsole:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:off
python controller.py 2> controller.log &
python driver.py
"""

DRIVER = r"""
import json, subprocess, time
from pathlib import Path
import network

network.Mininet.inited = True  # or it would raise limits of the whole machine

def ofctl(*words):
    return subprocess.check_output(["ovs-ofctl", "-OOpenFlow13", *words], text=True)

def held():
    dumps = [("dump-flows", "--no-stats"), ("dump-groups",), ("dump-meters",)]
    lines = [line for s in ("s1", "s2") for d in dumps for line in ofctl(*d, s).split("\n")]
    return sorted(line.strip() for line in lines if line and "xid=" not in line)

with network.running() as net:
    network.demonstrate(net)
    net["h2"].cmd("curl -m 0.2 http://198.51.100.10:23/")
    for switch in ("s1", "s2"):
        ofctl("add-group", switch, "group_id=1,type=all,bucket=output:4")
        ofctl("add-meter", switch, "meter=1,pktps,band=type=drop,rate=7")
        ofctl("add-flow", switch, "table=12,priority=7,udp,tp_dst=7,actions=meter:1,group:1")
    before, log = held(), Path("controller.log").read_text()
    ofctl("mod-flows", "--strict", "s1", "table=11,priority=0,actions=drop")
    ofctl("mod-meter", "s2", "meter=1011,pktps,band=type=drop,rate=100000")
    edited, deadline = held(), time.monotonic() + 60
    while held() != before and time.monotonic() < deadline:
        time.sleep(0.2)
    seen = {"before": before, "edited": edited, "after": held(), "log": log}
    Path("seen.json").write_text(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("os-ken")
    shutil.copytree(ROOT / "examples" / "mininet", folder, dirs_exist_ok=True)
    (folder / "driver.py").write_text(DRIVER)
    isolated = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    done = subprocess.run(
        [*isolated, "bash", "-c", MACHINE],
        cwd=folder,
        env={"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=200,
        check=False,
    )
    assert done.returncode == 0, done.stderr + (folder / "controller.log").read_text()
    return json.loads((folder / "seen.json").read_text()) | {"output": done.stdout}


def test_every_host_pings_and_the_second_fetch_is_cached(seen):
    assert seen["output"].splitlines()[-3:] == [
        "pingAll lost 0%",
        "Hubcache-Source: origin; site=hub",
        "Hubcache-Source: local; site=hill",
    ]


def test_the_other_application_gets_its_own_packets(seen):
    assert "blocked Telnet at switch 2" in seen["log"]
    assert "Traceback" not in seen["log"]


def test_hubcache_keeps_to_its_tables_and_its_cookie(seen):
    ours = [line for line in seen["before"] if line.startswith("cookie=0x4843")]
    assert {line.split(", ")[1] for line in ours} == {f"table={n}" for n in range(10, 18)}
    others = [line for line in seen["after"] if "priority=" in line and line not in ours]
    assert len(others) == 6, "the firewall's two rules and the test's one, on each switch"


def test_edits_in_place_are_undone_and_nothing_else_is_touched(seen):
    assert "something else" not in seen["log"]
    assert seen["edited"] != seen["before"]
    assert seen["after"] == seen["before"]
