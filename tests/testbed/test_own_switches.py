"""Follows docs/own-switches.md word for word, on plain namespaces and with no `emulation`."""

import os
import random
import re
from contextlib import closing

from tests.testbed.machines import Machines, how_to

MANAGED = {"controller": 1, "switch-hub": 10, "switch-hill": 11, "edge-hub": 20, "edge-hill": 21}
PLACES = {"the controller": "controller", "the core router": "core", "a user": "user"}

CONNECTIONS = r"""
openssl req -x509 -newkey ed25519 -nodes -subj /CN=x -keyout x.key -out x.pem
sleep 1 | openssl s_client -connect 192.168.50.1:6653 -cert x.pem -key x.key -quiet -no_ign_eof \
  > unsigned.bytes || true
(until [ -s signed.bytes ]; do sleep 0.1; done) | openssl s_client -connect 192.168.50.1:6653 \
  -cert switch.pem -key switch.key -quiet -no_ign_eof > signed.bytes
"""


def build_the_picture(machines):
    """The cables of the page's picture, and an origin on the core router."""
    machines.cable("switch-hub", "eth1", "edge-hub", "eth1")
    machines.cable("switch-hub", "eth2", "core", "eth1")
    machines.cable("switch-hub", "eth3", "switch-hill", "eth3")
    machines.cable("switch-hill", "eth1", "edge-hill", "eth1")
    machines.cable("switch-hill", "eth4", "user", "eth1")
    machines.run("ip link add management up type bridge")
    for name, n in MANAGED.items():
        machines.run(f"ip link add m{n} up master management type veth peer name eth0 netns {name}")
        machines.on(name, f"ip address add 192.168.50.{n}/24 dev eth0; ip link set eth0 up")
    machines.on(
        "core",
        "ip address add 198.51.100.10/32 dev lo\n"
        "python -m http.server --directory www --bind 198.51.100.10 80 2> origin.log &",
    )


def test_the_how_to_gives_a_working_cluster(tmp_path):
    cluster, steps = how_to("own-switches.md")
    (tmp_path / "cluster.yaml").write_text(cluster)
    clip = tmp_path / "www" / "clip.mp4"
    clip.parent.mkdir()
    clip.write_bytes(random.Random(1).randbytes(300_000))
    os.utime(clip, (1e9, 1e9))  # an old file stays fresh for long enough to be a hit

    with closing(Machines(tmp_path, [*MANAGED, "core", "user"])) as machines:
        build_the_picture(machines)
        printed = "".join(
            machines.on(PLACES.get(where, where.replace(" ", "-")), text) for where, text in steps
        )
        again = machines.on("user", "curl -sS -D - -o again.mp4 http://198.51.100.10/clip.mp4")
        machines.on("switch-hill", CONNECTIONS)

    for copy in ("clip.mp4", "again.mp4"):
        assert (tmp_path / copy).read_bytes() == clip.read_bytes()
    assert "Hubcache-Source: origin" in printed
    assert "Hubcache-Source: local" in again
    [request] = (tmp_path / "origin.log").read_text().splitlines()
    assert request.startswith("10.0.0.10 "), "only the hub's edge talks to the origin"
    assert re.search(r"^Site +hill$", printed, re.MULTILINE)
    assert "players of http://198.51.100.10 to hill" in printed
    assert (tmp_path / "signed.bytes").read_bytes().startswith(b"\x04\x00"), "an OpenFlow hello"
    assert (tmp_path / "unsigned.bytes").read_bytes() == b""
