"""Who watches what and when: a pure function of the scenario, the same under every strategy."""

import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hubcache._errors import InputError
from hubcache.emulation.hosts.job import SLACK_S, Span, View
from hubcache.emulation.scenario.catalogue import Catalogue
from hubcache.emulation.scenario.players import Players
from hubcache.emulation.scenario.scenario import Scenario


@dataclass(frozen=True)
class Viewer:
    name: str
    index: int
    """Its place in its group."""
    site: str
    """Where it starts."""
    group: Players
    views: tuple[View, ...]
    period_s: float
    """After how long its views start again, in a run without end."""


@dataclass(frozen=True)
class SegmentRequest:
    at_s: float
    user: str
    site: str
    video: str
    segment: int
    """Counted from 0."""
    jumped: bool = False
    """Whether it is the first of a view, or the first after a seek."""


class _Diary:
    """One viewer's views, as they are drawn."""

    def __init__(self, scenario: Scenario, group: Players, name: str) -> None:
        self._catalogue = scenario.catalogue
        self._group = group
        # A stream of its own, so that seeking changes no one's choice of videos.
        self._random = random.Random(f"{scenario.seed}/{name}/spans")
        self.views: list[View] = []
        self.free_s = 0.0
        """When the last view would end if no fetch took any time."""

    def add(self, at_s: float, video: str) -> None:
        duration_s = self._catalogue.duration_s
        spans = self._spans(duration_s)
        self.views.append(View(at_s, video, spans))
        self.free_s = at_s + sum(min(end_s, duration_s) - start_s for start_s, end_s in spans)

    def _spans(self, duration_s: float) -> tuple[Span, ...]:
        draw, segment_s = self._random, self._catalogue.segment_s

        def stop_after(start_s: float) -> float:
            return draw.uniform(min(start_s + 4 * SLACK_S, duration_s), duration_s)

        spans, start_s = [], 0.0
        for _ in range(math.floor(self._group.seeks_per_view + draw.random())):
            spans.append(Span(start_s, stop_after(start_s)))
            start_s = draw.randrange(_segments_until(duration_s, segment_s)) * segment_s
        gives_up = 100 * draw.random() < self._group.give_up_percent
        return (*spans, Span(start_s, stop_after(start_s) if gives_up else math.inf))


def _segments_until(position_s: float, segment_s: float) -> int:
    return max(math.ceil((position_s - SLACK_S) / segment_s), 1)


def viewers(scenario: Scenario, say: Callable[[str], None] = lambda _: None) -> list[Viewer]:
    """`say` hears what was assumed of a trace, or left out of it. Raises InputError."""
    names = iter(scenario.user_names)
    found: list[Viewer] = []
    for group in scenario.players:
        own = list(itertools.islice(names, group.count))
        found += (
            _traced(scenario, group, own, say) if group.arrivals else _drawn(scenario, group, own)
        )
    return found


def _start_site(scenario: Scenario, group: Players, index: int, name: str) -> str:
    cluster = scenario.cluster
    if site := group.start_site(cluster, index, f"{scenario.seed}/{name}"):
        return site
    cells = [site.name for site in cluster.sites if site.name != cluster.hub] or [cluster.hub]
    sites = group.sites or cells
    return sites[index % len(sites)]


def _drawn(scenario: Scenario, group: Players, names: Sequence[str]) -> Iterator[Viewer]:
    videos = group.videos or scenario.catalogue.names
    weights = [rank**-group.zipf for rank in range(1, len(videos) + 1)]
    for index, name in enumerate(names):
        # A stream of its own, so that adding viewers or views changes no one else's choices.
        chosen = random.Random(f"{scenario.seed}/{name}").choices(videos, weights, k=group.views)
        diary = _Diary(scenario, group, name)
        start_s = diary.free_s = group.start_s + group.ramp_s * index / group.count
        for video in chosen:
            diary.add(diary.free_s, video)
        site = _start_site(scenario, group, index, name)
        yield Viewer(name, index, site, group, tuple(diary.views), diary.free_s - start_s)


def _traced(
    scenario: Scenario, group: Players, names: Sequence[str], say: Callable[[str], None]
) -> Iterator[Viewer]:
    """Each arrival goes to an idle viewer at its site, or else brings a new one there."""
    assert group.arrivals
    videos = group.videos or scenario.catalogue.names
    arrivals, notes = group.arrivals.read(scenario.cluster, group.sites, videos, scenario.seed)
    for note in notes:
        say(note)
    diaries = [_Diary(scenario, group, name) for name in names]
    homes: list[str] = []
    at_site: dict[str, list[_Diary]] = {}
    for at_s, site, video in arrivals:
        # Where viewers have positions, those decide their sites.
        here = at_site.setdefault("" if group.placed else site, [])
        idle = next((d for d in here if d.free_s <= group.start_s + at_s), None)
        if idle is None:
            if len(homes) == group.count:
                raise InputError(
                    f"{group.arrivals.trace}: {at_s:.3g} s in, it needs more viewers than "
                    f"`count: {group.count}`; raise that, or lower `speedup` or `duration_s`"
                )
            here.append(idle := diaries[len(homes)])
            homes.append(site)
        idle.add(group.start_s + at_s, video)
    period_s = max(diary.free_s for diary in diaries) - group.start_s
    for index, (name, diary) in enumerate(zip(names, diaries, strict=True)):
        by_trace = diary.views and not group.placed
        site = homes[index] if by_trace else _start_site(scenario, group, index, name)
        yield Viewer(name, index, site, group, tuple(diary.views), period_s)


def segment_requests(
    scenario: Scenario, say: Callable[[str], None] = lambda _: None
) -> list[SegmentRequest]:
    """Every video segment's request in time order, as it would be sent if fetches took no time."""
    handovers = sorted((e for e in scenario.events if e.action == "handover"), key=lambda e: e.at_s)
    requests = []
    for viewer in viewers(scenario, say):
        moves = [event for event in handovers if event.user == viewer.name]
        seed = f"{scenario.seed}/{viewer.name}"
        terminal = viewer.group.terminal(scenario.cluster, viewer.index, seed)
        for view in viewer.views:
            for at_s, segment, jumped in _requests(view, viewer.group, scenario.catalogue):
                site = next((e.site for e in reversed(moves) if e.at_s <= at_s), None)
                if terminal:
                    terminal.advance(at_s)
                    site = site or terminal.site
                requests.append(
                    SegmentRequest(
                        at_s, viewer.name, site or viewer.site, view.video, segment, jumped
                    )
                )
    return sorted(requests, key=lambda request: request.at_s)


def _requests(
    view: View, group: Players, catalogue: Catalogue
) -> Iterator[tuple[float, int, bool]]:
    segment_s, duration_s = catalogue.segment_s, catalogue.duration_s
    room_s = max(group.buffer_limit_s - segment_s, 0)
    began_s, unseen = view.at_s, range(0)
    for start_s, end_s in view.spans:
        first, watched_s = round(start_s / segment_s), min(end_s, duration_s) - start_s
        # A seek into the buffer keeps the rest of it.
        fetched = resumes = unseen.stop if first in unseen else first
        for segment in range(resumes, _segments_until(duration_s, segment_s)):
            after_s = max((segment - first) * segment_s - room_s, 0)
            if after_s >= watched_s:
                break
            yield began_s + after_s, segment, segment == first
            fetched += 1
        began_s += watched_s
        unseen = range(_segments_until(start_s + watched_s, segment_s), fetched)
