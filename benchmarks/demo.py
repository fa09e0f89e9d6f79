"""What viewers get under `adaptive` against `lru`, on packets, over three seeds.

    demo.py [SCENARIO]...

With no argument it times the whole demo, compares on `demo` and `rain`, and runs `faults`, which
takes about a quarter of an hour. Each scenario runs as a user would run it.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from hubcache.cli._output import print_table
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.scenario import load_scenario

SEEDS = (1, 2, 3)
FIGURES = {
    "mean_bitrate_kbps": "Bitrate, kbit/s",
    "stall_s": "Stalled, s",
    "startup_ms": "Start-up, ms",
    "qoe": "QoE",
    "hub_mb": "From the hub, MB",
    "radio_mb": "Radio, MB",
    "backhaul_mb": "Backhaul, MB",
}
Runs = Mapping[str, Mapping[str, Any]]


def emulate(name: str, seed: int, strategies: Sequence[str] = ()) -> tuple[Runs, float]:
    """The runs, and the seconds that they took once the videos were encoded."""
    scenario = load_scenario(name)
    encode(scenario.catalogue)
    data = scenario.model_dump(mode="json", exclude_unset=True) | {"seed": seed}
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "scenario.json"
        path.write_text(json.dumps(data))
        flags = [f"--strategy={strategy}" for strategy in strategies]
        started = time.monotonic()
        command = [sys.executable, "-m", "hubcache", "emulate", str(path), *flags, "--json"]
        runs = json.loads(subprocess.check_output(command))["runs"]
    for run in runs.values():
        from_hub = sum(k["bytes"] for k in run["links"] if k["from"] == scenario.cluster.hub)
        run["hub_mb"] = from_hub / 1e6
        run["radio_mb"], run["backhaul_mb"] = run["radio_bytes"] / 1e6, run["backhaul_bytes"] / 1e6
    return runs, time.monotonic() - started


def show(title: str, runs: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    rows = [
        [
            name,
            *(f"{run[key]:.4g}" for key in FIGURES),
            run["failed"] + run["corrupt"],
            f"{run['cpu']['load']:.0%}" + " (CPU-bound)" * run["cpu"]["bottleneck"],
        ]
        for name, run in runs
    ]
    print_table(title, ["Run", *FIGURES.values(), "Lost", "CPU"], rows)


def compare(name: str, by_seed: Sequence[Runs]) -> None:
    pairs = zip(SEEDS, by_seed, strict=True)
    show(name, [(f"{s}, seed {seed}", run) for seed, runs in pairs for s, run in runs.items()])
    for key in ("mean_bitrate_kbps", "stall_s", "startup_ms"):
        ratios = [r["adaptive"][key] / r["lru"][key] for r in by_seed if r["lru"][key]]
        if ratios:
            spread = f"{fmean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            print(f"{FIGURES[key]}: {spread} times lru's")
    print(flush=True)


def faults() -> None:
    runs, _ = emulate("faults", SEEDS[0])
    show("faults", list(runs.items()))
    events = [event for run in runs.values() for event in run["events"]]
    rows = [(e["action"], e["recovery_s"], e["retries"], e["stalls"]) for e in events]
    print_table("Recovery", ["Event", "Seconds", "Retries", "Stalls"], rows)


def main() -> None:
    for name in sys.argv[1:] or ("demo", "rain", "faults"):
        if name == "faults":
            faults()
            continue
        by_seed = []
        if name == "demo":
            runs, elapsed_s = emulate(name, SEEDS[0])
            print(f"The whole demo took {elapsed_s:.0f} s, of the 180 that it may.\n")
            by_seed.append(runs)
        by_seed += [emulate(name, seed, ("lru", "adaptive"))[0] for seed in SEEDS[len(by_seed) :]]
        compare(name, by_seed)


if __name__ == "__main__":
    main()
