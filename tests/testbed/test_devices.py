"""A phone's day on plain namespaces, with Open vSwitch, dnsmasq and udhcpc."""

import json
import subprocess
import sys
from pathlib import Path

CLUSTER = """
hub: hub
backhaul: {delay_ms: 1, port: 2, router_address: 10.0.0.3, router_mac: "02:00:00:00:00:03"}
addressing: {dhcp_server: 10.0.0.3}
sites: [{name: hub, dpid: 1}, {name: hill, dpid: 2, cache: 1 GB}]
links: [{from: hub, to: hill, delay_ms: 1, from_port: 3, to_port: 3, mtu: 1400}]
"""

ON_LEASE = """#!/bin/sh
case $1 in bound|renew)
  ip address replace $ip/$mask dev eth0
  ip route replace default via $router
  echo $1 $ip $router $mtu >> leases
esac
"""

# The phone is behind an access point that tags its frames, so no kernel needs 802.1Q.
DAY = r"""
set -e
mount -t tmpfs none /run
ip link set lo up
export OVS_RUNDIR=$PWD OVS_DBDIR=$PWD OVS_LOGDIR=$PWD
on() { ip netns exec "$@"; }
eventually() {
  local end=$((SECONDS + 40))
  until "$@" > /dev/null; do
    ((SECONDS < end)) || { echo "never: $*" >&2; status >&2; return 1; }
    sleep 0.1
  done
}
status() { curl -s http://127.0.0.1:8470/v1/status; }
listed() { status | grep -q "$1"; }
reaches() { on $1 busybox ping -c 1 -W 1 $2; }
plug() { ovs-vsctl add-port $1 $3 $4 -- set interface $3 ofport_request=$2; }

hubcache controller cluster.yaml 2> controller.log &
ovsdb-tool create
ovsdb-server --remote=punix:db.sock --pidfile --detach -vsyslog:off -vconsole:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:off
for bridge in hub:1 hill:2; do
  ovs-vsctl add-br ${bridge%:*} -- set bridge ${bridge%:*} datapath_type=netdev fail-mode=secure \
    protocols=OpenFlow13 other-config:disable-in-band=true \
    other-config:datapath-id=000000000000000${bridge#*:}
done
ovs-vsctl add-br ap -- set bridge ap datapath_type=netdev
for host in core phone thief; do
  ip netns add $host
  ip link add $host up type veth peer name eth0 netns $host
  on $host ethtool -K eth0 tx off > /dev/null
done
for cable in radio trunk; do
  ip link add ${cable}0 type veth peer name ${cable}1
done
[ ! -d /proc/sys/net/ipv6 ] || echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6
for end in radio0 radio1 trunk0 trunk1; do ip link set $end up; done
plug hub 2 core; plug hub 3 radio0; plug hub 11 thief
plug hill 3 radio1; plug hill 10 trunk0
plug ap 1 trunk1; plug ap 2 phone tag=30
ip -n core link set eth0 address 02:00:00:00:00:03 up
ip -n core address add 10.0.0.3/24 dev eth0
ip -n core route add 10.1.0.0/16 via 10.0.0.1
on core dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --no-ping \
  --interface=eth0 --dhcp-range=10.1.0.50,10.1.0.50,255.255.0.0 \
  --dhcp-leasefile=$PWD/server.leases --host-record=video.test,10.0.0.80 2> dnsmasq.log &
on core tcpdump -Z root -lne -Q in -i eth0 > core.frames 2> tcpdump.log &
eventually grep listening tcpdump.log
eventually status
for bridge in hub hill; do ovs-vsctl set-controller $bridge tcp:127.0.0.1:6653; done

ip -n phone link set eth0 address 02:00:00:00:00:07 up
on phone udhcpc -f -i eth0 -T 1 -t 60 -s $PWD/on-lease -p $PWD/udhcpc.pid 2> udhcpc.log &
eventually grep -s bound leases
for target in 10.1.255.254 10.0.0.1 10.0.0.3; do eventually reaches phone $target; done
on phone bash -c 'echo hello > /dev/udp/224.0.0.251/5353'
on phone busybox nslookup -type=a video.test 10.0.0.3 > dns.txt
eventually reaches core 10.0.0.1
eventually on core busybox arping -f -c 1 -I eth0 10.0.0.10
on core busybox arping -c 1 -w 1 -I eth0 10.0.0.99 > foreign.txt &
foreign=$!
on core busybox arping -D -c 1 -w 1 -I eth0 10.0.0.10 > duplicate.txt &
duplicate=$!

ip -n thief link set eth0 address 02:00:00:00:00:66 up
ip -n thief address add 10.1.0.50/16 dev eth0
on thief busybox arping -c 40 -I eth0 10.1.255.254 > thief.txt &
eventually listed "is refused 10.1.0.50"
status > theft.json
ip -n thief link set eth0 down

ovs-vsctl del-port trunk0
plug hub 10 trunk0
eventually reaches phone 10.0.0.3
kill -USR1 $(cat udhcpc.pid)
eventually grep renew leases
status > handover.json

ip -n phone link set eth0 address 02:00:00:00:00:08
eventually reaches phone 10.0.0.3
status > new-mac.json
wait $foreign $duplicate || true
"""


def test_a_tagged_phone_gets_an_address_and_keeps_it(tmp_path):
    (tmp_path / "cluster.yaml").write_text(CLUSTER)
    (tmp_path / "on-lease").write_text(ON_LEASE)
    (tmp_path / "on-lease").chmod(0o755)
    isolated = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    done = subprocess.run(
        [*isolated, "bash", "-c", DAY],
        cwd=tmp_path,
        env={
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
            "PYTHONPATH": str(Path(__file__).parents[2]),
        },
        capture_output=True,
        text=True,
        timeout=150,
        check=False,
    )

    def read(name):
        return (tmp_path / name).read_text()

    def user(name):
        [only] = json.loads(read(name))["users"]
        return only["address"], only["mac"][-2:], only["site"], only["vlan"]

    assert done.returncode == 0, done.stderr
    lease = "10.1.0.50 10.1.255.254 1400"
    assert read("leases").splitlines() == [f"bound {lease}", f"renew {lease}"]
    assert "10.0.0.80" in read("dns.txt")
    assert user("theft.json") == ("10.1.0.50", "07", "hill", 30)
    assert user("handover.json") == ("10.1.0.50", "07", "hub", 30)
    assert user("new-mac.json") == ("10.1.0.50", "08", "hub", 30)
    for unanswered in ("foreign.txt", "duplicate.txt"):
        assert "Received 0 " in read(unanswered)
    at_core = read("core.frames")
    assert "10.1.0.50 > 10.0.0.3: ICMP echo request" in at_core
    assert "802.1Q" not in at_core and "224.0.0.251" not in at_core
    assert "Traceback" not in read("controller.log")
