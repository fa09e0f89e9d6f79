"""Flags that are the fields of a model, which holds their defaults and ranges."""

from collections.abc import Mapping
from typing import Any, TypeVar

from hubcache._documents import Document, validate
from hubcache._errors import InputError

_Model = TypeVar("_Model", bound=Document)


def from_flags(model: type[_Model], flags: Mapping[str, Any]) -> _Model:
    """The model of those `flags` that are its fields. An error names the flag as it is typed."""
    try:
        return validate(model, {key: flags[key] for key in model.model_fields if key in flags}, "")
    except InputError as error:
        field, _, cause = str(error).partition(": ")
        if field not in model.model_fields:
            raise
        raise InputError(f"--{field.replace('_', '-')}: {cause}") from None
