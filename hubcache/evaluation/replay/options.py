"""Options that are given once for several strategies, as by `--option`."""

from collections.abc import Mapping, Sequence
from typing import Any

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache.evaluation.replay.sweep import REPLAY_ONLY
from hubcache.placement._choice import StrategyChoice
from hubcache.placement._registry import strategy_type


def share_options(
    options: Mapping[str, Any], choices: Sequence[StrategyChoice], source: str
) -> dict[str, dict[str, Any]]:
    """By label. Each goes to all the strategies that have it, or as `LABEL.KEY` to one."""
    keys = {choice.label: option_keys(choice) for choice in choices}
    taken = [key for own in keys.values() for key in own]
    for key in options:
        if _loosely(key) not in taken:
            raise InputError(
                f"{source}: {key!r} is not an option of {' or '.join(keys)}{suggestion(key, taken)}"
            )
    given = {_loosely(key): value for key, value in options.items()}
    return {
        label: {option: given[key] for key, option in own.items() if key in given}
        for label, own in keys.items()
    }


def option_keys(choice: StrategyChoice) -> dict[str, str]:
    """The options that a strategy has, by each key that sets one. Later keys win."""
    if choice.name in REPLAY_ONLY:
        return {}
    options = strategy_type(choice.name).options_type.model_fields
    return {
        _loosely(f"{to}{option}"): option for to in ("", f"{choice.label}.") for option in options
    }


def _loosely(key: str) -> str:
    return key.strip().lower().replace("-", "_")
