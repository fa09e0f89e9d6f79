"""A walk of a packet through the switches' tables."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from hubcache.controller.openflow.rules import (
    ETH_IP,
    IN_PORT,
    IP_TCP,
    VLAN_PRESENT,
    Output,
    PopVlan,
    PushVlan,
    Rule,
    SetField,
    ToGroup,
)
from hubcache.topologies._wiring import VIRTUAL_GATEWAY_MAC


class Table:
    """What an OpenFlow switch does with a packet, which is a dictionary of header fields."""

    def __init__(self, entries=()):
        self.entries = {entry.key: entry for entry in entries}
        self.down_ports = set()

    def process(self, packet, flow_hash=0):
        """The port that the packet leaves by, or None. The packet is rewritten in place."""
        table = 0
        while rule := self.lookup(table, packet):
            port = self._apply(rule.actions, packet, flow_hash)
            if rule.goto is None:
                return port
            assert port is None and rule.goto > table
            table = rule.goto
        return None

    def lookup(self, table, packet):
        rules = [
            rule
            for rule in self.entries.values()
            if isinstance(rule, Rule) and rule.table == table and _matches(rule, packet)
        ]
        best = [rule for rule in rules if rule.priority == max(r.priority for r in rules)]
        assert len(best) <= 1, f"OpenFlow leaves overlapping rules undefined: {best}"
        return best[0] if best else None

    def _apply(self, actions, packet, flow_hash):
        for action in actions:
            if isinstance(action, SetField):
                packet[action.name] = action.value
            elif isinstance(action, PopVlan):
                assert packet.pop("vlan_vid")
            elif isinstance(action, PushVlan):
                packet["vlan_vid"] = VLAN_PRESENT
            elif isinstance(action, Output):
                if action.port == IN_PORT:
                    return packet["in_port"]
                dropped = action.port == packet["in_port"] or action.port in self.down_ports
                return None if dropped else action.port
            elif isinstance(action, ToGroup):
                group = self.entries[action.group]
                if group.kind == "select":
                    live = [b for b in group.buckets if b.watch_port not in self.down_ports]
                    slots = [b for b in live for _ in range(b.weight)]
                    buckets = [slots[flow_hash % len(slots)]]
                else:
                    buckets = [b for b in group.buckets if b.watch_port not in self.down_ports]
                return self._apply(buckets[0].actions, packet, flow_hash) if buckets else None
        return None


def _matches(rule, packet):
    packet = {"vlan_vid": 0} | packet
    for name, wanted in rule.match:
        if name not in packet:
            return False
        if isinstance(wanted, tuple):
            network, mask, value = map(_number, (*wanted, packet[name]))
            if value & mask != network:
                return False
        elif packet[name] != wanted:
            return False
    return True


def _number(value):
    if isinstance(value, int):
        return value
    return int(value.replace(":", ""), 16) if ":" in value else int(IPv4Address(value))


@dataclass
class Walk:
    path: list
    port: int | None
    packet: dict
    frames: list
    """The sender, the receiver and the packet on each link."""

    @property
    def end(self):
        return self.path[-1], self.port


def walk(tables, wiring, site, packet, flow_hash=0):
    """Follow a packet until it leaves the links or is dropped. Fails if it loops."""
    packet, path, frames = dict(packet), [], []
    while True:
        assert site not in path, f"a loop: {[*path, site]}"
        path.append(site)
        port = tables[site].process(packet, flow_hash)
        hops = [
            (peer, cable.peer_port)
            for peer, cables in wiring[site].cables.items()
            for cable in cables
            if (cable.port, cable.peer_mac) == (port, packet["eth_dst"])
        ]
        if not hops:
            return Walk(path, port, packet, frames)
        [(site, packet["in_port"])] = hops
        frames.append((path[-1], site, dict(packet)))


def tcp(port, mac, source, target, target_port):
    return {
        "in_port": port,
        "eth_src": mac,
        "eth_dst": VIRTUAL_GATEWAY_MAC,
        "eth_type": ETH_IP,
        "ipv4_src": str(source),
        "ipv4_dst": str(target),
        "ip_proto": IP_TCP,
        "tcp_dst": target_port,
    }


def from_host(host, target, target_port):
    return tcp(host.port, host.mac, host.address, target, target_port)
