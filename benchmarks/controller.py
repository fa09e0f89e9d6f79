"""The controller under load: 35 Open vSwitch bridges and 1,000 demand reports a second.

The controller is the real process, in private namespaces, so this needs root. The edges are
stand-ins that speak the control protocol and finish each fill after 200 ms. No video flows. The
baseline is the same controller in the same run at a twentieth of the load, with smaller tables.

3,000 users each report every 3 s, as edges do for them. As `viewers` they play through videos of
five units. As `zappers` every report is for another video, which is the worst case for churn.
"""

import asyncio
import gc
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np
import uvloop
from prometheus_client.parser import text_string_to_metric_families

from hubcache import _messages as msg
from hubcache.cli._output import note, print_table
from hubcache.emulation.agent.ovs import OpenVSwitch
from hubcache.emulation.agent.programs import batch, run
from hubcache.topologies import Cluster, save_cluster
from hubcache.topologies._wiring import wire

SITES, UNITS, USERS, ZIPF = 35, 5000, 3000, 0.9
UNIT_BYTES, UNITS_PER_CACHE = 4_000_000, 40
FILL_S = 0.2
LIGHT_S, HALF_S = 8, 15
# Each with the seconds of full load that its caches and tables take to fill.
WARM_UP_S = {("adaptive", "viewers"): 90, ("crcbp", "viewers"): 45, ("adaptive", "zappers"): 20}
UNITS_PER_VIDEO, REPORTS_PER_UNIT = 5, 11


def cluster_for(strategy: str) -> Cluster:
    """A random tree with five more links, so that there are alternates to keep."""
    draw = random.Random(1)
    ends = {(draw.randrange(site), site) for site in range(1, SITES)}
    while len(ends) < SITES + 4:
        first, second = sorted(draw.sample(range(SITES), 2))
        ends.add((first, second))
    return Cluster.model_validate(
        {
            "hub": "r0",
            "backhaul": {"delay_ms": 30, "rate_mbps": 5},
            "sites": [
                {"name": f"r{n}", "cache": UNITS_PER_CACHE * UNIT_BYTES} for n in range(SITES)
            ],
            "links": [
                {"from": f"r{a}", "to": f"r{b}", "delay_ms": 0, "rate_mbps": draw.randint(30, 100)}
                for a, b in sorted(ends)
            ],
            "origins": [{"url": "http://video.example", "addresses": ["198.51.100.10"]}],
            "controller": {"strategy": strategy},
        }
    )


def build_switches(cluster: Cluster, directory: Path) -> None:
    run(["mount", "-t", "sysfs", "sysfs", "/sys"])
    run(["ip", "link", "set", "lo", "up"])
    run(["sysctl", "-qew", "net.ipv6.conf.default.disable_ipv6=1"])
    kind = "system" if OpenVSwitch(directory).datapath == "kernel" else "netdev"
    pairs = [(f"{k.source}-{k.target}", f"{k.target}-{k.source}") for k in cluster.links]
    batch("ip", (f"link add {a} up type veth peer name {b}\nlink set {b} up" for a, b in pairs))
    # The controller asks each edge and router by ARP whether it is there. One more bridge answers.
    steps = ["add-br hosts", f"set bridge hosts datapath_type={kind} fail-mode=secure"]
    answers = []
    for name, site in wire(cluster).items():
        steps += [
            f"add-br {name}",
            f"set bridge {name} datapath_type={kind} protocols=OpenFlow13 fail-mode=secure "
            f"other-config:datapath-id={site.dpid:016x} other-config:disable-in-band=true",
            f"set-controller {name} tcp:{cluster.controller.openflow}",
            f"set controller {name} max_backoff=1000",
        ]
        for neighbour, port in site.link_ports.items():
            interface = f"{name}-{neighbour}"
            steps += [
                f"add-port {name} {interface}",
                f"set interface {interface} ofport_request={port}",
            ]
        for host in filter(None, (site.edge, site.router)):
            number, near, far = len(answers) + 1, f"{name}-h{host.port}", f"h{host.port}-{name}"
            for bridge, own, peer, port in (
                (name, near, far, host.port),
                ("hosts", far, near, number),
            ):
                steps += [
                    f"add-port {bridge} {own}",
                    f"set interface {own} type=patch options:peer={peer} ofport_request={port}",
                ]
            answers.append(
                f"in_port={number},arp,actions=set_field:2->arp_op,set_field:{host.address}->arp_spa,"
                f"set_field:{host.mac}->arp_sha,set_field:{host.mac}->eth_src,in_port"
            )
    run(["ovs-vsctl", *" -- ".join(steps).split()])
    (directory / "answers").write_text("\n".join(answers))
    run(["ovs-ofctl", "add-flows", "hosts", str(directory / "answers")])


