"""A real controller and a real edge on a host that `edge-setup` has prepared, in plain namespaces.

`world` stands in for the switch and for all behind it. The edge's host has a management network
with the default route, strict reverse-path filtering, and a hosts file as its only DNS.
"""

import os
import random
import subprocess
import sys
from pathlib import Path

from hubcache.edge.authority import Authority

CLUSTER = """
hub: hub
sites:
  - {name: hub, cache: 10 MB, edge: {address: 10.0.0.10, directory: cache}}
  - {name: hill, has_edge: false}
links: [{from: hub, to: hill, delay_ms: 1, mtu: 1500}]
controller:
  api_tls: {cert_file: api.pem, key_file: api.key, ca_file: ca.pem}
origins:
  - {url: "http://video.example", upstream: "http://store.example"}
"""

SCRIPT = r"""
set -eu
trap 'echo "failed at line $LINENO: $BASH_COMMAND"; status; cat *.log' ERR
mount -t tmpfs none /run
echo 'hosts: files' > nsswitch.conf
resolve() { printf '%s video.example\n203.0.113.5 store.example\n' $1 1<> hosts; }
resolve 198.51.100.7
for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done
hubcache() { python -m hubcache "$@"; }
world() { ip netns exec world "$@"; }
status() { curl -sS --cacert ca.pem https://127.0.0.1:8470/v1/status; }
until_() { for _ in $(seq 600); do "$@" && return; sleep 0.05; done; return 1; }
listed() { status | grep -q "$1"; }
mended() { ! listed "$1"; }
play() { world curl -fsS -m 20 --interface 10.1.0.7 -H "Host: $1" http://$2/$3 | cmp - www/$3; }

ip netns add world
ip link set lo up
ip link add eth0 up type veth peer name management
ip link set management up
ip address add 192.168.50.20/24 dev eth0
ip route add default via 192.168.50.1
sysctl -qw net.ipv4.conf.all.rp_filter=1
ip link add eth1 gso_max_segs 1 type veth peer name eth1 netns world
world ip link set lo up
world ip link set eth1 up
world ip address add 10.0.0.1/16 dev eth1
for address in 10.1.0.7 203.0.113.5; do world ip address add $address dev lo; done
world ip route add 198.51.100.0/24 via 10.0.0.10
world python -m http.server --directory www --bind 203.0.113.5 80 2> origin.log &
python -m hubcache controller cluster.yaml 2> controller.log & controller=$!
hubcache edge-setup cluster.yaml --site hub --interface eth1 > /dev/null
python -c 'from hubcache.cli._main import main; from hubcache.edge.control import checks
checks.EVERY_S = 0.2; main()' edge cluster.yaml --site hub 2> edge.log &
until_ listed '"edge_alive": true' 2> /dev/null
play video.example 198.51.100.7 0

# The name moves, an origin is added, and a radio starts to drop large packets.
resolve 198.51.100.8
world nft 'add table ip radio; add chain ip radio in { type filter hook input priority 0 ; }
  add rule ip radio in meta length > 1400 drop'
sed -i 's/mtu: 1500/mtu: 1400/' cluster.yaml
echo '  - {url: "http://new.example", addresses: [198.51.100.9],
     upstream: "http://store.example"}' >> cluster.yaml
kill -HUP $controller
until_ grep -q 'up to 1400 bytes' edge.log
until_ grep -q reloaded edge.log
play video.example 198.51.100.8 1
play new.example 198.51.100.9 2
until_ grep -q 'video.example is at 198.51.100.7, 198.51.100.8' controller.log
until_ mended 'the edge of hub'

nft delete table ip hubcache
hubcache status --ca-file ca.pem > status.txt
until_ listed 'the edge of hub is not set up for its switch: its nftables redirects are gone'
hubcache edge-setup cluster.yaml --site hub --interface eth1 > /dev/null
until_ mended 'the edge of hub'
ip rule > rules.txt
"""


def test_an_edge_follows_its_origins_and_the_mtu_and_says_when_its_host_is_broken(tmp_path):
    Authority(tmp_path).issue("api", "127.0.0.1")
    (tmp_path / "cluster.yaml").write_text(CLUSTER)
    (tmp_path / "www").mkdir()
    for number in range(3):
        (tmp_path / "www" / str(number)).write_bytes(random.Random(number).randbytes(200_000))
    alone = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    done = subprocess.run(
        [*alone, "bash", "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=180,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    def read(name):
        return (tmp_path / name).read_text()

    assert [line.split()[0] for line in read("origin.log").splitlines()] == ["10.0.0.10"] * 3
    assert read("rules.txt").count("from 10.0.0.10") == 1
    assert "none" in next(line for line in read("status.txt").splitlines() if "hill" in line)
