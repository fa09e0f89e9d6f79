"""The names and units under which files give the properties of nodes and links."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, TypeVar

from hubcache._cells import AmbiguousError, Numbers, split_unit
from hubcache._errors import InputError
from hubcache._tables import column_key
from hubcache.topologies._importing._quantities import (
    STEMS,
    USUAL_UNITS,
    Heading,
    Unit,
    recognise,
    stated_units,
    unit_flag,
    unit_of,
)
from hubcache.topologies._importing._survey import Edge, Node, Place, some

_Value = TypeVar("_Value")

_key = lru_cache(maxsize=1024)(column_key)
_FASTEST_UNSTATED_MBPS = 1e6

LINK_NAMES: dict[str, tuple[str, ...]] = {
    "type": ("type", "link_type", "technology", "medium"),
    "quality": ("quality", "link_quality"),
    "etx": ("etx",),
    "directed": ("directed",),
}
PLACE_NAMES = {
    "lon": ("lon", "longitude", "lng", "long"),
    "lat": ("lat", "latitude"),
    "x_m": ("x_m",),
    "y_m": ("y_m",),
}
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "no", "n", "0"), False),
}
_BLANKS = ("", "-", "n/a", "na", "nan", "null", "none")


class Attributes:
    """Makes nodes and edges from their attributes, and remembers what it had to guess or ignore."""

    def __init__(
        self,
        source: str,
        numbers: Numbers,
        units: Mapping[str, str],
        headings: Mapping[str, Heading] | None = None,
    ) -> None:
        """`headings` gives the names that hold quantities, where a table has settled them."""
        self._units = stated_units(units)
        self._heading = recognise if headings is None else headings.get
        self._read: dict[str, dict[str, None]] = {}
        self._source = source
        self._numbers = numbers
        self._guesses: dict[str, None] = {}
        self._unused: dict[str, dict[str, None]] = {"Site": {}, "Link": {}}
        self._where = ""
        self._values: dict[str, tuple[str, Any]] = {}

    def notes(self) -> list[str]:
        unused = [
            f"{kind} attributes not used: {some(names, 12)}."
            for kind, names in self._unused.items()
            if names
        ]
        return [*self._guesses, *unused]

    def units_read(self, name: str) -> str:
        """The units in which an attribute's values were read, as a clause."""
        return f" in {' and '.join(self._read[name])}" if name in self._read else ""

    def fields(self) -> list[str]:
        """Each quantity that was read, with its attribute and its units."""
        return [
            f"{STEMS[found.field][0]} = {name!r}{self.units_read(name)}"
            for name in self._read
            if (found := self._heading(name))
        ]

    def node(self, name: str, aliases: Iterable[str], data: Mapping[str, Any], where: str) -> Node:
        self._open(data, where)
        node = Node(
            name,
            tuple(aliases),
            place=self._place(),
            cache=self._take(("cache", "cache_size"), self._size),
            tier=self._tier(),
            zone=self._take(("zone",), str),
            is_hub=bool(self._take(("hub", "is_hub"), _truth)),
        )
        self._close("Site")
        return node

    def edge(
        self, source: str, target: str, directed: bool, data: Mapping[str, Any], where: str
    ) -> Edge:
        self._open(data, where)
        stated = self._take(LINK_NAMES["directed"], _truth)
        edge = Edge(
            source,
            target,
            directed if stated is None else stated,
            delay_ms=self._quantity("delay_ms"),
            rate_mbps=self._quantity("rate_mbps"),
            length_km=self._quantity("length_km"),
            quality=self._quality(),
            type=self._take(LINK_NAMES["type"], str) or "",
        )
        self._close("Link")
        return edge

    def _open(self, data: Mapping[str, Any], where: str) -> None:
        self._where = where
        self._values = {
            _key(str(name)): (str(name), value)
            for name, value in data.items()
            if value is not None
            and (not isinstance(value, str | float) or str(value).strip().lower() not in _BLANKS)
        }

    def _close(self, kind: str) -> None:
        self._unused[kind] |= dict.fromkeys(name for name, _ in self._values.values())

    def _take(self, keys: Iterable[str], parse: Callable[[str], _Value]) -> _Value | None:
        key = next((key for key in keys if key in self._values), None)
        if key is None:
            return None
        name, value = self._values.pop(key)
        # An exponent keeps a number that the format has typed from looking like 1.234 thousands.
        text = f"{value:.17e}" if isinstance(value, float) and parse is not str else str(value)
        try:
            return parse(text.strip())
        except (ValueError, AmbiguousError) as error:
            cause = str(error).replace(repr(text), repr(value))
            raise InputError(f"{self._source}: {self._where}: {name}: {cause}") from None

    def _within(self, low: float, high: float) -> Callable[[str], float]:
        def parse(text: str) -> float:
            if not low <= (value := self._numbers(text)) <= high:
                raise ValueError(f"{text!r} is not between {low:g} and {high:g}")
            return value

        return parse

    def _size(self, text: str) -> float:
        if (size := self._numbers.size(text)) < 0:
            raise ValueError(f"{text!r} is negative")
        return size

    def _quantity(self, field: str) -> float | None:
        named = [
            (found, key, name)
            for key, (name, _) in self._values.items()
            if (found := self._heading(name)) and found.field == field
        ]
        if not named:
            return None
        found, key, name = min(named, key=lambda entry: entry[0].rank)
        beside = self._take((f"{key}_unit", f"{key}_units"), str)

        def parse(text: str) -> float:
            number, written = split_unit(text)
            value = self._numbers(number)
            unit = self._unit(found, written or beside, text)
            if unit is None:
                unit = USUAL_UNITS[field]
                if field == "rate_mbps" and value >= _FASTEST_UNSTATED_MBPS:
                    raise ValueError(f"{text!r} is too fast to be in Mbit/s; {unit_flag(field)}")
                self._guesses[f"Read {name!r} as {unit.name} (--unit)."] = None
            self._read.setdefault(name, {})[unit.name] = None
            value *= unit.scale
            if found.round_trip:
                self._guesses[f"Took half of {name!r} as the one-way delay."] = None
                value /= 2
            if value < 0 or (value == 0 and field == "rate_mbps"):
                raise ValueError(f"{text!r} is {'negative' if value else 'zero'}")
            if value > 1e9:
                raise ValueError(f"{text!r} is too large")
            return value

        return self._take([key], parse)

    def _unit(self, found: Heading, written: str | None, text: str) -> Unit | None:
        """The value's own unit, else the one that the user states, else the one in its name."""
        field = found.field
        if written:
            try:
                if unit := unit_of(field, written):
                    return unit
                doubt = f"the unit in {text if written in text else written!r} is unknown"
            except ValueError as error:
                doubt = str(error)
        elif found.doubt:
            doubt = found.doubt
        else:
            return self._units.get(field, found.unit)
        if field not in self._units:
            raise ValueError(f"{doubt}; {unit_flag(field)}")
        return self._units[field]

    def _quality(self) -> float | None:
        share = self._within(0, 1)
        stated = self._take(LINK_NAMES["quality"], self._share)
        ends = [self._take([key], self._tq) for key in ("source_tq", "target_tq")]
        delivered = [self._take([key], share) for key in ("lq", "nlq")]
        etx = self._take(LINK_NAMES["etx"], self._within(0, 1e12))
        if stated is not None:
            return stated
        if etx:
            return min(1 / etx, 1)
        if delivered[0] is not None and delivered[1] is not None:
            return delivered[0] * delivered[1]
        return min((end for end in ends if end is not None), default=None)

    def _share(self, text: str) -> float:
        if text.endswith("%"):
            return self._within(0, 100)(text[:-1].strip()) / 100
        return self._within(0, 1)(text)

    def _tq(self, text: str) -> float:
        """B.A.T.M.A.N. counts link quality up to 255, and maps scale it to 1."""
        value = self._within(0, 255)(text)
        return value / 255 if value > 1 else value

    def _tier(self) -> str | None:
        tier = str(self._values.get("tier", ("", ""))[1]).strip().lower()
        return self._take(["tier"], str) and tier if tier in ("macro", "small") else None

    def _place(self) -> Place | None:
        anywhere = self._within(-1e12, 1e12)
        lon = self._take(PLACE_NAMES["lon"], self._within(-360, 360))
        lat = self._take(PLACE_NAMES["lat"], self._within(-90, 90))
        x_m, y_m, x, y = (self._take([key], anywhere) for key in ("x_m", "y_m", "x", "y"))
        if x_m is not None and y_m is not None:
            return Place(x_m, y_m, "metres")
        # Maps store a missing position as 0, 0.
        if lon is not None and lat is not None and (lon or lat):
            return Place(lon, lat, "degrees")
        if x is not None and y is not None:
            self._guesses["Took x and y as positions for drawing only, as they have no unit."] = (
                None
            )
            return Place(x, y, "unknown")
        return None


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise ValueError(f"{text!r:.60} is neither true nor false")
    return _TRUTHS[text.lower()]
