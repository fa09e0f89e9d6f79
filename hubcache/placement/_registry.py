"""Strategies by name: one for each module in `_strategies`, and those of other packages."""

import importlib
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from hubcache._documents import validate
from hubcache._errors import InputError
from hubcache.placement import _strategies
from hubcache.placement._model import Network
from hubcache.placement._strategy import Strategy

_ENTRY_POINT_GROUP = "hubcache.strategies"


def _built_in() -> dict[str, str]:
    return {
        module.name.replace("_", "-"): f"{_strategies.__name__}.{module.name}"
        for module in pkgutil.iter_modules(_strategies.__path__)
    }


def strategy_names() -> list[str]:
    """The built-in strategies and those that installed packages register."""
    return sorted({*_built_in(), *entry_points(group=_ENTRY_POINT_GROUP).names})


def strategy_type(name: str) -> type[Strategy]:
    if module := _built_in().get(name):
        found = importlib.import_module(module).STRATEGY
    elif registered := entry_points(group=_ENTRY_POINT_GROUP, name=name):
        try:
            found = registered[name].load()
        except Exception as error:
            raise InputError(f"the strategy {name!r} failed to load: {error!r}") from error
    else:
        raise InputError(f"unknown strategy {name!r}; choose from {', '.join(strategy_names())}")
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise InputError(f"the strategy {name!r} is not a subclass of hubcache.placement.Strategy")
    return found


def create_strategy(
    name: str, network: Network, options: Mapping[str, Any] | None = None
) -> Strategy:
    """Raises InputError for an unknown name, bad options or a cluster that does not suit."""
    kind = strategy_type(name)
    return kind(network, validate(kind.options_type, dict(options or {}), f"options of {name}"))
