"""Sizes as people write them."""

import math
import re

_SIZE = re.compile(r"([0-9.]+(?:e[+-]?[0-9]+)?)\s*(?:([kmgtp])(i?))?(b?)", re.IGNORECASE)
_PREFIXES = "kmgtp"


def parse_size(text: str) -> float:
    """A plain number as it is, or "20 GB" or "512 MiB" in bytes. Raises ValueError."""
    text = text.strip()
    if "," in text:
        raise ValueError(comma_advice(text))
    if text.startswith("-"):
        raise ValueError(f"a size cannot be negative, got {text!r}")
    found = _SIZE.fullmatch(text)
    try:
        if found is None:
            raise ValueError
        number, prefix, binary, unit = found.groups()
        value = float(number)
    except ValueError:
        raise ValueError(f'{text!r} is not a size; write a number, or one like "20 GB"') from None
    if prefix and prefix.isupper() and unit == "b":
        raise ValueError(f"{text!r} could be bits or bytes; write bytes, with a capital B")
    if prefix:
        value *= (1024 if binary else 1000) ** (_PREFIXES.index(prefix.lower()) + 1)
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is too large")
    return value


def comma_advice(text: str) -> str:
    return (
        f"the comma in {text!r} could mark decimals or thousands; "
        "write decimals with a point and thousands with nothing"
    )


def format_size(size_bytes: float, decimals: int = 1) -> str:
    if math.isinf(size_bytes):
        return "unlimited"
    for unit in ("B", "kB", "MB", "GB"):
        if abs(size_bytes) < 999.95:
            return f"{size_bytes:.0f} B" if unit == "B" else f"{size_bytes:.{decimals}f} {unit}"
        size_bytes /= 1000
    return f"{size_bytes:.{decimals}f} TB"
