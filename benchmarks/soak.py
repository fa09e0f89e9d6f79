"""A looped cluster under in-band control, through seeded random faults of every kind.

    sudo .venv/bin/python benchmarks/soak.py [--minutes 30] [--seed 1] [--output DIR]

Stretches of single faults, one of each kind, alternate with storms of overlapping ones. Links and
switches that are down together always leave the other sites some path to the hub. In the middle
of the run the controller and two edges are never killed, so that a leak has time to show.
It exits with status 1 if a target is missed.
"""

import argparse
import itertools
import json
import random
import re
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median
from typing import Any, get_args

from _installed import differences

from hubcache._documents import validate
from hubcache.cli._output import note, print_table
from hubcache.emulation.audience import Audience
from hubcache.emulation.cpu import CpuMeter
from hubcache.emulation.events import Script
from hubcache.emulation.hosts.records import Fetch
from hubcache.emulation.results import write_records
from hubcache.emulation.run import running
from hubcache.emulation.scenario.scenario import Action, Event, Scenario
from hubcache.emulation.testbed.sandbox import TimedOutError
from hubcache.emulation.testbed.testbed import Testbed
from hubcache.topologies._cluster import reachable

LONGEST_WAIT_S = 3
MOST_GROWTH = 0.05

SITES = HUB, *CELLS = ["r0", "r1", "r2", "r3", "r4"]
LINKS = [("r0", "r1"), ("r0", "r2"), ("r1", "r2"), ("r1", "r3"), ("r2", "r4"), ("r3", "r4")]
VIEWERS = 8
KINDS: tuple[Action, ...] = get_args(Action)

CALM_S, STORM_S, STORM_FAULTS = 12, 40, 14
AFTER_SINGLE_S = 7
RESTART_S = 3
"""A restarted switch is made again at once, and counts as down for this long."""
SPARED, SPARED_PART = (HUB, "r3"), (0.3, 0.9)
IDLE_S = 20

Json = dict[str, Any]
Row = tuple[str, ...]


@dataclass(frozen=True)
class Single:
    """A fault that has the cluster to itself until `until_s`."""

    event: Event
    until_s: float


class Faults:
    """The events of one run."""

    def __init__(self, seed: int, duration_s: float) -> None:
        self._chance = random.Random(seed)
        self._duration_s = duration_s
        self._cells = {f"u{n + 1}": CELLS[n % len(CELLS)] for n in range(VIEWERS)}
        self.events: list[Event] = []
        self.singles: list[Single] = []
        now_s = float(CALM_S)
        while now_s < duration_s:
            now_s = self._storm(self._one_of_each(now_s))
        self.events.sort(key=lambda event: event.at_s)

    def _one_of_each(self, now_s: float) -> float:
        for kind in self._chance.sample(KINDS, len(KINDS)):
            event = self._draw(kind, now_s, self._chance.uniform(4, 6))
            if self._add(event):
                now_s = _down_until_s(event) + AFTER_SINGLE_S
                self.singles.append(Single(event, now_s))
        return now_s

    def _storm(self, now_s: float) -> float:
        chance = self._chance
        for at_s in sorted(chance.uniform(now_s, now_s + STORM_S) for _ in range(STORM_FAULTS)):
            draws = (
                self._draw(chance.choice(KINDS), at_s, chance.uniform(2, 10)) for _ in range(20)
            )
            any(map(self._add, draws))
        return max([now_s + STORM_S, *map(_down_until_s, self.events)]) + CALM_S

    def _spares(self, at_s: float) -> bool:
        return SPARED_PART[0] < at_s / self._duration_s < SPARED_PART[1]

    def _draw(self, kind: Action, at_s: float, for_s: float) -> Event:
        choose = self._chance.choice
        keys: Json = {"for_s": round(for_s, 2)}
        if kind.endswith("-link"):
            keys["link"] = choose(LINKS)
        elif kind == "kill-edge":
            keys["site"] = choose([s for s in SITES if s not in SPARED or not self._spares(at_s)])
        elif kind == "restart-switch":
            keys = {"site": choose(SITES)}
        elif kind == "handover":
            user = choose(list(self._cells))
            keys = {"user": user, "site": choose([c for c in CELLS if c != self._cells[user]])}
        return Event(at_s=round(at_s, 2), action=kind, **keys)

    def _add(self, event: Event) -> bool:
        """Events come in order of time, so all that overlap this one are under way as it begins."""
        under_way = [other for other in self.events if event.at_s < _down_until_s(other) + 1]
        if (
            _down_until_s(event) > self._duration_s
            or (event.action == "kill-controller" and self._spares(event.at_s))
            or any(other.subject == event.subject for other in under_way)
            or not _leaves_paths([*under_way, event])
        ):
            return False
        self.events.append(event)
        if event.user and event.site:
            self._cells[event.user] = event.site
        return True


