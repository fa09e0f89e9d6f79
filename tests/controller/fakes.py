"""A controller among switches and edges in memory."""

from collections import deque
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from hubcache import _messages as msg
from hubcache.controller.core import Controller
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.rules import (
    CONTROLLER_PORT,
    TABLE_PORT,
)
from hubcache.controller.server.views import status
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies import Cluster
from hubcache.topologies._wiring import edges_of, wire
from tests.controller.fake_switch import FakeSwitch
from tests.controller.walk import from_host, tcp, walk

ORIGIN = "10.200.0.1"
USER_PORT = 100


def arp_request(mac, address, target):
    sender = bytes.fromhex(mac.replace(":", ""))
    body = b"\0\1\x08\0\6\4\0\1" + sender + IPv4Address(address).packed + bytes(6)
    return b"\xff" * 6 + sender + b"\x08\x06" + body + IPv4Address(target).packed


def unit(name, index=0, size=100_000, segments=4):
    video = f"http://{ORIGIN}/{name}/manifest.mpd"
    urls = (f"http://{ORIGIN}/{name}/{index * segments + n}.m4s" for n in range(segments))
    return msg.Unit(f"{video}#0/{index}", video, "0", tuple(map(msg.Segment, urls)), size)


def diamond(**changes):
    """r0 reaches r3 by r1, or more slowly by r2, and r4 hangs off r3."""
    links = [("r0", "r1", 3), ("r0", "r2", 7), ("r1", "r3", 5), ("r2", "r3", 4), ("r3", "r4", 8)]
    return Cluster.model_validate(
        {
            "hub": "r0",
            "backhaul": {"delay_ms": 100},
            "segment_size": 25_000,
            "sites": [{"name": "r0"}, *({"name": f"r{n}", "cache": 250_000} for n in range(1, 5))],
            "links": [{"from": a, "to": b, "delay_ms": d, "rate_mbps": 20} for a, b, d in links],
            "origins": [{"url": f"http://{ORIGIN}"}],
            "controller": {"strategy": "crcbp"},
        }
        | changes
    )


@dataclass(eq=False)
class FakeEdge:
    lab: "Lab"
    site: str
    pinned: dict = field(default_factory=dict)
    whole: set = field(default_factory=set)
    orders: list = field(default_factory=list)
    inbox: deque = field(default_factory=deque)
    fills_at_once: bool = True
    beating: bool = True
    filling: set = field(default_factory=set)
    on_release: object = None

    def send(self, orders):
        self.inbox.extend(orders)

    def close(self):
        self.inbox.clear()

    def report(self, *reports):
        self.lab.controller.edge_reported(self.lab.now, self, reports)

    def connect(self):
        self.lab.controller.edge_connected(self.lab.now, self)
        held = (msg.Holding(u, key in self.whole, True) for key, u in self.pinned.items())
        self.report(*held, msg.Hello())

    def fail(self, key):
        self.filling.remove(key)
        self.report(msg.FillFailed(key, "it failed"))

    def finish(self, key):
        self.filling.discard(key)
        self.whole.add(key)
        self.report(msg.Holding(self.pinned[key], whole=True, pinned=True))

    def work(self):
        while self.inbox:
            self.orders.append(order := self.inbox.popleft())
            if isinstance(order, msg.Pin):
                self.pinned[order.unit.key] = order.unit
                pinned_bytes = sum(u.size_bytes for u in self.pinned.values())
                assert pinned_bytes <= self.lab.cluster.capacity_of(
                    self.lab.cluster.site(self.site)
                )
                if self.fills_at_once or order.unit.key in self.whole:
                    self.finish(order.unit.key)
                elif order.fill:
                    self.filling.add(order.unit.key)
            elif isinstance(order, msg.Release):
                if self.on_release:
                    self.on_release(self, order.key)
                self.pinned.pop(order.key, None)
                self.filling.discard(order.key)
                if order.key in self.whole:  # it has no spare room
                    self.whole.remove(order.key)
                    self.report(msg.Lost(order.key))
            elif isinstance(order, msg.Purge):
                self.report(msg.Reply(order.id))

    def sent(self, kind):
        return [order for order in self.orders if isinstance(order, kind)]


