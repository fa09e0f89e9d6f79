"""Bounded XML reading, and the attribute types that DASH uses."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from hubcache.edge.video.manifests.model import MAX_DEPTH, MAX_ELEMENTS, ManifestError

_NUMBER = r"(\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})"
_DURATION = re.compile(
    rf"P(?:{_NUMBER}Y)?(?:{_NUMBER}M)?(?:{_NUMBER}W)?(?:{_NUMBER}D)?"
    rf"(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?"
)
_DURATION_UNITS_S = (365 * 86400, 30 * 86400, 7 * 86400, 86400, 3600, 60, 1)


class _BoundedBuilder(TreeBuilder):
    """Drops namespaces, which manifests spell in several ways, and stops at the limits."""

    def __init__(self) -> None:
        super().__init__()
        self._depth = 0
        self._elements = 0

    def start(self, tag: Any, attrs: dict[Any, Any], /) -> Element:
        self._depth += 1
        self._elements += 1
        if self._depth > MAX_DEPTH:
            raise ManifestError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        if self._elements > MAX_ELEMENTS:
            raise ManifestError(f"it has more elements than the limit of {MAX_ELEMENTS:,}")
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def read_xml(text: str) -> Element:
    parser = DefusedXMLParser(target=_BoundedBuilder())
    try:
        parser.feed(text)
        root: Element = parser.close()
    except DefusedXmlException:
        raise ManifestError("it declares XML entities, which are not allowed") from None
    except (ParseError, UnicodeError) as error:
        raise ManifestError(f"it is not well-formed XML: {error}") from None
    return root


def number(attributes: Mapping[str, str], name: str, least: int = 0) -> Fraction | None:
    """Some packagers write a decimal where the schema wants an integer."""
    if (text := attributes.get(name)) is None:
        return None
    if not re.fullmatch(rf"[+-]?{_NUMBER}", text.strip()) or Fraction(text) < least:
        raise ManifestError(f"{name}: {text!r:.40} is not a number of at least {least}")
    return Fraction(text)


def integer(attributes: Mapping[str, str], name: str, default: int, least: int = 0) -> int:
    text = attributes.get(name)
    if text and text.isdecimal() and len(text) <= 20 and int(text) >= least:
        return int(text)
    value = number(attributes, name, least)
    return default if value is None else int(value)


def duration_s(attributes: Mapping[str, str], name: str) -> Fraction | None:
    if not (text := attributes.get(name)):
        return None
    if not (found := _DURATION.fullmatch(text.strip())):
        raise ManifestError(f"{name}: {text!r:.40} is not a duration such as PT1M30S")
    parts = zip(found.groups(), _DURATION_UNITS_S, strict=True)
    return sum((Fraction(part) * unit for part, unit in parts if part), Fraction(0))


def timestamp(attributes: Mapping[str, str], name: str) -> float | None:
    if not (text := attributes.get(name)):
        return None
    try:
        moment = datetime.fromisoformat(text.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise ManifestError(f"{name}: {text!r:.40} is not a date and time") from None


def byte_range(attributes: Mapping[str, str], name: str) -> tuple[int, int] | None:
    if not (text := attributes.get(name)):
        return None
    found = re.fullmatch(r"(\d{1,15})-(\d{1,15})", text.strip())
    if not found or int(found[1]) > int(found[2]):
        raise ManifestError(f"{name}: {text!r:.40} is not a byte range such as 0-499")
    return int(found[1]), int(found[2])