def _down_until_s(event: Event) -> float:
    return event.ends_s + RESTART_S * (event.action == "restart-switch")


def _leaves_paths(events: list[Event]) -> bool:
    cut = {event.link for event in events if event.action in ("fail-link", "silence-link")}
    down = {event.site for event in events if event.action == "restart-switch"} - {HUB}
    links = [link for link in LINKS if link not in cut and down.isdisjoint(link)]
    return reachable(HUB, [*links, *((b, a) for a, b in links)]) == set(SITES) - down


def scenario(seed: int, events: list[Event]) -> Scenario:
    """Each cell holds a sixth of the catalogue, so the links stay in use."""
    data = {
        "seed": seed,
        "control": "in-band",
        "cluster": {
            "hub": HUB,
            "backhaul": {"delay_ms": 20, "rate_mbps": 20},
            "sites": [{"name": HUB}, *({"name": name, "cache": "0.7 MB"} for name in CELLS)],
            "links": [{"from": a, "to": b, "delay_ms": 3, "rate_mbps": 10} for a, b in LINKS],
        },
        "catalogue": {"videos": 12, "segments": 24, "segment_s": 1, "bitrate_kbps": 100},
        "players": {"count": VIEWERS, "views": 200},
        "events": [event.model_dump(mode="json", exclude_none=True) for event in events],
    }
    return validate(Scenario, data, "the soak's scenario")