def demands(workload: str) -> Iterator[tuple[int, msg.Demand]]:
    length, stay = (UNITS_PER_VIDEO, REPORTS_PER_UNIT) if workload == "viewers" else (1, 1)
    videos = [[unit(rank, index) for index in range(length)] for rank in range(UNITS // length)]
    draw = random.Random(2)
    popularity = list(itertools.accumulate((rank + 1) ** -ZIPF for rank in range(len(videos))))

    def reports_of(user: str) -> Iterator[msg.Demand]:
        while True:
            [units] = draw.choices(videos, cum_weights=popularity)
            for index, count in itertools.product(range(length), range(stay)):
                ahead = tuple(units[index + 1 : index + 2])
                yield msg.Demand(user, units[index], ahead, repeat=count > 0)

    # Each starts somewhere in the middle of a video.
    users = [
        itertools.islice(reports_of(f"user {user}"), draw.randrange(length * stay), None)
        for user in range(USERS)
    ]
    for user in itertools.cycle(range(USERS)):
        yield user % SITES, next(users[user])


def unit(rank: int, index: int) -> msg.Unit:
    base = f"http://video.example/{rank}"
    segments = tuple(msg.Segment(f"{base}/{index * 8 + n}.m4s") for n in range(8))
    video = f"{base}/manifest.mpd"
    return msg.Unit(f"{video}#0/{index}", video, "0", segments, UNIT_BYTES)


class Edge:
    def __init__(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self.outbox: list[msg.Report] = [msg.Hello()]
        self.round_trips_s: list[float] = []
        """The controller cannot time how long a report waits to be read. A ping bounds that."""
        self._socket = socket
        self._fills: dict[str, asyncio.TimerHandle] = {}
        self._beat_at = time.monotonic() + random.uniform(0, msg.HEARTBEAT_INTERVAL_S)
        self._task = asyncio.create_task(self._obey())

    async def flush(self) -> None:
        if time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + msg.HEARTBEAT_INTERVAL_S
            self.outbox.append(msg.Heartbeat(0, {}, 0))
            await self._socket.ping(repr(time.monotonic()).encode())
        if self.outbox:
            reports, self.outbox = self.outbox, []
            await self._socket.send_bytes(msg.REPORTS.dump_json(reports))

    async def _obey(self) -> None:
        async for frame in self._socket:
            if frame.type is aiohttp.WSMsgType.PONG:
                self.round_trips_s.append(time.monotonic() - float(frame.data))
                continue
            for order in msg.ORDERS.validate_json(frame.data):
                if isinstance(order, msg.Pin):
                    timer = asyncio.get_running_loop().call_later(FILL_S, self._filled, order.unit)
                    self._fills[order.unit.key] = timer
                elif isinstance(order, msg.Release) and order.key in self._fills:
                    self._fills.pop(order.key).cancel()

    def _filled(self, unit: msg.Unit) -> None:
        self._fills.pop(unit.key, None)
        self.outbox.append(msg.Holding(unit, whole=True, pinned=True))


@dataclass
class Reading:
    """The controller's own metrics, each summed over its labels."""

    totals: dict[str, float]
    steering: dict[float, float]

    @classmethod
    async def take(cls, api: aiohttp.ClientSession) -> "Reading":
        reading = cls({}, {})
        for family in text_string_to_metric_families(await (await api.get("/metrics")).text()):
            for sample in family.samples:
                name = sample.name.removeprefix("hubcache_")
                reading.totals[name] = reading.totals.get(name, 0) + sample.value
                if name == "steering_duration_seconds_bucket":
                    reading.steering[float(sample.labels["le"])] = sample.value
        return reading

    def steering_ms(self, earlier: "Reading", quantile: float) -> float:
        """Interpolated within a bucket, as Prometheus does."""
        counts = [self.steering[bound] - earlier.steering[bound] for bound in self.steering]
        return 1000 * float(np.interp(quantile * counts[-1], [0, *counts], [0, *self.steering]))


async def load(
    api: aiohttp.ClientSession, edges: list[Edge], strategy: str, workload: str
) -> list[dict[str, Any]]:
    stream, results = demands(workload), []
    gc.disable()  # a collection here would be timed as the controller's delay
    for phase, rate, seconds in (
        ("light", 50, LIGHT_S),
        ("warm-up", 1000, WARM_UP_S[strategy, workload]),
        ("first half", 1000, HALF_S),
        ("second half", 1000, HALF_S),
    ):
        before, started, sent = await Reading.take(api), time.monotonic(), 0
        for edge in edges:
            edge.round_trips_s.clear()
        while (elapsed := time.monotonic() - started) < seconds:
            for site, demand in itertools.islice(stream, int(elapsed * rate) - sent):
                edges[site].outbox.append(demand)
                sent += 1
            for edge in edges:
                await edge.flush()
            await asyncio.sleep(0.004)
        waits = [seconds for edge in edges for seconds in edge.round_trips_s]
        after, status = await Reading.take(api), await (await api.get("/v1/status")).json()
        per_s = {
            name: (after.totals[name] - before.totals[name]) / seconds for name in before.totals
        }
        results.append(
            {
                "phase": phase,
                "reports": per_s["demand_reports_total"],
                "flow_mods": per_s["flow_mods_total"],
                "rules": after.totals["switch_steering_rules"] / SITES,
                "p50": after.steering_ms(before, 0.5),
                "p95": after.steering_ms(before, 0.95),
                "queue": 1000 * float(np.quantile(waits, 0.95)),
                "backlog": status["plan"]["backlog"],
                "memory": after.totals["process_resident_memory_bytes"] / 1e6,
                "cpu": per_s["process_cpu_seconds_total"],
                "problems": status["problems"],
            }
        )
    return results


async def drive(cluster: Cluster, workload: str) -> list[dict[str, Any]]:
    async with aiohttp.ClientSession(f"http://{cluster.controller.api}") as api:
        routes = [f"{msg.CHANNEL_PATH}?site=r{n}" for n in range(SITES)]
        edges = [Edge(await api.ws_connect(route, autoping=False)) for route in routes]
        async with asyncio.timeout(60):
            status = {"recovering": True, "ready": False}
            while status["recovering"] or not status["ready"]:
                for edge in edges:
                    await edge.flush()
                await asyncio.sleep(0.2)
                status = await (await api.get("/v1/status")).json()
        return await load(api, edges, cluster.controller.strategy, workload)


def measure(strategy: str, workload: str, directory: Path) -> list[dict[str, Any]]:
    """Runs as the first process of its namespaces, so all that it starts ends with it."""
    cluster = cluster_for(strategy)
    save_cluster(cluster, directory / "cluster.yaml")
    # In a real cluster the switches and edges are other machines, so they keep off its cores.
    theirs, *ours = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [theirs])
    build_switches(cluster, directory)
    os.sched_setaffinity(0, ours or [theirs])
    command = [sys.executable, "-m", "hubcache", "controller", "cluster.yaml", "--json"]
    with (directory / "log").open("w") as log:
        controller = subprocess.Popen(command, cwd=directory, stdout=subprocess.PIPE, stderr=log)
    os.sched_setaffinity(0, [theirs])
    os.nice(-10)  # level with Open vSwitch
    if not (controller.stdout and controller.stdout.readline()):
        sys.exit((directory / "log").read_text())
    return uvloop.run(drive(cluster, workload))


def report(title: str, phases: list[dict[str, Any]]) -> None:
    columns = {
        "reports": "Reports/s",
        "flow_mods": "Flow-mods/s",
        "rules": "Unit rules a switch",
        "p50": "Ready to confirmed: p50 ms",
        "p95": "p95 ms",
        "queue": "Socket wait p95 ms",
        "backlog": "Backlog",
        "memory": "Memory MB",
    }
    rows = ([p["phase"], *(f"{p[key]:.0f}" for key in columns), f"{p['cpu']:.0%}"] for p in phases)
    print_table(title, ["Phase", *columns.values(), "CPU"], rows)
    light, _, first, second = phases
    worst_ms = max(phase["p95"] + phase["queue"] for phase in (first, second))
    growth = second["memory"] / first["memory"] - 1
    checks = {
        f"p95 with the socket wait {worst_ms:.0f} ms, "
        f"{worst_ms / (light['p95'] + light['queue']):.1f}x the light load (under 50 ms)": worst_ms
        < 50,
        f"memory {growth:+.1%} from half to half (under 3%)": growth < 0.03,
        f"backlog {second['backlog']} jobs (under a second's reports)": second["backlog"] < 1000,
        f"{second['reports']:.0f} reports a second taken (all)": second["reports"] > 990,
        f"problems: {second['problems'] or 'none'}": not second["problems"],
    }
    for text, met in checks.items():
        print(f"{'met   ' if met else 'MISSED'} {text}")
    print()


def main() -> None:
    if os.getpid() == 1:
        print(json.dumps(measure(sys.argv[1], sys.argv[2], Path(sys.argv[3]))))
        return
    isolated = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    for (strategy, workload), warm_up_s in WARM_UP_S.items():
        note(f"{strategy}, {workload}: about {LIGHT_S + warm_up_s + 2 * HALF_S + 10} s")
        with tempfile.TemporaryDirectory() as directory:
            command = [*isolated, sys.executable, __file__, strategy, workload, directory]
            report(f"{strategy}, {workload}", json.loads(subprocess.check_output(command)))


if __name__ == "__main__":
    main()
