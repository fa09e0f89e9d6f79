"""The demo's duration and fetch times beside `none`, and the recovery times of `faults`.

It runs both scenarios as a user would, so it needs root and takes about three minutes.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

from hubcache.cli._output import print_table
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.scenario import load_scenario

DEMO_LIMIT_S = 180
CRCBP_FETCH_RATIO = 0.6
SILENT_LINK_LIMIT_S = 1

COLUMNS = ("Figure", "Measured", "Baseline", "Ratio", "Target", "Result")
Row = tuple[str, str, str, str, str, str]
Runs = Mapping[str, Mapping[str, Any]]


def emulate(scenario: str) -> tuple[Runs, float]:
    """The runs, and the seconds that they took once the videos were encoded."""
    encode(load_scenario(scenario).catalogue)
    started = time.monotonic()
    command = [sys.executable, "-m", "hubcache", "emulate", scenario, "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)["runs"], time.monotonic() - started


def judged(figure: str, measured: str, target: str, met: bool) -> Row:
    return figure, measured, "", "", target, "met" if met else "missed"


def health(runs: Runs) -> Iterator[Row]:
    lost = sum(run["failed"] + run["corrupt"] for run in runs.values())
    segments = sum(run["segments"] for run in runs.values())
    yield judged("Failed or corrupt segments", f"{lost} of {segments}", "0", lost == 0)
    for name, run in runs.items():
        yield f"Retries, stalls under {name}", f"{run['retries']}, {run['stalls']}", "", "", "", ""
        limit = "CPU-bound" if run["cpu"]["bottleneck"] else ""
        yield f"CPU load under {name}", f"{run['cpu']['load']:.0%}", "", "", "", limit


def demo_rows(runs: Runs, elapsed_s: float) -> Iterator[Row]:
    met = elapsed_s < DEMO_LIMIT_S
    yield judged("Whole demo", f"{elapsed_s:.0f} s", f"under {DEMO_LIMIT_S} s", met)
    figures = (
        ("mean_fetch_ms", "Mean fetch time", "ms", 1),
        ("p95_fetch_ms", "95th percentile", "ms", 1),
        ("backhaul_bytes", "Backhaul traffic", "MB", 1e6),
        ("radio_bytes", "Radio traffic", "MB", 1e6),
    )
    for key, label, unit, scale in figures:
        for name in (name for name in runs if name != "none"):
            ours, baseline = runs[name][key] / scale, runs["none"][key] / scale
            target = verdict = ""
            if (key, name) == ("mean_fetch_ms", "crcbp"):
                target = f"at most {CRCBP_FETCH_RATIO}"
                verdict = "met" if ours / baseline <= CRCBP_FETCH_RATIO else "missed"
            measured = (f"{ours:.1f} {unit}", f"{baseline:.1f} {unit}", f"{ours / baseline:.2f}")
            yield f"{label} under {name}", *measured, target, verdict
    yield from health(runs)


def fault_rows(runs: Runs) -> Iterator[Row]:
    for event in (event for run in runs.values() for event in run["events"]):
        figure, recovery_s = f"Recovery from {event['action']}", event["recovery_s"]
        measured = "none" if recovery_s is None else f"{recovery_s:.2f} s"
        if event["action"] == "silence-link":
            met = recovery_s is not None and recovery_s < SILENT_LINK_LIMIT_S
            yield judged(figure, measured, f"under {SILENT_LINK_LIMIT_S} s", met)
        else:
            yield figure, measured, "", "", "", ""
    yield from health(runs)


def main() -> None:
    print_table("The demo, against none", COLUMNS, demo_rows(*emulate("demo")))
    print_table("The faults scenario", COLUMNS, fault_rows(emulate("faults")[0]))


if __name__ == "__main__":
    main()
