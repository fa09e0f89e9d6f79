"""What caching puts on the links that no viewer needed, beside `none`, on real packets.

    sudo .venv/bin/python benchmarks/wasted_traffic.py [switching | faults] [--seeds 1 2 3]

`switching` is one viewer on cold caches, whose link fades. It takes about two minutes a seed.
`faults` is `crcbp` through 40 overlapping faults in 150 s. It takes about six minutes a seed.
"""

import argparse
import csv
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hubcache.cli._output import print_table

BACKHAUL_LIMIT = 1.25
FAULTS, FAULTS_S = 40, 150
LINKS = [
    *[("r0", "r1", 4), ("r0", "r2", 4), ("r1", "r3", 2), ("r1", "r4", 2), ("r2", "r5", 2)],
    *[("r2", "r6", 2), ("r4", "r5", 3), ("r3", "r7", 2), ("r6", "r8", 2)],
]
SITES = [f"r{number}" for number in range(1, 9)]
VIEWERS = 12

Json = dict[str, Any]
Row = tuple[str, ...]


def emulate(scenario: Json, strategy: str) -> Json:
    """A run's figures, and as `sources` where each of its segments was found."""
    with tempfile.TemporaryDirectory() as directory:
        path, output = Path(directory) / "scenario.json", Path(directory) / "results"
        path.write_text(json.dumps({**scenario, "strategies": [strategy]}))
        command = [sys.executable, "-m", "hubcache", "emulate", path, "--json", "--output", output]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
        if not done.stdout:
            sys.exit(done.returncode)
        with next(output.rglob("fetches.csv")).open() as file:
            fetches = [row for row in csv.DictReader(file) if row["kind"] == "segment"]
    run: Json = json.loads(done.stdout)["runs"][strategy]
    if run["cpu"]["bottleneck"]:
        print(f"The run of {strategy} was short of CPU, so its times are not to be trusted.")
    return {**run, "sources": [row["source"] for row in fetches]}


def lone_viewer(seed: int, abr: str) -> Json:
    chance = random.Random(seed)
    fade = {"at_s": chance.uniform(6, 12), "for_s": chance.uniform(7, 11), "rate_mbps": 0.4}
    return {
        "seed": seed,
        "cluster": {
            "hub": "hub",
            "backhaul": {"delay_ms": 20, "rate_mbps": 20},
            "sites": [{"name": "hub"}, {"name": "cell", "cache": "20 MB"}],
            "links": [{"from": "hub", "to": "cell", "delay_ms": 3, "rate_mbps": 10}],
        },
        "catalogue": {
            "videos": 1,
            "segments": 32,
            "segment_s": 1,
            "bitrates_kbps": [150, 400, 1000],
            "audio_kbps": 32,
        },
        "players": {"count": 1, "sites": ["cell"], "views": 1, "abr": abr, "buffer_s": 4},
        "events": []
        if abr == "fixed"
        else [{"action": "fade-link", "link": ["hub", "cell"], **fade}],
    }


def switching(seeds: list[int]) -> None:
    def rows() -> Iterator[Row]:
        for seed in seeds:
            scenario = lone_viewer(seed, "throughput")
            ours, none = emulate(scenario, "adaptive"), emulate(scenario, "none")
            ratio = ours["backhaul_bytes"] / none["backhaul_bytes"]
            yield (
                str(seed),
                *(f"{run['backhaul_bytes'] / 1e6:.2f}" for run in (ours, none)),
                *(f"{run['delivered_bytes'] / 1e6:.2f}" for run in (ours, none)),
                f"{ours['bitrate_switches']:g}",
                f"{ratio:.2f}",
                "met" if ratio <= BACKHAUL_LIMIT else "missed",
            )

    columns = ("Seed", "Backhaul MB", "none", "Delivered MB", "none", "Switches", "Ratio", "Result")
    print_table(f"One adaptive viewer, at most {BACKHAUL_LIMIT} times none", columns, list(rows()))
    sources = emulate(lone_viewer(seeds[0], "fixed"), "adaptive")["sources"]
    waits = sum(source.startswith("origin") for source in sources)
    print(f"A fixed-rate viewer waited on the backhaul for {waits} of {len(sources)} segments.")


def random_faults(seed: int) -> list[Json]:
    """Of every kind. They overlap, except where two would act on the same thing."""
    chance = random.Random(seed)
    events: list[Json] = []
    busy: dict[object, list[tuple[float, float]]] = {}
    while len(events) < FAULTS:
        link, site = list(chance.choice(LINKS)[:2]), chance.choice(SITES)
        at_s, for_s = chance.uniform(5, FAULTS_S - 15), chance.uniform(2, 10)
        event: Json = chance.choice(
            [
                {"action": "fail-link", "link": link, "for_s": for_s},
                {"action": "silence-link", "link": link, "for_s": for_s},
                {"action": "fade-link", "link": link, "for_s": for_s},
                {"action": "kill-edge", "site": site, "for_s": for_s},
                {"action": "restart-switch", "site": site},
                {"action": "kill-controller", "for_s": for_s},
                {"action": "handover", "user": f"u{chance.randint(1, VIEWERS)}", "site": site},
            ]
        )
        subject = (event["action"], event.get("user") or event.get("site"))
        times = busy.setdefault(tuple(link) if "link" in event else subject, [])
        if all(end_s + 1 < at_s or at_s + for_s + 1 < start_s for start_s, end_s in times):
            times.append((at_s, at_s + for_s))
            events.append({"at_s": at_s, **event})
    return sorted(events, key=lambda event: event["at_s"])


def stormy(seed: int) -> Json:
    """The demo's network. Each site holds a sixth of the catalogue."""
    return {
        "seed": seed,
        "cluster": {
            "hub": "r0",
            "backhaul": {"delay_ms": 40, "rate_mbps": 20},
            "sites": [{"name": "r0"}, *({"name": name, "cache": "0.7 MB"} for name in SITES)],
            "links": [{"from": a, "to": b, "delay_ms": ms, "rate_mbps": 10} for a, b, ms in LINKS],
        },
        "catalogue": {"videos": 12, "segments": 24, "segment_s": 1, "bitrate_kbps": 100},
        "players": {"count": VIEWERS, "zipf": 0.8, "views": 6, "ramp_s": 6, "buffer_s": 3},
        "events": random_faults(seed),
    }


def faults(seeds: list[int]) -> None:
    def rows() -> Iterator[Row]:
        for seed in seeds:
            runs = [emulate(stormy(seed), strategy) for strategy in ("crcbp", "none")]
            ours, none = (run["radio_bytes"] / run["delivered_bytes"] for run in runs)
            yield str(seed), f"{ours:.2f}", f"{none:.2f}", "met" if ours < none else "missed"

    title = f"Radio bytes for each byte delivered, through {FAULTS} faults"
    print_table(title, ("Seed", "crcbp", "none", "Result"), list(rows()))


def main() -> None:
    parts = {"switching": switching, "faults": faults}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
