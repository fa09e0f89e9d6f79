"""Reading the switches' own counters from what ovs-ofctl prints."""

import re
from dataclasses import dataclass, field
from typing import TypedDict

LinkBytes = TypedDict("LinkBytes", {"from": str, "to": str, "bytes": int})


@dataclass(frozen=True)
class Counters:
    """What the switches have counted."""

    backhaul_bytes: int = 0
    """Received by the switches from the core."""
    radio_bytes: int = 0
    """Received by the switches from each other, so counted once a hop."""
    steered_packets: int = 0
    """Matched by rules that point at a replica other than the hub."""
    links: list[LinkBytes] = field(default_factory=list)
    """`radio_bytes` for each direction of each link."""

    def since(self, earlier: "Counters") -> "Counters":
        before = {(link["from"], link["to"]): link["bytes"] for link in earlier.links}
        return Counters(
            self.backhaul_bytes - earlier.backhaul_bytes,
            self.radio_bytes - earlier.radio_bytes,
            self.steered_packets - earlier.steered_packets,
            [
                {**link, "bytes": link["bytes"] - before.get((link["from"], link["to"]), 0)}
                for link in self.links
            ],
        )


def packets_by_destination(dump_flows: str) -> dict[str, int]:
    """By the destination MAC that the rules match."""
    packets: dict[str, int] = {}
    for count, mac in re.findall(r"n_packets=(\d+),.*\bdl_dst=([0-9a-f:]{17})", dump_flows):
        packets[mac] = packets.get(mac, 0) + int(count)
    return packets