class Lab:
    """A controller among fakes, on a clock that the test moves."""

    def __init__(self, cluster=None):
        self.cluster = cluster or diamond()
        self.wiring = wire(self.cluster)
        self.now = 1000.0
        self.switches = {name: FakeSwitch(self, site) for name, site in self.wiring.items()}
        self.edges = {name: FakeEdge(self, name) for name in edges_of(self.wiring)}
        self.delay_ms = {(a, b): link.delay_ms for a, b, link in self.cluster.directions()}
        self.cables = {}
        """The ports that hear what each port sends. Radios flood, as a bridge may."""
        for name, site in self.wiring.items():
            for peer, cables in site.cables.items():
                for cable in (cable for cable in cables if cable.sends):
                    self.cables.setdefault((name, cable.port), []).append((peer, cable.peer_port))
        self.mtus = {}
        self.hosts = {
            (name, host.port): host
            for name, site in self.wiring.items()
            for host in (site.edge, site.router)
            if host
        }
        """The edges and routers that answer ARP."""
        self.silent = set()
        self.start_controller()
        self.connect_all()
        self.run(3)

    def start_controller(self):
        self.metrics = ControllerMetrics()
        self.controller = Controller(self.now, self.cluster, self.metrics)

    def connect_all(self):
        for switch in self.switches.values():
            self.controller.fabric.connected(self.now, switch)
        for edge in self.edges.values():
            edge.connect()

    def transmit(self, switch, port, frame):
        sender = switch.wiring.name
        host, asks = self.hosts.get((sender, port)), frame[12:14] + frame[20:22] == b"\x08\x06\0\1"
        if host and asks and frame[38:42] == host.address.packed:
            asked = arp_request(host.mac, host.address, frame[28:32])
            switch.tell(of.PacketIn(port, asked[:21] + b"\2" + asked[22:]))
            return
        if (sender, port) not in self.cables and port != TABLE_PORT:
            switch.frames.append((port, frame))
        if port in switch.down_ports or len(frame) - 14 > self.mtus.get((sender, port), 1500):
            return
        for receiver, in_port in self.cables.get((sender, port), ()):
            packet = {
                "in_port": in_port,
                "eth_dst": frame[:6].hex(":"),
                "eth_src": frame[6:12].hex(":"),
                "eth_type": int.from_bytes(frame[12:14]),
            }
            passes = self.silent.isdisjoint({(sender, receiver), (sender, port)})
            if passes and self.switches[receiver].process(packet) == CONTROLLER_PORT:
                delay_s = self.delay_ms.get((sender, receiver), 0) / 1000
                self.controller.fabric.handle(
                    self.now + delay_s, self.switches[receiver], of.PacketIn(in_port, frame)
                )

    def settle(self):
        """Let everything happen that needs no time to pass."""
        parts = [*self.switches.values(), *self.edges.values()]
        for _ in range(1000):
            self.controller.advance(self.now)
            if step := self.controller.next_step(self.now):
                self.controller.planned(self.now, step())
            busy = [part for part in parts if part.inbox and not getattr(part, "paused", False)]
            for part in busy:
                part.work()
            if not (step or busy or self.controller.steering.busy):
                return
        raise AssertionError("the controller never settles")

    def run(self, seconds):
        for _ in range(round(seconds / 0.1)):
            self.now += 0.1
            for edge in self.edges.values():
                if edge.beating:
                    edge.report(msg.Heartbeat(0, {}, 0))
            self.controller.tick(self.now)
            self.settle()

    def carry(self, seconds, mbps):
        """Run with a load on some links, by (sender, receiver). A backhaul's sender is None."""
        for _ in range(round(seconds / 0.1)):
            for (sender, receiver), load in mbps.items():
                wiring, counters = self.wiring[receiver], self.switches[receiver].received_bytes
                port = wiring.link_ports[sender] if sender else wiring.router.port
                counters[port] = counters.get(port, 0) + round(load * 12_500)
            self.run(0.1)

    def status(self):
        return status(self.controller)

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"hubcache_{name}", labels)

    def attach(self, site, address="10.1.0.7", mac="02:00:00:00:00:07", port=USER_PORT):
        request = arp_request(mac, address, self.cluster.addressing.virtual_gateway)
        self.switches[site].tell(of.PacketIn(port, request))
        self.settle()
        return tcp(port, mac, address, ORIGIN, 80)

    def want(self, site, wanted, users=1, ahead=(), first_user=1):
        for number in range(first_user, first_user + users):
            self.edges[site].report(msg.Demand(f"10.1.{site[1:]}.{number}", wanted, tuple(ahead)))
        self.run(0.3)

    def walk(self, site, packet, flow_hash=0):
        return walk(self.switches, self.wiring, site, packet, flow_hash)

    def dial(self, site, wanted, flow_hash=0):
        """The walk of the site's edge dialling a unit."""
        address = msg.service_address(wanted.key, self.cluster.addressing.service_prefix)
        return self.walk(site, from_host(self.wiring[site].edge, address, 8081), flow_hash)

    def holders(self, wanted):
        return sorted(name for name, edge in self.edges.items() if wanted.key in edge.whole)

    def take_changes(self):
        changes = [change for switch in self.switches.values() for change in switch.changes]
        for switch in self.switches.values():
            switch.changes.clear()
        return changes
