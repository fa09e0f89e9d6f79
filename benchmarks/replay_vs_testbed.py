"""A scenario's bytes as replay counts them, beside the switches' own counters. Needs root.

Replay counts the videos' bytes. The switches also count headers, acknowledgements and manifests.
"""

import json
import subprocess
import sys
from typing import Any

from hubcache.cli._output import print_table

TOLERANCE = 0.1


def runs(*arguments: str) -> dict[str, dict[str, Any]]:
    command = [sys.executable, "-m", "hubcache", *arguments, "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(done.returncode)
    found: dict[str, dict[str, Any]] = json.loads(done.stdout)["runs"]
    return found


def main() -> None:
    replayed, measured = runs("replay", "--scenario", "fixed-rate"), runs("emulate", "fixed-rate")
    rows = []
    for strategy, live in measured.items():
        for link in ("backhaul", "radio"):
            theirs, ours = live[f"{link}_bytes"], replayed[strategy][f"{link}_bytes"]
            error = ours / theirs - 1
            verdict = "met" if abs(error) <= TOLERANCE else "missed"
            figures = f"{theirs / 1e6:.2f}", f"{ours / 1e6:.2f}", f"{error:+.1%}"
            rows.append((strategy, link, *figures, f"within {TOLERANCE:.0%}", verdict))
        rest = live["radio_bytes"] - live["probe_bytes"]
        figures = f"{rest / 1e6:.2f}", f"{ours / 1e6:.2f}", f"{ours / rest - 1:+.1%}"
        rows.append((strategy, "radio, less probes", *figures, "", ""))
    columns = ["strategy", "links", "testbed, MB", "replay, MB", "difference", "target", ""]
    print_table("Replay against the testbed, on the fixed-rate scenario", columns, rows)


if __name__ == "__main__":
    main()
