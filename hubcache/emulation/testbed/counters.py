"""Reading the switches' own counters from what ovs-ofctl prints."""

import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field
from typing import TypedDict

from hubcache.controller.openflow.pipeline import Table
from hubcache.controller.openflow.rules import ETH_PROBE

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
    probe_bytes: int = 0
    """The part of `radio_bytes` that is the controller's probes."""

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
            self.probe_bytes - earlier.probe_bytes,
        )


def counted_by_rules(dump_flows: str, replica_macs: Set[str]) -> Counter[str]:
    """The `Counters` that only rules keep, and that a switch loses as it restarts."""
    tallies = rf"table={Table.TALLY:d}, n_packets=(\d+),.*\bdl_dst=([0-9a-f:]{{17}})"
    probes = rf"n_bytes=(\d+),.*\bdl_type={ETH_PROBE:#x}"
    steered = (count for count, mac in re.findall(tallies, dump_flows) if mac in replica_macs)
    return Counter(
        steered_packets=sum(map(int, steered)),
        probe_bytes=sum(map(int, re.findall(probes, dump_flows))),
    )
