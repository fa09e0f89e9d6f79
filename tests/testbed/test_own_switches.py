"""Follows docs/own-switches.md word for word, on plain namespaces and with no `emulation`."""

import os
import random
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
HOW_TO = (ROOT / "docs" / "own-switches.md").read_text(encoding="utf-8")

MACHINES = {
    "the controller": ["controller"],
    "switch hub": ["switch-hub"],
    "switch hill": ["switch-hill"],
    "each switch": ["switch-hub", "switch-hill"],
    "edge hub": ["edge-hub"],
    "edge hill": ["edge-hill"],
    "the core router": ["core"],
    "a user": ["user"],
}

# The machines and cables of the page's picture, and an origin on the core router.
HARDWARE = r"""
set -e
mount -t tmpfs none /run
for machine in controller switch-hub switch-hill edge-hub edge-hill core user; do
  ip netns add $machine
  ip -n $machine link set lo up
done
cable() {
  ip link add $2 netns $1 type veth peer name $4 netns $3
  ip netns exec $1 ethtool -K $2 tx off > /dev/null
  ip netns exec $3 ethtool -K $4 tx off > /dev/null
}
cable switch-hub eth1 edge-hub eth1
cable switch-hub eth2 core eth1
cable switch-hub eth3 switch-hill eth3
cable switch-hill eth1 edge-hill eth1
cable switch-hill eth4 user eth1
ip link add management up type bridge
for pair in controller:1 switch-hub:10 switch-hill:11 edge-hub:20 edge-hill:21; do
  ip link add m${pair#*:} up master management type veth peer name eth0 netns ${pair%:*}
  ip -n ${pair%:*} address add 192.168.50.${pair#*:}/24 dev eth0
  ip -n ${pair%:*} link set eth0 up
done
# Each machine keeps its shell's variables from one step to the next.
on() {
  mkdir -p $1 && touch $1/variables
  OVS_RUNDIR=$PWD/$1 OVS_DBDIR=$PWD/$1 OVS_LOGDIR=$PWD/$1 ip netns exec $1 bash -eac "
    . $1/variables
    $2
    export -p | grep '^declare -x' > $1/variables"
}
for switch in switch-hub switch-hill; do
  on $switch 'ovsdb-tool create
    ovsdb-server --remote=punix:$OVS_RUNDIR/db.sock --pidfile --detach -vsyslog:off -vconsole:off
    ovs-vsctl --no-wait init
    ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:off'
done
on core 'ip address add 198.51.100.10/32 dev lo
  python -m http.server --directory www --bind 198.51.100.10 80 2> origin.log &'
"""

AFTERWARDS = r"""
on user 'curl -sS -D again.headers -o again.mp4 http://198.51.100.10/clip.mp4'
on switch-hill 'openssl req -x509 -newkey ed25519 -nodes -subj /CN=x -keyout x.key -out x.pem
  sleep 1 | openssl s_client -connect 192.168.50.1:6653 -cert x.pem -key x.key -quiet -no_ign_eof \
    > unsigned.bytes || true
  sleep 1 | openssl s_client -connect 192.168.50.1:6653 -cert switch.pem -key switch.key -quiet \
    -no_ign_eof > signed.bytes'
"""


def test_the_how_to_gives_a_working_cluster(tmp_path):
    [cluster] = re.findall(r"```yaml\n(.*?)```", HOW_TO, re.DOTALL)
    (tmp_path / "cluster.yaml").write_text(cluster)
    clip = tmp_path / "www" / "clip.mp4"
    clip.parent.mkdir()
    clip.write_bytes(random.Random(1).randbytes(300_000))
    os.utime(clip, (1e9, 1e9))  # an old file stays fresh for long enough to be a hit
    steps = re.findall(r"```sh\n# on (.*?)\n(.*?)```", HOW_TO, re.DOTALL)
    assert len(steps) == HOW_TO.count("```sh")
    script = [f"on {name} {shlex.quote(text)}" for where, text in steps for name in MACHINES[where]]

    isolated = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    done = subprocess.run(
        [*isolated, "bash", "-c", "\n".join([HARDWARE, *script, AFTERWARDS])],
        cwd=tmp_path,
        env={"PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"},
        capture_output=True,
        text=True,
        timeout=150,
        check=False,
    )

    assert done.returncode == 0, done.stderr
    for copy in ("clip.mp4", "again.mp4"):
        assert (tmp_path / copy).read_bytes() == clip.read_bytes()
    assert "Hubcache-Source: origin" in done.stdout
    assert "Hubcache-Source: local" in (tmp_path / "again.headers").read_text()
    [request] = (tmp_path / "origin.log").read_text().splitlines()
    assert request.startswith("10.0.0.10 "), "only the hub's edge talks to the origin"
    assert re.search(r"^Site +hill$", done.stdout, re.MULTILINE)
    assert "players of http://198.51.100.10 to hill" in done.stdout
    assert (tmp_path / "signed.bytes").read_bytes().startswith(b"\x04\x00"), "an OpenFlow hello"
    assert (tmp_path / "unsigned.bytes").read_bytes() == b""
