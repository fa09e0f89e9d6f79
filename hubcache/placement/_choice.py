"""A strategy as a user names it for a run."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from hubcache._documents import Document, StrategyName, strategy_file


class StrategyChoice(Document):
    """A strategy to run. A plain name stands for `{name: NAME}`, and `LABEL=NAME` labels it."""

    name: StrategyName
    """A built-in or installed strategy, or `file.py:Class`."""
    label: Annotated[str, Field(min_length=1)] = ""
    """What results call it, so that one strategy can run twice. Default: the name as written."""
    options: dict[str, Any] = Field(default_factory=dict)

    @classmethod
    def of(cls, given: "str | StrategyChoice") -> "StrategyChoice":
        return cls.model_validate(given)

    @model_validator(mode="before")
    @classmethod
    def _spelled_out(cls, data: Any) -> Any:
        if isinstance(data, str):
            label, equals, name = data.partition("=")
            labelled = equals and label.strip() and not ("/" in label or _is_a_file(data))
            data = {"label": label, "name": name} if labelled else {"name": data}
        if isinstance(data, dict):
            written = {str(key).strip().lower(): value for key, value in data.items()}
            if written.get("label") is None and written.get("name"):
                return {**data, "label": written["name"]}
        return data


def _is_a_file(name: str) -> bool:
    found = strategy_file(name)
    return found is not None and found[0].is_file()


def _listed(value: object) -> object:
    return [value] if isinstance(value, dict | str) else value


StrategyChoices = Annotated[
    tuple[
        Annotated[
            StrategyChoice,
            BeforeValidator(lambda value: value, json_schema_input_type=StrategyChoice | str),
        ],
        ...,
    ],
    BeforeValidator(_listed),
]
