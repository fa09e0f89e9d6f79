"""What the name of a column or an attribute says: which quantity it holds, and in what unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from hubcache._errors import InputError
from hubcache._tables import column_key


@dataclass(frozen=True)
class Unit:
    name: str
    scale: float
    """The factor to the unit of the cluster file."""


def _times() -> dict[str, Unit]:
    units: dict[str, Unit] = {}
    for short, long, scale in (("m", "milli", 1), ("u", "micro", 1e-3), ("n", "nano", 1e-6)):
        spellings = [f"{short}{end}" for end in ("s", "sec", "secs")]
        spellings += [f"{long}{end}" for end in ("s", "sec", "secs", "second", "seconds")]
        units |= dict.fromkeys(spellings, Unit(f"{long}seconds", scale))
    return units | dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Unit("seconds", 1e3))


def _rates() -> dict[str, Unit]:
    units: dict[str, Unit] = {}
    prefixes = {"": 1e-6, "kilo": 1e-3, "Mega": 1, "Giga": 1e3, "Tera": 1e6}
    for prefix, scale in prefixes.items():
        short = prefix[:1]
        for word, bits in (("bit", 1), ("byte", 8)):
            starts = [f"{p}{word}{s}" for p in (short, prefix) for s in ("", "s")]
            ends = ("", "s", "ps", "sec", "second", "persec", "persecond")
            spellings = [(start + end).lower() for start in starts for end in ends]
            units |= dict.fromkeys(spellings, Unit(f"{short}{word}/s", scale * bits))
        for end in ("bps", "bs", "bsec"):
            units[short.lower() + end] = Unit(f"{short}bit/s", scale)
    return units


def _lengths() -> dict[str, Unit]:
    metres = ("metre", "metres", "meter", "meters")
    return {
        **dict.fromkeys(("km", "kms", *(f"kilo{m}" for m in metres)), Unit("kilometres", 1)),
        **dict.fromkeys(("m", *metres), Unit("metres", 1e-3)),
        **dict.fromkeys(("mi", "mile", "miles"), Unit("miles", 1.609344)),
        **dict.fromkeys(("ft", "feet"), Unit("feet", 0.0003048)),
    }


_UNITS = {"delay_ms": _times(), "rate_mbps": _rates(), "length_km": _lengths()}
USUAL_UNITS = {field: units[field.partition("_")[2]] for field, units in _UNITS.items()}
STEMS = {
    "delay_ms": ("delay", "latency", "rtt"),
    "rate_mbps": ("rate", "bandwidth", "capacity", "bw", "speed", "throughput"),
    "length_km": ("length", "distance", "dist"),
}
_QUALIFIERS = re.compile(
    r"(?<![^_])(link|path|avg|average|mean|median|one_?way|propagation|prop|data|bit|nominal|in"
    r"|round_?trip|time)(?![^_])"
)
_ROUND_TRIP = re.compile(r"(?<![^_])(rtt|round_?trip|ping)(?![^_])")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_CAPITAL_B = re.compile(r"(?<![a-z])[kKMGT]?B(/s|ps|_s)")
_WHOLE_NAMES = {"mbps": "mbps", "link_speed_raw": "bps"}  # The latter is the Topology Zoo's.
_LONGEST_UNIT = 4  # In words, as in "mega bits per second".


@dataclass(frozen=True)
class Heading:
    """A name, read as that of a quantity."""

    field: str
    unit: Unit | None
    doubt: str | None = None
    """Why its unit cannot be told, where it seems to state one."""
    round_trip: bool = False
    rank: tuple[int, ...] = ()
    """Of two names for one quantity, the lower is the plainer."""


def unit_of(field: str, text: str) -> Unit | None:
    """The unit that `text` spells. Raises ValueError where it could be bits or bytes."""
    if field == "rate_mbps" and _CAPITAL_B.search(text):
        raise ValueError("a capital B could mean bytes")
    return _spelt(field, column_key(text))


def _spelt(field: str, key: str) -> Unit | None:
    return _UNITS[field].get(key.replace("_", "").replace("μ", "u"))


@lru_cache(maxsize=1024)
def heading(field: str, name: str) -> Heading:
    """What `name` says of a column that is known to hold `field`."""
    key = column_key(name)
    unit, _ = _split(field, key)
    doubt = None
    if field == "rate_mbps" and _CAPITAL_B.search(name):
        doubt = "a capital B could mean bytes"
    elif unit is None:
        remarks = [text for text in _BRACKETS.findall(name) if _bare(column_key(text))]
        others = [_split(other, key)[0] for other in _UNITS if other != field]
        if strange := [text for text in remarks if column_key(text) not in STEMS[field]]:
            doubt = f"the unit {strange[0]!r} is unknown"
        elif other := next(filter(None, others), None):
            doubt = f"a {STEMS[field][0]} cannot be in {other.name}"
    return Heading(field, unit, doubt, field == "delay_ms" and bool(_ROUND_TRIP.search(key)))


@lru_cache(maxsize=1024)
def recognise(name: str) -> Heading | None:
    """The quantity that `name` stands for, if any."""
    key = column_key(name)
    if key in _WHOLE_NAMES:
        return Heading("rate_mbps", _spelt("rate_mbps", _WHOLE_NAMES[key]), rank=(0, 2))
    for field, stems in STEMS.items():
        unit, rest = _split(field, key)
        if unit is None:
            rest = column_key(_BRACKETS.sub(" ", name))
        # "Link speed" alone could be in any unit, and "bit rate (Mbit/s)" could not.
        stem = _bare(rest) if unit else rest
        if not stem and field == "delay_ms" and _ROUND_TRIP.search(rest):
            stem = "rtt"
        stem = stem.removeprefix("bit").removeprefix("data") if unit else stem
        if stem in stems:
            found = heading(field, name)
            tier = 2 if unit is None and found.doubt else int(stem != rest)
            rank = (tier, unit is None, stems.index(stem), unit != USUAL_UNITS[field])
            return Heading(field, found.unit, found.doubt, found.round_trip, rank)
    return None


def _split(field: str, key: str) -> tuple[Unit | None, str]:
    """The unit among a name's words, the last and longest, and the other words."""
    if key in _WHOLE_NAMES and field == "rate_mbps":
        return _spelt(field, _WHOLE_NAMES[key]), ""
    words = key.split("_")
    for end in range(len(words), 0, -1):
        for start in range(max(end - _LONGEST_UNIT, 0), end):
            spelling = "_".join(words[start:end])
            # Within a name, the s of "site's delay" and the bit of "bit rate" are no units.
            if end < len(words) and spelling in ("s", "m", "bit"):
                continue
            if unit := _spelt(field, spelling):
                return unit, "_".join(words[:start] + words[end:])
    return None, key


def _bare(key: str) -> str:
    return "_".join(filter(None, _QUALIFIERS.sub("", key).split("_")))


def stated_units(pairs: Mapping[str, str]) -> dict[str, Unit]:
    """The units of `--unit QUANTITY=UNIT`, by field."""
    units: dict[str, Unit] = {}
    for name, text in pairs.items():
        field = next((f for f, stems in STEMS.items() if name in (f, stems[0])), None)
        if field is None:
            raise InputError(f"--unit: the quantities are delay, rate and length, not {name!r}")
        try:
            unit = unit_of(field, text)
        except ValueError as error:
            raise InputError(f"--unit: in {text!r}, {error}; write Mbit/s or Mbyte/s") from None
        if unit is None:
            known = ", ".join(dict.fromkeys(unit.name for unit in _UNITS[field].values()))
            raise InputError(f"--unit: {text!r} is not a unit of {name}; the units are {known}")
        units[field] = unit
    return units


def unit_flag(field: str) -> str:
    """Advice for a message."""
    example = {"delay_ms": "us", "rate_mbps": "Mbit/s", "length_km": "m"}[field]
    return f"name the unit, as in `topology import --unit {STEMS[field][0]}={example}`"
