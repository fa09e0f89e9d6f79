"""From the players' records to a run's figures, and the files that hold them."""

import csv
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hubcache.emulation.events import EventResult
from hubcache.emulation.hosts.records import Fetch


def _percentile(ordered: Sequence[float], share: float) -> float | None:
    return round(ordered[math.ceil(share * len(ordered)) - 1], 1) if ordered else None


def playback_figures(fetches: Sequence[Fetch], planned_segments: int) -> dict[str, Any]:
    """A segment that was never asked for, because its manifest was lost, has failed too."""
    arrived = [f for f in fetches if f.kind == "segment" and f.outcome != "failed"]
    times_ms = sorted(fetch.fetch_ms for fetch in arrived)
    lost_inits = sum(f.kind == "init" and f.outcome == "failed" for f in fetches)
    return {
        "segments": planned_segments,
        "failed": planned_segments - len(arrived) + lost_inits,
        "corrupt": sum(fetch.outcome == "corrupt" for fetch in fetches),
        "retries": sum(fetch.retries for fetch in fetches),
        "stalls": sum(fetch.stall_s > 0 for fetch in fetches),
        "stall_s": round(sum(fetch.stall_s for fetch in fetches), 2),
        "mean_fetch_ms": round(statistics.fmean(times_ms), 1) if times_ms else None,
        "p50_fetch_ms": _percentile(times_ms, 0.5),
        "p95_fetch_ms": _percentile(times_ms, 0.95),
        "delivered_bytes": sum(fetch.size_bytes for fetch in fetches),
        "sources": dict(sorted(Counter(fetch.source or "origin" for fetch in arrived).items())),
        "errors": dict(Counter(fetch.error for fetch in fetches if fetch.error).most_common()),
    }


def event_figures(outcome: EventResult, fetches: Sequence[Fetch]) -> dict[str, Any]:
    """What viewers felt is taken from the fetches under way from an event to its recovery."""
    felt = [
        fetch
        for fetch in fetches
        if fetch.at_s <= outcome.felt_until_s
        and fetch.at_s + fetch.fetch_ms / 1000 >= outcome.began_s
    ]
    return {
        **outcome.event.model_dump(mode="json", exclude_none=True),
        "target": outcome.event.target,
        "recovery_s": None if outcome.recovery_s is None else round(outcome.recovery_s, 3),
        "fetches": len(felt),
        "retries": sum(fetch.retries for fetch in felt),
        "stalls": sum(fetch.stall_s > 0 for fetch in felt),
        "slowest_fetch_ms": _percentile(sorted(fetch.fetch_ms for fetch in felt), 1),
    }


def write_fetches(fetches: Sequence[Fetch], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as output:
        writer = csv.DictWriter(output, [field.name for field in fields(Fetch)])
        writer.writeheader()
        for fetch in sorted(fetches, key=lambda fetch: fetch.at_s):
            row = asdict(fetch).items()
            writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row})
