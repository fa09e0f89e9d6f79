"""DASH media presentation descriptions (ISO/IEC 23009-1)."""

import itertools
import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from xml.etree.ElementTree import Element

from hubcache._messages import Segment
from hubcache.edge.http.protocol import escape_url
from hubcache.edge.video.manifests import xml
from hubcache.edge.video.manifests.model import (
    MAX_RENDITIONS,
    MAX_SEGMENTS,
    MAX_URL_CHARS,
    Budget,
    Listed,
    Manifest,
    ManifestError,
    Rendition,
    Run,
    Templated,
    join_url,
    unique_name,
)

_IDENTIFIER = re.compile(r"\$(?:(RepresentationID|Bandwidth|Number|Time)(?:%0?(\d*)[diu])?)?\$")
_MAX_WIDTH = 32
_MAX_IDENTIFIERS = 16
_MODES = ("SegmentTemplate", "SegmentList", "SegmentBase")


@dataclass(frozen=True)
class _Period:
    name: str | None
    duration_s: Fraction | None
    live: bool
    epoch: float | None
    """The wall-clock time at which a live period starts."""
    depth_s: float | None


@dataclass(frozen=True)
class _Scope:
    """What an element inherits from those around it, with its own additions."""

    base_url: str
    mode: str | None = None
    describers: tuple[tuple[str, dict[str, str], dict[str, list[Element]]], ...] = ()
    """The tag, attributes and children of each element in `_MODES`, outermost first."""

    def inside(self, element: Element) -> "_Scope":
        scope = self
        if base := (element.findtext("BaseURL") or "").strip():
            scope = replace(scope, base_url=join_url(self.base_url, base))
        for mode in reversed(_MODES):
            if (describer := element.find(mode)) is not None:
                children: dict[str, list[Element]] = {}
                for child in describer:
                    children.setdefault(child.tag, []).append(child)
                describers = (*scope.describers, (mode, describer.attrib, children))
                scope = replace(scope, mode=mode, describers=describers)
        return scope

    def attributes(self) -> dict[str, str]:
        merged: dict[str, str] = {}
        for mode, attributes, _ in self.describers:
            if mode in (self.mode, "SegmentBase"):
                merged |= attributes
        return merged

    def children(self, tag: str) -> list[Element]:
        for mode, _, children in reversed(self.describers):
            if mode in (self.mode, "SegmentBase") and tag in children:
                return children[tag]
        return []


def parse_dash(text: str, url: str) -> Manifest:
    root = xml.read_xml(text)
    if root.tag != "MPD":
        raise ManifestError(f"its root element is <{root.tag:.40}>, not <MPD>")
    if sum(1 for _ in root.iter("Representation")) > MAX_RENDITIONS:
        raise ManifestError(f"it has more renditions than the limit of {MAX_RENDITIONS:,}")
    live = root.get("type", "").strip() == "dynamic"
    budget = Budget()
    renditions = []
    outermost = _Scope(url).inside(root)
    for element, period in _periods(root, live):
        names: dict[str, int] = {}
        in_period = outermost.inside(element)
        for number, adaptation in enumerate(element.iterfind("AdaptationSet")):
            in_set = in_period.inside(adaptation)
            ladder = number if len(adaptation.findall("Representation")) > 1 else None
            for representation in adaptation.iterfind("Representation"):
                name = unique_name(representation.get("id") or str(len(names)), names)
                scope = in_set.inside(representation)
                try:
                    rendition = _rendition(name, representation, scope, period, budget)
                except ManifestError as error:
                    raise ManifestError(f"Representation {name!r}: {error}") from None
                renditions.append(replace(rendition, ladder=ladder))
    refresh_s = _refresh_s(root, renditions) if live else None
    return Manifest("dash", live, tuple(renditions), refresh_s, budget.entries + len(renditions))


def _refresh_s(root: Element, renditions: list[Rendition]) -> float:
    periods_s = [
        r.segments.duration_s(0) for r in renditions if r.segments and r.segments.count != 0
    ]
    periods_s = [seconds for seconds in periods_s if seconds > 0]
    if (update_s := xml.duration_s(root.attrib, "minimumUpdatePeriod")) is not None:
        periods_s.append(float(update_s))
    return min(periods_s, default=2) / 2


