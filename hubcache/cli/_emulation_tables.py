"""An emulation's results as tables."""

from collections.abc import Callable, Mapping
from typing import Any

from hubcache._units import format_size
from hubcache.cli._output import print_table

_RULES_SHOWN = 6

Run = Mapping[str, Any]


def _milliseconds(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f} ms"


def _share(source: str) -> Callable[[Run], str]:
    return lambda run: f"{run['sources'].get(source, 0) / max(run['segments'], 1):.0%}"


_ROWS: dict[str, Callable[[Run], object]] = {
    "Mean fetch time": lambda run: _milliseconds(run["mean_fetch_ms"]),
    "95th percentile": lambda run: _milliseconds(run["p95_fetch_ms"]),
    "Segments": lambda run: run["segments"],
    "  from the viewer's own site": _share("local"),
    "  from another site": _share("peer"),
    "  from the hub": _share("hub"),
    "  from the origin": _share("origin"),
    "  failed": lambda run: run["failed"],
    "  corrupt": lambda run: run["corrupt"],
    "Retries": lambda run: run["retries"],
    "Stalls": lambda run: run["stalls"],
    "Backhaul traffic": lambda run: format_size(run["backhaul_bytes"]),
    "Radio traffic": lambda run: format_size(run["radio_bytes"]),
    "Packets steered to a replica": lambda run: run["steered_packets"],
}


def print_results(result: Mapping[str, Any]) -> None:
    """The comparison comes last, where the eye lands."""
    runs: Mapping[str, Run] = result["runs"]
    last_name, last = list(runs.items())[-1]
    _print_placement(last_name, last)
    _print_rules(last_name, last)
    for name, run in runs.items():
        _print_events(name, run)
    rows = ([label, *map(cell, runs.values())] for label, cell in _ROWS.items())
    print_table("Comparison" if len(runs) > 1 else "Results", ["", *runs], rows)
    (first_name, first), *others = runs.items()
    for name, run in others:
        fetch = _change(run["mean_fetch_ms"], first["mean_fetch_ms"])
        backhaul = _change(run["backhaul_bytes"], first["backhaul_bytes"])
        print(f"{name} against {first_name}: mean fetch time {fetch}, backhaul traffic {backhaul}")


def _change(value: float | None, baseline: float | None) -> str:
    if value is None or not baseline:
        return "unknown"
    return f"{abs(value / baseline - 1):.0%} {'higher' if value > baseline else 'lower'}"


def _print_placement(name: str, run: Run) -> None:
    if any(run["placement"].values()):
        rows = ([video, " ".join(sites) or "none"] for video, sites in run["placement"].items())
        print_table(f"Placement under {name}, most wanted first", ["Video", "Held at"], rows)


def _print_rules(name: str, run: Run) -> None:
    rules = [rule for rule in run["rules"] if rule["note"].startswith("unit")]
    if rules:
        print_table(
            f"The busiest of {len(rules)} steering rules under {name}",
            ["Switch", "Match", "Actions", "Packets", "Meaning"],
            (
                [rule["site"], rule["match"], rule["actions"], rule["packets"] or 0, rule["note"]]
                for rule in rules[:_RULES_SHOWN]
            ),
        )


def _print_events(name: str, run: Run) -> None:
    if run["events"]:
        print_table(
            f"Events under {name}",
            ["At", "Event", "Recovery", "Slowest fetch", "Retries", "Stalls"],
            (
                [
                    f"{event['at_s']:g} s",
                    f"{event['action']} {event['target']}",
                    "-" if event["recovery_s"] is None else f"{event['recovery_s']:.2f} s",
                    _milliseconds(event["slowest_fetch_ms"]),
                    event["retries"],
                    event["stalls"],
                ]
                for event in run["events"]
            ),
        )
