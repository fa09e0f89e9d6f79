"""The built-in player beside Sabre's results and beside dash.js, on real packets.

    sudo .venv/bin/python benchmarks/players.py DIRECTORY [sabre | dashjs]

DIRECTORY holds bbb.json and the 3G logs of Sabre's example/mmsys18. Each part takes a little over
two minutes. All viewers of a part play at once, each behind a link of its own that follows a log.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hubcache.cli._output import print_table

RULES = ("bola", "throughput")
# Sabre's bitrate in kbit/s and seconds stalled, with -ml 120 -noa and its 25 s buffer.
SABRE = {
    "2010-09-13_1003CEST": {"bola": (1393, 0), "throughput": (1138, 0)},
    "2010-11-10_1726CET": {"bola": (1714, 0), "throughput": (1277, 0)},
    "2010-12-09_1222CET": {"bola": (811, 11.0), "throughput": (601, 2.6)},
}
SABRE_TOLERANCE = 0.2
DASHJS_TOLERANCE = 0.25
# The film's table has no pictures to decode, so dash.js gets a test pattern on the same ladder.
LADDER_KBPS = [230, 331, 477, 688, 991, 1427, 2056, 2962]

COLUMNS = ("Log", "Rule", "kbit/s", "Baseline", "Ratio", "Stalled s", "Baseline", "Result")
Row = tuple[str, ...]


def emulate(catalogue: dict[str, Any], groups: list[dict[str, Any]]) -> list[tuple[float, float]]:
    """The mean bitrate and the time stalled of each group's one viewer."""
    scenario = {
        "cluster": {"hub": "hub", "sites": [{"name": "hub", "cache": "1 GB"}], "links": []},
        "catalogue": {"videos": 1, "segments": 40, **catalogue},
        "players": [{"count": 1, "views": 1, "buffer_s": 25, **group} for group in groups],
        "strategies": ["lru"],
    }
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "scenario.json"
        path.write_text(json.dumps(scenario, default=str))
        command = [sys.executable, "-m", "hubcache", "emulate", path, "--json"]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(done.returncode)
    run = json.loads(done.stdout)["runs"]["lru"]
    print(
        f"{run['failed']} failed and {run['corrupt']} corrupt of {run['segments']} segments, "
        f"under {run['platform']['congestion_control']}, at {run['cpu']['load']:.0%} CPU load"
    )
    return [(viewer["mean_bitrate_kbps"], viewer["stall_s"]) for viewer in run["viewers"]]


def row(
    log: str, rule: str, own: tuple[float, float], other: tuple[float, float], tolerance: float
) -> Row:
    ratio = own[0] / other[0]
    result = "met" if abs(ratio - 1) <= tolerance else "missed"
    figures = (
        f"{own[0]:.0f}",
        f"{other[0]:.0f}",
        f"{ratio:.2f}",
        f"{own[1]:.1f}",
        f"{other[1]:.1f}",
    )
    return log, rule, *figures, result


def against_sabre(data: Path) -> Iterator[Row]:
    cases = [(log, rule) for rule in RULES for log in SABRE]
    groups = [{"abr": rule, "access_trace": data / f"report.{log}.json"} for log, rule in cases]
    for (log, rule), own in zip(cases, emulate({"movie": data / "bbb.json"}, groups), strict=True):
        yield row(log, rule, own, SABRE[log][rule], SABRE_TOLERANCE)


def against_dashjs(data: Path) -> Iterator[Row]:
    log = next(iter(SABRE))
    groups = [
        {"abr": rule, "player": player, "access_trace": data / f"report.{log}.json"}
        for rule in RULES
        for player in ("builtin", "dashjs")
    ]
    found = emulate({"bitrates_kbps": LADDER_KBPS, "segment_s": 3}, groups)
    for rule, own, other in zip(RULES, found[::2], found[1::2], strict=True):
        yield row(log, rule, own, other, DASHJS_TOLERANCE)


def main() -> None:
    parts = {"sabre": against_sabre, "dashjs": against_dashjs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("part", nargs="?", choices=parts)
    arguments = parser.parse_args()
    for name in [arguments.part] if arguments.part else parts:
        rows = list(parts[name](arguments.directory.absolute()))
        print_table(f"The built-in player, with {name} as the baseline", COLUMNS, rows)


if __name__ == "__main__":
    main()
