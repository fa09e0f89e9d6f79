"""Flags that several commands share."""

import json
from collections.abc import Iterable
from typing import Annotated, Any

import typer

from hubcache._errors import InputError

OptionFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="KEY=VALUE",
        help="A setting of the strategy, or as LABEL.KEY of one among several. Repeatable.",
    ),
]


def parse_options(pairs: Iterable[str] | None) -> dict[str, Any]:
    """Values stay text for the strategy's own model to type, but for JSON lists and objects."""
    options: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not (key and equals and value):
            raise InputError(f"--option: {pair!r} is not KEY=VALUE, such as replicas=2")
        if key in options:
            raise InputError(f"--option: {key} is given twice")
        try:
            options[key] = json.loads(value) if value[0] in "[{" else value
        except ValueError:
            raise InputError(f"--option: {key}: {value!r} is not a JSON list or object") from None
    return options
