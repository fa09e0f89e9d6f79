"""The variables of an HLS playlist (`EXT-X-DEFINE`, in the second edition of RFC 8216)."""

import re
from collections.abc import Mapping
from urllib.parse import unquote, urlsplit

from hubcache.edge.video.manifests.model import MAX_BYTES, MAX_URL_CHARS, ManifestError

MAX_VARIABLES = 64

_NAME = re.compile(r"[\w-]{1,200}", re.ASCII)
_REFERENCE = re.compile(r"\{\$([\w-]+)\}", re.ASCII)
_ATTRIBUTE = re.compile(r'[:,]\s*([A-Z0-9-]+)\s*=\s*"([^"]*)"')
_QUOTED = re.compile(r'"[^"]*"')


class Variables:
    """Takes a playlist's lines in order, since a variable is defined before it is used."""

    def __init__(self, url: str, importable: Mapping[str, str]) -> None:
        self.values: dict[str, str] = {}
        self._url = url
        self._importable = importable
        self._added_chars = 0

    def define(self, line: str) -> None:
        attributes = dict(_ATTRIBUTE.findall(line))
        kinds = [kind for kind in ("NAME", "IMPORT", "QUERYPARAM") if kind in attributes]
        if len(kinds) != 1 or not _NAME.fullmatch(name := attributes[kinds[0]]):
            raise ManifestError("EXT-X-DEFINE must name a variable by NAME, IMPORT or QUERYPARAM")
        if kinds == ["NAME"]:
            value, lack = attributes.get("VALUE"), "has no VALUE"
        elif kinds == ["IMPORT"]:
            value, lack = self._importable.get(name), "is not in a known master playlist"
        else:
            value, lack = self._parameter(name), "is not in the query of the playlist's URL"
        if value is None or name in self.values:
            raise ManifestError(f"variable {name} {lack if value is None else 'is defined twice'}")
        if len(value) > MAX_URL_CHARS or len(self.values) == MAX_VARIABLES:
            raise ManifestError(
                f"the limit is {MAX_VARIABLES} variables of {MAX_URL_CHARS:,} characters"
            )
        self.values[name] = value

    def substitute(self, line: str) -> str:
        """In a URI line, or in a tag's quoted strings. A value is not searched in its turn."""
        if line.startswith("#"):
            return _QUOTED.sub(lambda quoted: _REFERENCE.sub(self._value, quoted[0]), line)
        return _REFERENCE.sub(self._value, line)

    def _value(self, reference: re.Match[str]) -> str:
        if (value := self.values.get(reference[1])) is None:
            raise ManifestError(f"variable {reference[1]:.80} is not defined")
        self._added_chars += len(value)
        if self._added_chars > MAX_BYTES:
            raise ManifestError(f"its variables expand past the limit of {MAX_BYTES >> 20} MiB")
        return value

    def _parameter(self, name: str) -> str | None:
        for pair in urlsplit(self._url).query.split("&"):
            found, equals, value = pair.partition("=")
            if found == name and equals:
                value = unquote(value)
                return None if re.search(r'["\r\n]', value) else value
        return None
