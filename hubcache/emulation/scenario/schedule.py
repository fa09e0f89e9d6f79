"""Who watches what and when: a pure function of the scenario, the same under every strategy."""

import random
from dataclasses import dataclass

from hubcache.emulation.scenario.scenario import Scenario


@dataclass(frozen=True)
class View:
    at_s: float
    video: str


@dataclass(frozen=True)
class Viewer:
    name: str
    site: str
    """Where it starts."""
    buffer_s: float
    views: tuple[View, ...]


@dataclass(frozen=True)
class SegmentRequest:
    at_s: float
    user: str
    site: str
    video: str
    segment: int
    """Counted from 0."""


def viewers(scenario: Scenario) -> list[Viewer]:
    cluster, catalogue = scenario.cluster, scenario.catalogue
    cells = [site.name for site in cluster.sites if site.name != cluster.hub] or [cluster.hub]
    names = iter(scenario.user_names)
    found = []
    for group in scenario.players:
        sites, videos = group.sites or cells, group.videos or catalogue.names
        weights = [rank**-group.zipf for rank in range(1, len(videos) + 1)]
        for index in range(group.count):
            name = next(names)
            # A stream of its own, so that adding viewers or views changes no one else's choices.
            chosen = random.Random(f"{scenario.seed}/{name}").choices(
                videos, weights, k=group.views
            )
            start_s = group.start_s + group.ramp_s * index / group.count
            views = (View(start_s + n * catalogue.duration_s, v) for n, v in enumerate(chosen))
            found.append(Viewer(name, sites[index % len(sites)], group.buffer_s, tuple(views)))
    return found


def segment_requests(scenario: Scenario) -> list[SegmentRequest]:
    """Every media segment's request in time order, as it would be sent if fetches took no time."""
    catalogue = scenario.catalogue
    handovers = sorted((e for e in scenario.events if e.action == "handover"), key=lambda e: e.at_s)
    requests = []
    for viewer in viewers(scenario):
        moves = [event for event in handovers if event.user == viewer.name]
        room_s = max(viewer.buffer_s - catalogue.segment_s, 0)
        for view in viewer.views:
            for segment in range(catalogue.segments):
                at_s = view.at_s + max(segment * catalogue.segment_s - room_s, 0)
                site = next((e.site for e in reversed(moves) if e.at_s <= at_s), None)
                requests.append(
                    SegmentRequest(at_s, viewer.name, site or viewer.site, view.video, segment)
                )
    return sorted(requests, key=lambda request: request.at_s)
