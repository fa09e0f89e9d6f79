"""YAML as plain data, with a limit on what its aliases expand to.

The data is built straight from the parser's events. PyYAML's own loaders build a tree of nodes
first, which takes most of their time, expand merge keys without limit, and with libyaml overflow
the C stack on deep nesting.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import yaml

MOST_REPEATED_VALUES = 1_000_000
_CHARACTERS_IN_A_VALUE = 32  # A long text counts as several values.
_DEEPEST = 100
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_PLAIN_TAGS = (None, "!", "tag:yaml.org,2002:map", "tag:yaml.org,2002:seq")
_MERGE = "<<"


class ContentError(yaml.MarkedYAMLError):
    """The syntax is sound, and what it says is not."""

    def __init__(self, problem: str, event: Any) -> None:
        super().__init__(problem=problem, problem_mark=event.start_mark)


def parse_yaml(text: str) -> Any:
    """Scalars stay text for a model to type: `no`, `010` and `1.10` are good site names."""
    if yaml.__with_libyaml__:
        # PyYAML's parser is slower, but takes a little more and names the character at fault.
        with suppress(yaml.scanner.ScannerError, yaml.parser.ParserError, yaml.reader.ReaderError):
            return _Builder(yaml.CSafeLoader(text).get_event).document()
    return _Builder(yaml.SafeLoader(text).get_event).document()


class _Builder:
    """Turns one document's events into dicts, lists and text, and counts what aliases repeat."""

    def __init__(self, next_event: Callable[[], Any]) -> None:
        self._next = next_event
        self._anchors: dict[str, tuple[Any, int, int] | None] = {}
        """Each one's value, expanded size and height, or None while it is still being read."""
        self._size = 0
        self._repeated = 0
        self._depth = 0

    def document(self) -> Any:
        self._next()
        if isinstance(self._next(), yaml.StreamEndEvent):
            return None
        data = self._value(self._next(), 0)
        self._next()
        if not isinstance(event := self._next(), yaml.StreamEndEvent):
            raise yaml.MarkedYAMLError(
                problem="expected a single document, but found another document",
                problem_mark=event.start_mark,
            )
        return data

    def _value(self, event: Any, depth: int) -> Any:
        if event.anchor is None:
            return self._content(event, depth)
        if type(event) is yaml.AliasEvent:
            return self._alias(event, depth)
        if event.anchor in self._anchors:
            raise ContentError(f"the anchor {event.anchor!r} appears twice", event)
        self._anchors[event.anchor] = None
        size, deepest, self._depth = self._size, self._depth, depth
        value = self._content(event, depth)
        self._anchors[event.anchor] = value, self._size - size, self._depth - depth
        self._depth = max(self._depth, deepest)
        return value

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise ContentError(f"found undefined alias {event.anchor!r}", event)
        if (anchored := self._anchors[event.anchor]) is None:
            raise ContentError(f"the alias {event.anchor!r} is inside its own anchor", event)
        value, size, height = anchored
        self._size += size
        self._repeated += size
        if self._repeated > MOST_REPEATED_VALUES:
            raise ContentError(
                f"its aliases and merge keys expand to more than {MOST_REPEATED_VALUES:,} values, "
                "which is the limit",
                event,
            )
        self._reach(depth + height)
        return value

    def _reach(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise RecursionError
        self._depth = max(self._depth, depth)

    def _content(self, event: Any, depth: int) -> Any:
        if type(event) is yaml.ScalarEvent:
            text = event.value
            self._size += 1 + len(text) // _CHARACTERS_IN_A_VALUE
            if event.tag not in (None, "!"):
                return _tagged(event)
            return None if text in _NULLS and event.implicit[0] else text
        if event.tag not in _PLAIN_TAGS:
            problem = f"could not determine a constructor for the tag {event.tag!r}"
            raise ContentError(problem, event)
        self._size += 1
        if depth >= self._depth:
            self._reach(depth + 1)
        if type(event) is yaml.MappingStartEvent:
            return self._mapping(depth + 1)
        items = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            items.append(self._value(event, depth + 1))
        return items

    def _mapping(self, depth: int) -> dict[Any, Any]:
        mapping: dict[Any, Any] = {}
        merge = None
        while type(event := self._next()) is not yaml.MappingEndEvent:
            key = self._value(event, depth)
            try:
                if key in mapping:
                    raise ContentError(f"the key {key!r} appears twice", event)
            except TypeError:
                raise ContentError("found unhashable key", event) from None
            mapping[key] = self._value(self._next(), depth)
            if key == _MERGE and type(event) is yaml.ScalarEvent and not event.style:
                merge = event
        if merge is None:
            return mapping
        sources = mapping.pop(_MERGE)
        merged: dict[Any, Any] = {}
        for source in reversed(sources) if isinstance(sources, list) else (sources,):
            if not isinstance(source, dict):
                raise ContentError("expected a mapping or list of mappings for merging", merge)
            merged |= source
        return merged | mapping


def _tagged(event: Any) -> Any:
    node = yaml.ScalarNode(event.tag, event.value, event.start_mark, event.end_mark)
    try:
        return yaml.constructor.SafeConstructor().construct_document(node)
    except (ValueError, LookupError, AttributeError):
        kind = event.tag.rpartition(":")[2]
        raise ContentError(f"{event.value!r:.60} is not a valid !!{kind}", event) from None