def _periods(root: Element, live: bool) -> Iterator[tuple[Element, _Period]]:
    elements = root.findall("Period")
    total_s = xml.duration_s(root.attrib, "mediaPresentationDuration")
    available_at = xml.timestamp(root.attrib, "availabilityStartTime") if live else None
    depth_s = xml.duration_s(root.attrib, "timeShiftBufferDepth") if live else None
    names: dict[str, int] = {}
    start_s = Fraction(0)
    for index, (element, following) in enumerate(itertools.zip_longest(elements, elements[1:])):
        if (stated_s := xml.duration_s(element.attrib, "start")) is not None:
            start_s = stated_s
        duration_s = xml.duration_s(element.attrib, "duration")
        if duration_s is None and following is not None:
            end_s = xml.duration_s(following.attrib, "start")
            duration_s = None if end_s is None else max(end_s - start_s, Fraction(0))
        elif duration_s is None and total_s:
            # A recording cut from a live stream keeps its start, but states only its own length.
            duration_s = total_s - start_s if total_s > start_s else total_s
        # Periods leave a live manifest as they age, so their position cannot name them.
        name = unique_name(element.get("id") or (f"{start_s}s" if live else str(index)), names)
        yield (
            element,
            _Period(
                name if live or len(elements) > 1 else None,
                duration_s,
                live,
                None if available_at is None else available_at + float(start_s),
                float(depth_s) if depth_s else None,
            ),
        )
        start_s += duration_s or 0


def _rendition(
    name: str, representation: Element, scope: _Scope, period: _Period, budget: Budget
) -> Rendition:
    attributes = scope.attributes()
    bandwidth = xml.integer(representation.attrib, "bandwidth", 0)
    values = {"RepresentationID": representation.get("id", ""), "Bandwidth": str(bandwidth)}
    inits = []
    if template := attributes.get("initialization"):
        inits.append(Segment(_pattern(template, scope.base_url, values).format(number=0, time=0)))
    elif elements := scope.children("Initialization"):
        inits.append(_reference(elements[0], "sourceURL", "range", scope, budget))

    segments: Listed | Templated | None = None
    index = None
    if scope.mode == "SegmentTemplate" and "media" in attributes:
        pattern = _pattern(attributes["media"], scope.base_url, values)
        segments = _templated(pattern, scope, period, budget)
    elif scope.mode == "SegmentList":
        segments = _listed(scope, period, budget)
    elif index_range := xml.byte_range(attributes, "indexRange"):
        index = Segment(budget.resolve(scope.base_url, ""), index_range)
        inits.append(index)
    else:
        whole = Segment(budget.resolve(scope.base_url, ""))
        segments = Listed((whole,), (float(period.duration_s or 0),))
        inits = [init for init in inits if init.url != whole.url]
    return Rendition(name, segments, tuple(inits), bandwidth or None, period.name, index=index)


def _reference(element: Element, url: str, span: str, scope: _Scope, budget: Budget) -> Segment:
    return Segment(
        budget.resolve(scope.base_url, element.get(url, "")), xml.byte_range(element.attrib, span)
    )


def _pattern(template: str, base_url: str, values: dict[str, str]) -> str:
    """A DASH template as an absolute `str.format` pattern."""

    def width(found: re.Match[str]) -> int:
        if found[2] and (len(found[2]) > 2 or int(found[2]) > _MAX_WIDTH):
            raise ManifestError(f"a template's width is over the limit of {_MAX_WIDTH} digits")
        return int(found[2] or 0)

    def make_field(found: re.Match[str]) -> str:
        if found[1] in ("Number", "Time"):
            return f"{{{found[1].lower()}:0{width(found) or 1}d}}"
        return found[0] if found[1] else "$"

    def fill_constant(found: re.Match[str]) -> str:
        if found[1] not in values:
            return found[0]
        return values[found[1]][:MAX_URL_CHARS].zfill(width(found)).replace("$", "$$")

    if template.count("$") > 2 * _MAX_IDENTIFIERS:
        raise ManifestError(f"a template is over the limit of {_MAX_IDENTIFIERS} identifiers")
    url = join_url(base_url.replace("$", "$$"), _IDENTIFIER.sub(fill_constant, template))
    # A query's own braces are doubled, so the only fields are those added here.
    escaped = escape_url(url).replace("{", "{{").replace("}", "}}")
    pattern = _IDENTIFIER.sub(make_field, escaped)
    if len(pattern) > MAX_URL_CHARS:
        raise ManifestError(f"a URL is over the limit of {MAX_URL_CHARS:,} characters")
    return pattern


