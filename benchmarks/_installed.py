"""Compares what a testbed's switches hold with what the controller has compiled.

The switches are read by Open vSwitch's own tools, so the controller's belief plays no part.
"""

import re
from collections.abc import Iterator
from typing import Any

from hubcache.controller.openflow.pipeline import Table
from hubcache.emulation.agent.spec import SWITCHES
from hubcache.emulation.testbed.testbed import Testbed
from hubcache.topologies._wiring import LOCAL_PORT

_FIELDS = {"ipv4_": "ip_", "icmpv4_": "icmp_", str(LOCAL_PORT): "LOCAL"}
_ACTIONS = {
    r"set (\w+)=(\S+)": r"set_field:\2->\1",
    r"output controller": "CONTROLLER:65535",
    r"output (in_port|local)": r"\1",
    r"(output|group|meter) (\d+)": r"\1:\2",
    r"push_vlan": "push_vlan:0x8100",
    **{f"goto {table.name.lower()}": f"goto_table:{table:d}" for table in Table},
}


def _renamed(text: str) -> str:
    for ours, theirs in _FIELDS.items():
        text = text.replace(ours, theirs)
    return text


def _actions(words: str) -> str:
    def action(step: str) -> str:
        found = ((re.fullmatch(ours, step), theirs) for ours, theirs in _ACTIONS.items())
        return next((match.expand(theirs) for match, theirs in found if match), step)

    return ",".join(map(action, _renamed(words).split(", ")))


def _flow(rule: dict[str, Any]) -> str:
    fields = _renamed(rule["match"]).replace("probe", "eth_type=0x88b5").split(", ")
    if {"tcp", "udp", "icmp"} & set(fields):
        fields.remove("ip")
    place = [f"table={Table[rule['table'].upper()]:d}", f"priority={rule['priority']}"]
    words = [*place, *(field for field in fields if field != "any")]
    return f"{','.join(words)},actions={_actions(rule['actions'])}"


def _group_differences(bed: Testbed, site: str, groups: list[dict[str, Any]]) -> Iterator[str]:
    held = dict(re.findall(r"group_id=(\d+),(.*)", bed.ofctl(site, "dump-groups")))
    for group in groups:
        text = held.get(group["match"].removeprefix("group "), "")
        buckets = [
            (int(weight[1]) if (weight := re.search(r"weight:(\d+)", head)) else 1, steps.lower())
            for head, steps in re.findall(r"bucket=(.*?)actions=(.*?)(?=,bucket=|$)", text)
        ]
        wanted = [
            (int(weight or 1), _actions(steps).lower())
            for weight, steps in re.findall(
                r"(?:^\w+: |\| )(?:weight (\d+): )?([^|]*[^| ])", group["actions"]
            )
        ]
        if buckets != wanted:
            yield f"{group['match']} is {text or 'missing'}, not {group['actions']}"


def differences(bed: Testbed) -> tuple[int, list[str]]:
    """The number of compiled rules and groups, and each way in which a switch departs from them."""
    compiled, found = bed.api("/v1/flows")["switches"], []
    for site, entries in compiled.items():
        wanted, held = bed.directory / "wanted.flows", bed.directory / "held.flows"
        wanted.write_text("".join(f"{_flow(e)}\n" for e in entries if e["table"] != "groups"))
        # The API gives no cookies.
        held.write_text(re.sub(r"cookie=\w+, ", "", bed.ofctl(site, "dump-flows", "--no-stats")))
        argv = ("ovs-ofctl", "-O", "OpenFlow13", "diff-flows", wanted, held)
        done = bed.spawn(SWITCHES, *argv).wait()
        lines = (done.stdout + done.stderr).splitlines() if done.returncode else []
        lines += _group_differences(bed, site, [e for e in entries if e["table"] == "groups"])
        found += [f"{site}: {line}" for line in lines]
    return sum(map(len, compiled.values())), found