class Memory:
    """The resident size of each life of the controller and of each edge, once a second."""

    def __init__(self, bed: Testbed) -> None:
        self._bed = bed
        self._lives: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))

    def sample(self) -> None:
        for name, process in list(self._bed.services.items()):
            number = process.handle
            assert isinstance(number, int)
            if name != "origin" and (size := self._bed.sandbox.agent.resident_bytes(number)):
                self._lives[name][number].append(size)

    def rows(self) -> Iterator[Row]:
        """Of the longest life. Its first quarter is left out, as caches and pools fill in it."""
        for name, lives in sorted(self._lives.items()):
            sizes = max(lives.values(), key=len)
            quarter = max(len(sizes) // 4, 1)
            early, late = median(sizes[quarter : 2 * quarter]), median(sizes[-quarter:])
            yield (
                name,
                f"{len(sizes) / 60:.1f}",
                *(f"{size / 1e6:.1f}" for size in (early, late)),
                f"{late / early - 1:+.1%}",
                verdict(late / early - 1 <= MOST_GROWTH),
            )


def verdict(met: bool) -> str:
    return "met" if met else "missed"


def openflow_bytes(bed: Testbed) -> int:
    """Counted as each copy arrives over a link, where its rule names the sender's MAC."""
    controller = bed.wiring[HUB].controller
    assert controller
    bed.flush_counters()
    rule = rf"n_bytes=(\d+),.*dl_src=.*nw_(?:src|dst)={re.escape(str(controller.address))}\b"
    tables = (bed.ofctl(site, "dump-flows", "table=0") for site in SITES)
    return sum(int(count) for table in tables for count in re.findall(rule, table))


def control_rows(bed: Testbed) -> list[Row]:
    """With no viewers, all that the links carry is control."""
    openflow, before, began_s = openflow_bytes(bed), bed.counters(), time.monotonic()
    time.sleep(IDLE_S)
    openflow, counted = openflow_bytes(bed) - openflow, bed.counters().since(before)
    to_kbps = 8 / 1000 / (time.monotonic() - began_s)
    each = [link["bytes"] * to_kbps for link in counted.links]
    return [
        ("OpenFlow, mean", f"{openflow * to_kbps / len(each):.0f}"),
        ("With probes and the edges' channels, mean", f"{fmean(each):.0f}"),
        ("The same on the busiest link", f"{max(each):.0f}"),
    ]


def wait_rows(singles: list[Single], fetches: list[Fetch]) -> Iterator[Row]:
    """A wait is a whole fetch with its retries, whether or not the player's buffer hid it."""
    for kind in KINDS:
        own = [single for single in singles if single.event.action == kind]
        waits = [
            (
                fetch.fetch_ms / 1000,
                f"{fetch.user}; {event.target or 'controller'} at {event.at_s:g} s",
            )
            for single in own
            for event in [single.event]
            for fetch in fetches
            if event.at_s - fetch.fetch_ms / 1000 <= fetch.at_s < single.until_s - 1
        ]
        if not waits:
            yield kind, "0", "", "", "not tried"
            continue
        wait_s, where = max(waits)
        yield kind, str(len(own)), f"{wait_s:.2f}", where, verdict(wait_s <= LONGEST_WAIT_S)


def play(bed: Testbed, duration_s: float, memory: Memory) -> tuple[Audience, Json]:
    audience = Audience(bed, endless=True)
    cpu = CpuMeter(bed.sandbox.agent.ovs.forwarding_cpu_s)
    with closing(Script(bed, audience.epoch, note)) as script:
        for second in itertools.count(1):
            time.sleep(max(audience.epoch + second - time.monotonic(), 0))
            bed.check()
            audience.finished()
            memory.sample()
            cpu.sample()
            if script.finished() and second >= duration_s + CALM_S:
                break
    audience.stop()
    return audience, cpu.summary()


def outcome_rows(bed: Testbed, audience: Audience, duration_s: float) -> Iterator[Row]:
    fetches = audience.fetches
    playing = {f.user for f in fetches if f.at_s > duration_s and f.outcome == "ok"}
    with suppress(TimedOutError):
        bed.wait_for("settled")
    # A plan may change the rules while they are read, as the viewers time out.
    for _ in range(3):
        compiled, different = differences(bed)
        if not different:
            break
        time.sleep(2)
    for line in different:
        note(line)
    for name, count, among in (
        ("Failed fetches", sum(f.outcome == "failed" for f in fetches), len(fetches)),
        ("Corrupt fetches", sum(f.outcome == "corrupt" for f in fetches), len(fetches)),
        ("Viewers not playing at the end", VIEWERS - len(playing), VIEWERS),
        ("Rules and groups that differ", len(different), compiled),
    ):
        yield name, str(count), str(among), verdict(not count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, help="keep the scenario, fetches and logs here")
    arguments = parser.parse_args()
    duration_s, output = arguments.minutes * 60, arguments.output
    faults = Faults(arguments.seed, duration_s)
    plan = scenario(arguments.seed, faults.events)
    with running(plan, plan.strategy_names[0], 0, note, output) as bed:
        memory = Memory(bed)
        audience, cpu = play(bed, duration_s, memory)
        outcomes, control = list(outcome_rows(bed, audience, duration_s)), control_rows(bed)
    if output:
        write_records(Fetch, audience.fetches, output / "fetches.csv")
        data = plan.model_dump(mode="json", by_alias=True, exclude_unset=True)
        (output / "scenario.json").write_text(json.dumps(data, indent=1))
    waits, sizes = list(wait_rows(faults.singles, audience.fetches)), list(memory.rows())
    title = f"{len(faults.events)} faults in {arguments.minutes:g} minutes, seed {arguments.seed}"
    print_table(title, ("", "Count", "Of", "Result"), outcomes)
    title = f"Longest wait after a single fault, at most {LONGEST_WAIT_S} s"
    print_table(title, ("Fault", "Times", "Seconds", "Where", "Result"), waits)
    title = f"Memory in each process's longest life, growing at most {MOST_GROWTH:.0%}"
    columns = ("Process", "Minutes", "Second quarter, MB", "Last quarter, MB", "Growth", "Result")
    print_table(title, columns, sizes)
    print_table("Control traffic in one direction of a link, when idle", ("", "kbit/s"), control)
    slowest_s = max(fetch.fetch_ms for fetch in audience.fetches) / 1000
    print(f"The longest wait of all was {slowest_s:.1f} s. The CPU's load was {cpu['load']:.0%}.")
    if cpu["bottleneck"]:
        print("The run was short of CPU, so its times are not to be trusted.")
    sys.exit(any(row[-1] == "missed" for row in (*outcomes, *waits, *sizes)))


if __name__ == "__main__":
    main()
