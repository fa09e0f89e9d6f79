"""From the players' records to a run's figures, and the files that hold them."""

import csv
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from hubcache.emulation.events import EventResult
from hubcache.emulation.hosts.records import Fetch, Missed, Played
from hubcache.emulation.qoe import Scorer, viewing_figures
from hubcache.emulation.scenario.scenario import Scenario

_SEAM_S = 0.01

_Record = TypeVar("_Record", Fetch, Played)


def _percentile(ordered: Sequence[float], share: float) -> float | None:
    return round(ordered[math.ceil(share * len(ordered)) - 1], 1) if ordered else None


def arrived_segments(fetches: Sequence[Fetch]) -> list[Fetch]:
    return [f for f in fetches if f.kind == "segment" and f.outcome in ("ok", "corrupt")]


def playback_figures(fetches: Sequence[Fetch], wanted_segments: int) -> dict[str, Any]:
    """A segment that was never asked for, because its manifest was lost, has failed too."""
    arrived = arrived_segments(fetches)
    times_ms = sorted(fetch.fetch_ms for fetch in arrived)
    lost_inits = sum(f.kind == "init" and f.outcome == "failed" for f in fetches)
    return {
        "segments": wanted_segments,
        "failed": wanted_segments - len(arrived) + lost_inits,
        "corrupt": sum(fetch.outcome == "corrupt" for fetch in fetches),
        "retries": sum(fetch.retries for fetch in fetches),
        "mean_fetch_ms": round(statistics.fmean(times_ms), 1) if times_ms else None,
        "p50_fetch_ms": _percentile(times_ms, 0.5),
        "p95_fetch_ms": _percentile(times_ms, 0.95),
        "delivered_bytes": sum(fetch.size_bytes for fetch in fetches),
        "sources": dict(sorted(Counter(fetch.source or "origin" for fetch in arrived).items())),
        "planned_hits": sum(fetch.hit == "planned" for fetch in arrived),
        "opportunistic_hits": sum(fetch.hit == "opportunistic" for fetch in arrived),
        "errors": dict(Counter(fetch.error for fetch in fetches if fetch.error).most_common()),
    }


def audience_figures(
    scenario: Scenario, fetches: Sequence[Fetch], played: Sequence[Played], missed: Sequence[Missed]
) -> dict[str, Any]:
    """What the players fetched and their viewers saw, after the warm-up."""
    measured = [fetch for fetch in fetches if fetch.at_s >= scenario.warmup_s]
    lost = sum(miss.segments for miss in missed if miss.at_s >= scenario.warmup_s)
    return {
        **playback_figures(measured, len(arrived_segments(measured)) + lost),
        **viewing_figures(Scorer.of(scenario), scenario.user_names, played, missed),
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


def viewer_timelines(
    users: Sequence[str], played: Sequence[Played], missed: Sequence[Missed], segment_s: float
) -> list[dict[str, Any]]:
    """Each one's spans, as [start, length, bitrate] of `played` and [start, length, cause] of
    `waits`. Unbroken play at one bitrate is one span."""
    spans: defaultdict[str, list[list[float]]] = defaultdict(list)
    waits: defaultdict[str, list[tuple[float, float, str]]] = defaultdict(list)
    for segment in sorted(played, key=lambda segment: (segment.view, segment.at_s)):
        own = spans[segment.user]
        if segment.waited_s:
            began_s = segment.at_s - segment.waited_s
            waits[segment.user].append((began_s, segment.waited_s, segment.wait))
        joined = own and abs(own[-1][0] + own[-1][1] - segment.at_s) < _SEAM_S
        if joined and own[-1][2] == segment.bitrate_kbps:
            own[-1][1] = segment.at_s + segment.duration_s - own[-1][0]
        else:
            own.append([segment.at_s, segment.duration_s, segment.bitrate_kbps])
    for miss in missed:
        waits[miss.user].append((miss.at_s - miss.waited_s, miss.waited_s or segment_s, "missed"))
    return [
        {
            "user": user,
            "played": [[round(value, 3) for value in span] for span in spans[user]],
            "waits": [[round(at_s, 3), round(s, 3), why] for at_s, s, why in sorted(waits[user])],
        }
        for user in users
    ]


def write_records(kind: type[_Record], records: Sequence[_Record], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as output:
        writer = csv.DictWriter(output, [field.name for field in fields(kind)])
        writer.writeheader()
        for record in sorted(records, key=lambda record: record.at_s):
            row = asdict(record).items()
            writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row})
