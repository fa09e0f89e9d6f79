"""YAML and JSON documents checked against a model, with errors in the user's terms."""

import difflib
import gc
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from hubcache._errors import InputError
from hubcache._text import read_text
from hubcache._units import comma_advice, parse_size
from hubcache._yaml import ContentError, parse_yaml

Size = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(lambda value: parse_size(value) if isinstance(value, str) else value),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0}, {"type": "string"}]}),
]


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    source = info.context
    return source.absolute().parent / path if isinstance(source, Path) else path


LocalPath = Annotated[Path, AfterValidator(_beside_the_file)]
"""A relative one starts at the directory of the file that names it."""


def strategy_file(name: str) -> tuple[Path, str] | None:
    """The file and the class of a strategy that is named `file.py:Class`."""
    found = re.fullmatch(r"(.+\.py)(?::(\w*))?", name.strip())
    return (Path(found[1]).expanduser(), found[2] or "") if found else None


def _strategy_beside_the_file(name: str, info: ValidationInfo) -> str:
    found = strategy_file(name)
    return f"{_beside_the_file(found[0], info).absolute()}:{found[1]}" if found else name


StrategyName = Annotated[str, AfterValidator(_strategy_beside_the_file)]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A "did you mean" clause, or nothing where no known word is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


class Document(BaseModel):
    """A frozen part of a file. Keys match in any case, and an unknown key is an error."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = _known_keys(cls)
        if known.issuperset(data) and None not in data.values():
            return data
        clean: dict[str, Any] = {}
        for written, value in data.items():
            key = str(written).strip().lower()
            if key in clean:
                raise ValueError(f"the key {key!r} appears twice")
            if key.isdigit() and value is None and clean:
                # YAML reads `{delay_ms: 3,5}` as a second key, "5".
                last, number = clean.popitem()
                raise ValueError(f"{last}: {comma_advice(f'{number},{key}')}")
            if key not in known:
                raise ValueError(f"unknown key {written!r}{_key_hint(cls, key)}")
            clean[key] = value
        return {key: value for key, value in clean.items() if value is not None}


@cache
def _known_keys(model: type[BaseModel]) -> frozenset[str]:
    fields = model.model_fields
    return frozenset(fields) | {field.alias for field in fields.values() if field.alias}


@lru_cache(maxsize=64)  # A misspelt key may be in every entry of a long list.
def _key_hint(model: type[BaseModel], key: str) -> str:
    keys = [field.alias or name for name, field in model.model_fields.items()]
    return suggestion(key, keys) or f"; the keys here are {', '.join(keys)}"


_FENCED = re.compile(r"(\s*+)```\w*(\n.*)```\s*", re.DOTALL)  # As pasted from Markdown.
_JSON_START = re.compile(r"(\s|//.*)*+\{")
_TITLE = re.compile(r"(\s*)([\w/`][^:\n]*)\n")
_Model = TypeVar("_Model", bound=BaseModel)


@contextmanager
def collector_paused() -> Iterator[None]:
    """While a large file becomes objects, the cycle collector only rescans them, many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("a repeated key")
    return mapping


@collector_paused()
def read_document(path: Path, encoding: str | None = None) -> Any:
    """The data in a YAML or JSON file."""
    text = read_text(path, encoding)
    text = text.replace("\u00a0", " ")  # It comes with text pasted from the web.
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    try:
        if _JSON_START.match(text):
            if "//" in text:
                text = re.sub(r"(?m)^[ \t]*//.*", "", text)
            try:
                return json.loads(text, object_pairs_hook=_unique_keys)
            except ValueError:
                # YAML takes trailing commas and comments, and its errors name the line.
                text = re.sub(r"(?m)^\t+", lambda tabs: " " * len(tabs[0]), text)
        data = parse_yaml(text)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = error.problem or ""
        if "'\\t'" in problem:
            problem = "YAML does not allow a tab here; use spaces"
        elif not isinstance(error, ContentError) and (title := _TITLE.match(text)):
            line = f"line {title[1].count(chr(10)) + 1}: "
            problem = (
                f"{title[2].strip()!r:.60} is not `key: value`; put # before a title or remark"
            )
        raise InputError(f"{path}: {line}{problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not YAML or JSON: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    if data is None:
        raise InputError(f"{path}: the file is empty")
    return data


@collector_paused()
def validate(model: type[_Model], data: Any, source: object) -> _Model:
    """`data` as a `model`, or an InputError that names `source`, the field and the cause."""
    try:
        return model.model_validate(data, context=source)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
    field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in first["loc"]).lstrip(".")
    value = first["input"]
    if first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        cause = "this key is required"
    elif first["type"] == "model_type":
        cause = f"expected keys with values, got {value!r:.60}"
    elif first["type"] == "tuple_type":
        cause = f"expected a list, got {value!r:.60}"
    elif first["type"] in ("float_parsing", "int_parsing") and "," in str(value):
        cause = comma_advice(str(value))
    else:
        cause = f"{first['msg'].removeprefix('Input ')}, got {value!r:.60}"
    raise InputError(": ".join(part for part in (str(source), field, cause) if part))


def check_version(version: int, newest: int) -> int:
    """Refuse a stored format that only a later release can read."""
    if not 1 <= version <= newest:
        raise ValueError(f"this release reads format versions 1 to {newest}, not {version}")
    return version