def _templated(pattern: str, scope: _Scope, period: _Period, budget: Budget) -> Templated:
    attributes = scope.attributes()
    timescale = xml.integer(attributes, "timescale", 1, least=1)
    offset = xml.integer(attributes, "presentationTimeOffset", 0)
    start_number = xml.integer(attributes, "startNumber", 1)
    end = None if period.duration_s is None else offset + period.duration_s * timescale
    timeline = scope.children("SegmentTimeline")
    count: int | None
    if timeline:
        runs, count = _timeline(timeline[0], end, budget)
    elif duration := xml.number(attributes, "duration"):
        count = None if end is None else math.ceil((end - offset) / duration)
        if "{time" not in pattern:  # finer ticks make a fractional duration whole
            timescale, offset = timescale * duration.denominator, offset * duration.denominator
            duration *= duration.denominator
        runs = (Run(0, offset, math.ceil(duration)),)
    elif "{" in pattern:
        raise ManifestError("its SegmentTemplate has neither a duration nor a SegmentTimeline")
    else:
        runs, count = (Run(0, offset, math.ceil((end or 0) - offset) or 1),), 1
    if "endNumber" in attributes:
        numbered = max(0, xml.integer(attributes, "endNumber", 0) - start_number + 1)
        count = numbered if count is None else min(count, numbered)
    if count is not None and count > MAX_SEGMENTS:
        raise ManifestError(f"it has more segments than the limit of {MAX_SEGMENTS:,}")
    segments = Templated(pattern, runs, count, timescale, start_number)
    if not period.live:
        return segments
    if period.epoch is not None and (count is None or not timeline):
        epoch = period.epoch - offset / timescale
        segments = replace(segments, epoch=epoch, depth_s=period.depth_s)
    if timeline and runs and "{number" not in pattern:
        return replace(segments, slot_ticks=_nominal_ticks(runs, timescale))
    return replace(segments, first_slot=start_number)


def _nominal_ticks(runs: tuple[Run, ...], timescale: int) -> int:
    """The usual duration, rounded to a power of two seconds so that every refresh agrees on it."""
    usual_s = statistics.median_high(run.duration for run in runs) / timescale
    return max(1, round(2.0 ** round(math.log2(usual_s)) * timescale))


def _timeline(
    timeline: Element, end: Fraction | None, budget: Budget
) -> tuple[tuple[Run, ...], int | None]:
    """The runs of a SegmentTimeline, and its number of segments unless it is open-ended."""
    budget.spend(len(timeline))
    rows = timeline.findall("S")
    runs: list[Run] = []
    position = time = 0
    for row, following in itertools.zip_longest(rows, rows[1:]):
        time = xml.integer(row.attrib, "t", time)
        if not (duration := xml.integer(row.attrib, "d", 0)):
            raise ManifestError("each S of a SegmentTimeline needs a duration `d` above 0")
        count = xml.integer(row.attrib, "r", 0, least=-(2**31)) + 1
        if count <= 0:
            until = end
            if following is not None:
                until = Fraction(xml.integer(following.attrib, "t", time + duration))
            if until is None:
                return (*runs, Run(position, time, duration)), None
            count = max(0, math.ceil((until - time) / duration))
        if count:
            runs.append(Run(position, time, duration))
        position += count
        time += count * duration
    return tuple(runs), position


def _listed(scope: _Scope, period: _Period, budget: Budget) -> Listed:
    attributes = scope.attributes()
    elements = scope.children("SegmentURL")
    budget.spend(len(elements))
    items = tuple(_reference(element, "media", "mediaRange", scope, budget) for element in elements)
    timescale = xml.integer(attributes, "timescale", 1, least=1)
    start_number = xml.integer(attributes, "startNumber", 1)
    timeline = scope.children("SegmentTimeline")
    if timeline and (runs := _timeline(timeline[0], None, budget)[0]):
        timed = Templated("", runs, None, timescale, start_number)
        durations_s = tuple(timed.duration_s(position) for position in range(len(items)))
    else:
        ticks = xml.number(attributes, "duration")
        each_s = ticks / timescale if ticks else (period.duration_s or 0) / max(1, len(items))
        durations_s = (float(each_s),) * len(items)
    return Listed(items, durations_s, start_number if period.live else 0)
