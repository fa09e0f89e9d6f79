"""What viewers saw, as figures: bitrate, switches, start-up delay, rebuffering and one score.

The score is the linear one of Yin, Jindal, Sekar and Sinopoli (SIGCOMM 2015), in Mbit/s for each
segment: its bitrate, less the change from the last one's, less the ladder's top bitrate for each
second of waiting.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from hubcache.emulation.hosts.records import Missed, Played
from hubcache.emulation.scenario.scenario import Scenario


@dataclass
class Tally:
    """Sums over some views. Tallies add up, and every figure is a ratio of two of these."""

    segments: float = 0
    """Those played, a part of one counting as that part, and those missed."""
    missed: int = 0
    played_s: float = 0
    played_kbit: float = 0
    """At nominal bitrates."""
    switches: int = 0
    starts: int = 0
    startup_s: float = 0
    seeks: int = 0
    seek_s: float = 0
    stalls: int = 0
    stall_s: float = 0
    lost_s: float = 0
    """The length of the missed segments, and the time spent waiting for them in vain."""
    score_mbps: float = 0
    blank: int = 0
    """Views that never got a picture."""

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        return cls(*(sum(getattr(each, field.name) for each in tallies) for field in fields(cls)))

    @property
    def qoe(self) -> float | None:
        return _ratio(self.score_mbps, self.segments, 4)

    def figures(self) -> dict[str, Any]:
        still_s = self.stall_s + self.lost_s
        return {
            "mean_bitrate_kbps": _ratio(self.played_kbit, self.played_s, 1),
            "bitrate_switches": self.switches,
            "startup_ms": _ratio(1000 * self.startup_s, self.starts, 1),
            "seek_ms": _ratio(1000 * self.seek_s, self.seeks, 1),
            "stalls": self.stalls,
            "stall_s": round(self.stall_s, 2),
            "rebuffer_ratio": _ratio(still_s, still_s + self.played_s, 4),
            "qoe": self.qoe,
            "played_s": round(self.played_s, 2),
            "views_without_picture": self.blank,
        }


def _ratio(part: float, whole: float, decimals: int) -> float | None:
    return round(part / whole, decimals) if whole else None


class Scorer:
    """Adds players' records to tallies, view by view and in order, but for the warm-up's."""

    def __init__(self, segment_s: float, top_kbps: float, warmup_s: float = 0) -> None:
        self._segment_s = segment_s
        self._top_mbps = top_kbps / 1000
        self._warmup_s = warmup_s
        self._last: dict[str, Played] = {}

    @classmethod
    def of(cls, scenario: Scenario) -> "Scorer":
        catalogue = scenario.catalogue
        return cls(catalogue.segment_s, catalogue.ladder_kbps[-1], scenario.warmup_s)

    def add(self, record: Played | Missed, tally: Tally) -> None:
        if isinstance(record, Played):
            last, self._last[record.user] = self._last.get(record.user), record
            if record.at_s >= self._warmup_s:
                self._add_played(record, last, tally)
        elif record.at_s >= self._warmup_s:
            lost_s = record.segments * self._segment_s + self._measured_wait_s(record)
            tally.segments += record.segments
            tally.missed += record.segments
            tally.lost_s += lost_s
            tally.score_mbps -= self._top_mbps * lost_s

    def _measured_wait_s(self, record: Played | Missed) -> float:
        return min(record.waited_s, record.at_s - self._warmup_s)

    def _add_played(self, played: Played, last: Played | None, tally: Tally) -> None:
        share = played.duration_s / self._segment_s
        same_view = last is not None and last.view == played.view
        change_kbps = abs(played.bitrate_kbps - last.bitrate_kbps) if last and same_view else 0
        # Part of a start-up would pass for a quick one, so only a stall is cut at the warm-up.
        waited_s = self._measured_wait_s(played) if played.wait == "stall" else played.waited_s
        tally.segments += share
        tally.played_s += played.duration_s
        tally.played_kbit += played.bitrate_kbps * played.duration_s
        tally.switches += change_kbps > 0
        tally.score_mbps += (share * played.bitrate_kbps - change_kbps) / 1000
        tally.score_mbps -= self._top_mbps * waited_s
        if played.wait == "start":
            tally.starts += 1
            tally.startup_s += waited_s
        elif played.wait == "seek":
            tally.seeks += 1
            tally.seek_s += waited_s
        elif waited_s > 0:
            tally.stalls += 1
            tally.stall_s += waited_s


def as_the_worst(blank: Tally, others: Iterable[Tally]) -> Tally:
    """One who got no picture started no sooner, and scores no better, than any of the others."""
    startup_s, score_mbps = blank.lost_s, blank.score_mbps
    for other in others:
        startup_s = max(startup_s, other.startup_s / max(other.starts, 1))
        if other.segments:
            score_mbps = min(score_mbps, other.score_mbps / other.segments * blank.segments)
    return replace(blank, blank=1, starts=1, startup_s=startup_s, score_mbps=score_mbps)


def viewing_figures(
    scorer: Scorer, users: Sequence[str], played: Sequence[Played], missed: Sequence[Missed]
) -> dict[str, Any]:
    """The figures of the whole audience, and under `viewers` those of each of `users`."""
    views: defaultdict[tuple[str, int], Tally] = defaultdict(Tally)
    records: list[Played | Missed] = [*played, *missed]
    # A view that ran late may still be playing when the next one starts.
    for record in sorted(records, key=lambda record: (record.view, record.at_s)):
        scorer.add(record, views[record.user, record.view])
    pictured = {(record.user, record.view) for record in played}
    blank = {view for view, tally in views.items() if tally.lost_s and view not in pictured}
    measured = [tally for tally in views.values() if tally.segments]
    # These stand for all the others, which spares a pass over every view for each blank one.
    worst = [
        *sorted(measured, key=lambda tally: tally.score_mbps / tally.segments)[:1],
        *sorted(measured, key=lambda tally: tally.startup_s)[-1:],
    ]
    by_user: dict[str, list[Tally]] = {user: [] for user in users}
    for view, tally in views.items():
        by_user[view[0]].append(as_the_worst(tally, worst) if view in blank else tally)
    totals = {user: Tally.total(tallies) for user, tallies in by_user.items()}
    return {
        **Tally.total(list(totals.values())).figures(),
        "viewers": [{"user": user, **total.figures()} for user, total in totals.items()],
    }
