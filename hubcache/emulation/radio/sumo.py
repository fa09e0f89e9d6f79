"""Reads the floating-car data that `sumo --fcd-output` writes."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from hubcache._errors import InputError
from hubcache._text import open_text
from hubcache.emulation.radio.tracks import Corner

_MOVERS = ("vehicle", "person")
_CLOCK_UNITS_S = (1, 60, 3600, 86400)
# A degree is about 100 km, so tracks in degrees fall short of their speeds by far more than this.
_DEGREES_SHORTFALL = 1000


def read_tracks(path: Path, count: int, skip_s: float = 0) -> list[list[Corner]]:
    """The first `count` vehicles and persons from `skip_s` on, which becomes time 0.

    The file is streamed, since a city's is larger than memory.
    """
    tracks: dict[tuple[str, str], list[Corner]] = {}
    first_s, last_s, claimed_m = None, -math.inf, 0.0
    for step in _timesteps(path):
        where = f"{path}: timestep {step.get('time')}"
        at_s = _seconds(step.get("time", ""), path)
        if at_s <= last_s:
            raise InputError(f"{where}: it is not later than the one before")
        first_s, last_s = at_s if first_s is None else first_s, at_s
        if (run_s := at_s - first_s - skip_s) < 0:
            continue
        for mover in (child for child in step if _name(child) in _MOVERS):
            key = (_name(mover), mover.get("id", "").strip())
            if not key[1]:
                raise InputError(f"{where}: a {key[0]} has no id")
            if key in tracks or len(tracks) < count:
                track = tracks.setdefault(key, [])
                if track and "speed" in mover.attrib:
                    claimed_m += _number(mover, "speed", where) * (run_s - track[-1][0])
                track.append((run_s, (_number(mover, "x", where), _number(mover, "y", where))))
    if len(tracks) < count:
        raise InputError(
            f"{path}: it has {len(tracks)} vehicles and persons"
            f"{f' after {skip_s:g} s' if skip_s else ''}, too few for {count} viewers"
        )
    moved_m = sum(math.dist(a[1], b[1]) for track in tracks.values() for a, b in pairwise(track))
    if claimed_m > max(_DEGREES_SHORTFALL * moved_m, 1):
        raise InputError(
            f"{path}: x and y are in degrees, not metres; run SUMO without --fcd-output.geo"
        )
    return list(tracks.values())


def _timesteps(path: Path) -> Iterator[Element]:
    # Only ids can hold other than ASCII, and they need only stay distinct.
    with open_text(path, errors="backslashreplace") as text:
        try:
            events = iterparse(text, ("start", "end"))
            _, root = next(events)
            if _name(root) != "fcd-export":
                raise InputError(
                    f"{path}: this holds <{_name(root)}>, not <fcd-export>; "
                    "make floating-car data with `sumo --fcd-output`"
                )
            for event, element in events:
                if event == "end" and _name(element) == "timestep":
                    yield element
                    root.clear()
        except (ParseError, DefusedXmlException) as error:
            raise InputError(f"{path}: not XML, or cut short: {error}") from None


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _seconds(text: str, path: Path) -> float:
    """With --human-readable-time, SUMO writes [days:]hours:minutes:seconds."""
    parts = text.split(":")[::-1]
    try:
        units = _CLOCK_UNITS_S[: len(parts)]
        if math.isfinite(total := sum(float(p) * u for p, u in zip(parts, units, strict=True))):
            return total
    except ValueError:
        pass
    raise InputError(f"{path}: a timestep's time should be in seconds, got {text!r:.40}")


def _number(mover: Element, key: str, where: str) -> float:
    text = mover.get(key)
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    cause = "is missing" if text is None else f"should be a number, got {text!r:.40}"
    raise InputError(f"{where}: {_name(mover)} {mover.get('id')!r}: {key} {cause}")
