"""The units of times and sizes, as headers and flags name them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from hubcache._cells import AmbiguousError
from hubcache._errors import InputError
from hubcache._tables import column_key
from hubcache._units import parse_size


class Unit(NamedTuple):
    name: str
    factor: float
    """To seconds or to bytes."""


def _spellings(*units: tuple[float, str]) -> dict[str, Unit]:
    return {word: Unit(words.split()[0], n) for n, words in units for word in words.split()}


TIME_UNITS = _spellings(
    (1e-9, "nanoseconds nanosecond nanos nano nsec nsecs ns"),
    (1e-6, "microseconds microsecond micros micro usec usecs us μs μsec"),
    (1e-3, "milliseconds millisecond millis milli millisec msec msecs ms"),
    (1, "seconds second secs sec s"),
    (60, "minutes minute mins min"),
    (3600, "hours hour hrs hr h"),
    (86400, "days day d"),
    (604800, "weeks week"),
)
SIZE_UNITS = _spellings(
    (1, "bytes byte b octets"),
    (1 / 8, "bits bit"),
    *(
        unit
        for power, (p, name, binary) in enumerate(
            zip(
                "kMGT",
                ("kilo", "mega", "giga", "tera"),
                ("kibi", "mebi", "gibi", "tebi"),
                strict=True,
            ),
            1,
        )
        for unit in (
            (1000**power, f"{p}B {p}byte {p}bytes {p}o {name}byte {name}bytes"),
            (1024**power, f"{p.upper()}iB {binary}byte {binary}bytes"),
            (1000**power / 8, f"{p}bit {p}bits {name}bit {name}bits"),
        )
    ),
)
SIZE_UNITS = {word.lower(): unit for word, unit in SIZE_UNITS.items()}

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_NO_UNIT = {"utc", "gmt", "local", "unix", "epoch", "posix", "relative", "total", "sent"}
_UNKNOWN_UNITS = {"ticks", "jiffies", "cycles", "frames", "blocks", "sectors", "pages", "packets"}


def header_unit(label: str, units: Mapping[str, Unit]) -> Unit | None:
    """The unit that a header states. Raises AmbiguousError where it states one that is unclear."""
    brackets = " ".join(_BRACKETS.findall(label))
    words, stated = column_key(label).split("_"), column_key(brackets).split("_")
    if "".join(stated) in units:  # as in (milli-seconds) and (K B)
        stated = ["".join(stated)]
    elif "".join(words[-2:]) in units and len(words) > 2:  # as in size_mega_bytes
        words[-2:] = ["".join(words[-2:])]
    # A single letter is a unit only at the end: not in s_time, nor in "user's time".
    named = [w for w in words if w in units and (len(w) > 1 or w == words[-1] or w in stated)]
    found = {units[w] for w in [w for w in stated if w in units] or named[-1:]}
    if {"of", "day"} <= set(words) or {"of", "week"} <= set(words):
        found = {units[w] for w in named[:1] if w not in ("day", "week")}
    if (
        len(found) > 1
        or _UNKNOWN_UNITS & set(words)
        or (brackets and not found and not _NO_UNIT & set(stated))
        or re.search(r"(^|[\W_])1[0-9]+ ?(ms|us|ns|s|kB|B)\b|[x×] ?10", label)
        or re.search(r"\b[KMGT]b\b", label)  # bits or bytes
        or (len(words) > 1 and words[-1] in ("k", "m", "g"))
    ):
        raise AmbiguousError(f"the unit in the header {label!r} is not clear")
    return found.pop() if found else None


def time_unit(text: str) -> Unit:
    """The unit of `--time-unit`, such as ms or 100ns."""
    found = re.fullmatch(r"(\d*\.?\d+)?\s*(\w+)", text.strip().casefold())
    if not found or found[2] not in TIME_UNITS or not float(found[1] or 1):
        raise InputError(f"--time-unit: {text!r} is not one of ns, us, ms, s, min, h and d")
    unit = TIME_UNITS[found[2]]
    return Unit(f"units of {text}", float(found[1]) * unit.factor) if found[1] else unit


def size_unit(text: str) -> Unit:
    """The unit of `--size-unit`, such as kB, Mbit or 512B."""
    if text.lower() in SIZE_UNITS and not re.fullmatch("[KMGT]b", text):
        return SIZE_UNITS[text.lower()]
    try:
        if factor := parse_size(text):
            return Unit(f"units of {factor:g} bytes", factor)
    except ValueError:
        pass
    raise InputError(f"--size-unit: {text!r} is not one such as B, kB, MiB, Mbit or 512B")
