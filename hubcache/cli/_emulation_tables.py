"""An emulation's results as tables."""

from collections.abc import Callable, Mapping
from typing import Any

from hubcache._units import format_size
from hubcache.cli._output import print_table

_RULES_SHOWN = 6

Run = Mapping[str, Any]


def _milliseconds(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f} ms"


def _written(key: str, form: str) -> Callable[[Run], str]:
    return lambda run: "-" if run[key] is None else form.format(run[key])


def _busiest_link_bytes(run: Run) -> int:
    return max((link["bytes"] for link in run["links"]), default=0)


def _share(source: str) -> Callable[[Run], str]:
    return lambda run: f"{run['sources'].get(source, 0) / max(run['segments'], 1):.0%}"


def _hits(key: str) -> Callable[[Run], str]:
    return lambda run: f"{run[key] / max(run['segments'], 1):.0%}" if key in run else "-"


_ROWS: dict[str, Callable[[Run], object]] = {
    "QoE score": _written("qoe", "{:z.3f}"),
    "Mean bitrate": _written("mean_bitrate_kbps", "{:.0f} kbit/s"),
    "Bitrate switches": lambda run: run["bitrate_switches"],
    "Start-up delay": lambda run: _milliseconds(run["startup_ms"]),
    "Rebuffering": _written("rebuffer_ratio", "{:.2%}"),
    "Stalls": lambda run: run["stalls"],
    "Views without a picture": lambda run: run["views_without_picture"],
    "Mean fetch time": lambda run: _milliseconds(run["mean_fetch_ms"]),
    "95th percentile": lambda run: _milliseconds(run["p95_fetch_ms"]),
    "Segments": lambda run: run["segments"],
    "  from the viewer's own site": _share("local"),
    "  from another site": _share("peer"),
    "  from the hub": _share("hub"),
    "  from the origin": _share("origin"),
    "  from a planned copy": _hits("planned_hits"),
    "  from a copy kept in passing": _hits("opportunistic_hits"),
    "  failed": lambda run: run["failed"],
    "  corrupt": lambda run: run["corrupt"],
    "Retries": lambda run: run["retries"],
    "Backhaul traffic": lambda run: format_size(run["backhaul_bytes"]),
    "Radio traffic": lambda run: format_size(run["radio_bytes"]),
    "  on the busiest link": lambda run: format_size(_busiest_link_bytes(run)),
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
    if last["warmup_s"]:
        print(f"The first {last['warmup_s']:g} s of each run are left out.")
    baseline = "lru" if "lru" in runs else next(iter(runs))
    for name, run in runs.items():
        # What no cache loses against `lru` is not a gain, and the table shows it.
        if name != baseline and (name, baseline) != ("none", "lru"):
            _print_gains(f"{name} against {baseline}", run, runs[baseline])


def _print_gains(title: str, run: Run, base: Run) -> None:
    def change(key: str) -> str:
        return _change(run[key], base[key])

    def both(label: str) -> str:
        return f"{_ROWS[label](run)} against {_ROWS[label](base)}"

    busiest = _change(_busiest_link_bytes(run), _busiest_link_bytes(base))
    print(
        f"{title}: mean fetch time {change('mean_fetch_ms')}, "
        f"backhaul traffic {change('backhaul_bytes')}, busiest link {busiest}\n"
        f"  QoE {both('QoE score')}, rebuffering {both('Rebuffering')}, "
        f"bitrate {change('mean_bitrate_kbps')}, start-up delay {change('startup_ms')}"
    )
    if run["views_without_picture"] or base["views_without_picture"]:
        print(f"  views without a picture: {both('Views without a picture')}")


def _change(value: float | None, baseline: float | None) -> str:
    if value is None or not baseline:
        return "unknown"
    if abs(value / baseline - 1) < 0.005:
        return "the same"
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
