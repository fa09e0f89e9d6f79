"""A plain Mininet network for cluster.yaml, with a remote controller. Start controller.py first.

    origin --- s1 (hub) --- s2 (hill) --- h2
              /  |           |
            h1  edge        edge

It pings, fetches a clip twice, and then gives Mininet's prompt if it is on a terminal.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mininet.cli import CLI
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import Host, OVSSwitch, RemoteController

CLUSTER = str(Path(__file__).resolve().with_name("cluster.yaml"))
HUBCACHE = [sys.executable, "-m", "hubcache"]
ORIGIN, GATEWAY = "198.51.100.10", "10.0.0.1"


@contextmanager
def running() -> Iterator[Mininet]:
    datapath = "kernel" if Path("/sys/module/openvswitch").exists() else "user"
    net = Mininet(switch=partial(OVSSwitch, protocols="OpenFlow13", datapath=datapath))
    net.addController("c0", RemoteController, ip="127.0.0.1", port=6653)
    s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")  # with datapath ids 1 and 2
    net.addLink(s1, s2, port1=3, port2=3)
    users = [net.addHost(f"h{n}", ip=f"10.1.0.{n}/16") for n in (1, 2)]
    origin = net.addHost("origin", ip=f"{ORIGIN}/32", mac="02:00:00:00:00:03")
    net.addLink(origin, s1, port2=2)
    # The edges are kept out of `net.hosts`, and so out of pingAll: users may not ping them.
    edges = {"hub": Host("edge1"), "hill": Host("edge2")}
    for switch, user, edge in zip((s1, s2), users, edges.values(), strict=True):
        net.addLink(edge, switch, port2=1)
        net.addLink(user, switch, port2=4)

    with ExitStack() as stack:
        files = Path(stack.enter_context(TemporaryDirectory()))
        for edge in edges.values():
            stack.callback(edge.terminate)
        stack.callback(net.stop)
        net.start()
        for host in (*net.hosts, *edges.values()):
            host.cmd(f"ethtool -K {host.intf()} tx off")  # the userspace datapath needs it
        for user in users:
            user.cmd(f"ip route add default via {GATEWAY} dev {user.intf()} onlink")
        origin.cmd(f"ip address add 10.0.0.3/29 dev {origin.intf()}")
        origin.cmd(f"ip route add 10.0.0.0/15 via {GATEWAY}")

        def start(host: Host, *command: str) -> None:
            process = host.popen(list(command), stdout=None, stderr=None)
            stack.callback(process.wait)
            stack.callback(process.terminate)

        (clip := files / "clip.mp4").write_bytes(os.urandom(300_000))
        os.utime(clip, (1e9, 1e9))  # with no Cache-Control, only an old file stays fresh
        start(origin, sys.executable, "-m", "http.server", "-d", str(files), "-b", ORIGIN, "80")
        for site, edge in edges.items():
            which = [CLUSTER, "--site", site]
            setup = [*HUBCACHE, "edge-setup", *which, "--interface", str(edge.intf())]
            _, errors, status = edge.pexec(setup)
            if status:
                sys.exit(errors)
            start(edge, *HUBCACHE, "edge", *which, "--directory", str(files / site))
        wait_for_no_problems()
        for user in users:  # a user is known once it has sent something
            user.cmd(f"ping -c 1 -w 5 {GATEWAY}")
        yield net


def wait_for_no_problems() -> None:
    deadline = time.monotonic() + 60
    while True:
        done = subprocess.run([*HUBCACHE, "status"], capture_output=True, text=True, check=False)
        if "No problems" in done.stdout:
            return
        if time.monotonic() > deadline:
            sys.exit(done.stdout + done.stderr)
        time.sleep(0.2)


def demonstrate(net: Mininet) -> None:
    print(f"pingAll lost {net.pingAll(timeout='5'):g}%")
    for _ in range(2):
        headers = net["h2"].cmd(f"curl -sS -m 20 -D - -o /dev/null http://{ORIGIN}/clip.mp4")
        print(next((line for line in headers.splitlines() if "Hubcache-Source" in line), headers))


if __name__ == "__main__":
    setLogLevel("output")
    with running() as network:
        demonstrate(network)
        if sys.stdin.isatty():
            CLI(network)
