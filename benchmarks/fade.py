"""How well the controller tracks capacity, and whether steady load settles, on real packets.

    python benchmarks/fade.py [fade] [steady] [--seeds 1 2 3] [--tcp bbr cubic]

Viewers at one site stream from a hub that has every video, over two paths of 2 Mbit/s.
`fade`: one busy link falls to a fifth and later recovers, and the controller is told of neither.
The other link is then asked for more than it carries, and must not be taken for faded.
`steady`: the viewers want a little less than the two paths carry together.
"Lag" is the controller's slowest answer. Much over 0.3 s, the machine was too busy.
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from hubcache._documents import validate
from hubcache.cli._output import note, print_table
from hubcache.emulation.audience import Audience
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.testbed import Testbed

RATE_MBPS, FADED_MBPS = 2.0, 0.4
TOLERANCE = 0.25
FADING, OTHER = ("hub", "left"), ("hub", "right")
VIEWERS = 16
SAMPLE_S = 0.25

Sample = tuple[float, dict[str, Any]]
"""The seconds since a watch began, and the controller's status."""


@contextmanager
def streaming(seed: int, tcp: str | None, bitrate_kbps: int, seconds: int) -> Iterator[Testbed]:
    """Each viewer has a video of their own, and no site but the hub has a cache."""
    links = [(*FADING, RATE_MBPS), (*OTHER, RATE_MBPS), ("left", "far", 8), ("right", "far", 8)]
    scenario = {
        "seed": seed,
        "cluster": {
            "hub": "hub",
            "backhaul": {"delay_ms": 2, "rate_mbps": 100},
            "sites": [
                {"name": "hub"},
                *({"name": n, "cache": 0} for n in ("left", "right", "far")),
            ],
            "links": [{"from": a, "to": b, "delay_ms": 4, "rate_mbps": r} for a, b, r in links],
        },
        "catalogue": {
            "videos": VIEWERS,
            "segments": seconds,
            "segment_s": 1,
            "bitrate_kbps": bitrate_kbps,
        },
        "players": [
            {"count": 1, "sites": ["far"], "videos": [f"v{n}"], "views": 1, "start_s": n * 0.31}
            for n in range(VIEWERS)
        ],
    } | ({"congestion_control": tcp} if tcp else {})
    with Testbed(validate(Scenario, scenario, "benchmark"), "adaptive") as bed:
        time.sleep(max(Audience(bed).epoch - time.monotonic(), 0))
        yield bed


def watch(bed: Testbed, seconds: float) -> list[Sample]:
    start_s, samples = time.monotonic(), []
    while time.monotonic() - start_s < seconds:
        status = bed.api("/v1/status")
        samples.append((time.monotonic() - start_s, status))
        time.sleep(SAMPLE_S)
    return samples


def link(status: dict[str, Any], way: tuple[str, str]) -> dict[str, Any]:
    return next(found for found in status["links"] if (found["from"], found["to"]) == way)


def right_from_s(samples: list[Sample], true_mbps: float) -> str:
    """When the fading link's capacity came within the tolerance, to stay there."""
    since_s = None
    for at_s, status in reversed(samples):
        if abs(link(status, FADING)["rate_mbps"] / true_mbps - 1) > TOLERANCE:
            break
        since_s = at_s
    return "never" if since_s is None else f"{since_s:.1f}"


def slowest_answer_s(samples: list[Sample]) -> str:
    gaps_s = (after - before for (before, _), (after, _) in pairwise(samples))
    return f"{max(gaps_s, default=math.inf) - SAMPLE_S:.1f}"


def false_fades(samples: list[Sample], but: tuple[str, str] | None = None) -> int:
    """The links that were at some time taken for faded or for down."""
    return len(
        {
            (found["from"], found["to"])
            for _, status in samples
            for found in status["links"]
            if not found["up"]
            or (found["estimated_rate_mbps"] and (found["from"], found["to"]) != but)
        }
    )


def fade(seed: int, tcp: str | None) -> tuple[object, ...]:
    with streaming(seed, tcp, 160, 50) as bed:
        before = watch(bed, 12)
        bed.set_link_rates({FADING: FADED_MBPS}, report=False)
        during = watch(bed, 15)
        bed.set_link_rates({FADING: RATE_MBPS}, report=False)
        after = watch(bed, 8)
    return (
        bed.platform["congestion_control"],
        seed,
        f"{link(before[-1][1], FADING)['load_mbps']:.2f}",
        right_from_s(during, FADED_MBPS),
        f"{link(next(s for at_s, s in during if at_s >= 5), FADING)['rate_mbps']:.2f}",
        right_from_s(after, RATE_MBPS),
        f"{statistics.mean(link(s, OTHER)['load_mbps'] for _, s in during) / RATE_MBPS:.0%}",
        max(false_fades(before), false_fades([*before, *during, *after], but=FADING)),
        slowest_answer_s([*before, *during, *after]),
    )


def steady(seed: int, tcp: str | None) -> tuple[object, ...]:
    with streaming(seed, tcp, 200, 75) as bed:
        periods = [watch(bed, 10) for _ in range(7)]
    samples = [sample for period in periods for sample in period]

    def utilisations(way: tuple[str, str]) -> str:
        means = (statistics.mean(link(s, way)["load_mbps"] for _, s in p) for p in periods)
        return " ".join(f"{100 * mean / RATE_MBPS:.0f}" for mean in means)

    def increases(key: str) -> str:
        totals = [periods[0][0][1][key], *(period[-1][1][key] for period in periods)]
        return " ".join(str(b - a) for a, b in pairwise(totals))

    return (
        bed.platform["congestion_control"],
        seed,
        utilisations(FADING),
        utilisations(OTHER),
        increases("lane_moves"),
        increases("flow_mods"),
        false_fades(samples),
        slowest_answer_s(samples),
    )


CASES = {
    "fade": (
        fade,
        f"An unreported fade from {RATE_MBPS:g} to {FADED_MBPS:g} Mbit/s",
        ("Load before", "Found, s", "At 5 s", "End found, s", "Other link", "False fades"),
    ),
    "steady": (
        steady,
        "Steady load near capacity, by 10 s",
        ("Left, %", "Right, %", "Lane moves", "Flow changes", "False fades"),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="|".join(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--tcp", nargs="+", default=[None], help="default: this machine's")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)!r}")
    for name in arguments.cases or CASES:
        run, title, columns = CASES[name]
        rows = []
        for tcp in arguments.tcp:
            for seed in arguments.seeds:
                rows.append(run(seed, tcp))
                note(f"{name}: {rows[-1]}")
        print_table(title, ("TCP", "Seed", *columns, "Lag, s"), rows)


if __name__ == "__main__":
    main()
