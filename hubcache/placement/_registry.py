"""Strategies by name: one for each module in `_strategies`, other packages', and users' files."""

import importlib
import pkgutil
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from hubcache._documents import strategy_file, validate
from hubcache._errors import InputError
from hubcache._user_code import load_class
from hubcache.placement import _strategies
from hubcache.placement._model import Network
from hubcache.placement._strategy import Options, Strategy, follow_keep_passing

_ENTRY_POINT_GROUP = "hubcache.strategies"

_in_memory: dict[str, type[Strategy]] = {}
"""Classes that no other process could load, such as a notebook's."""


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
    elif file := strategy_file(name):
        found = load_class(*file, Strategy)
    elif name in _in_memory:
        found = _in_memory[name]
    elif registered := entry_points(group=_ENTRY_POINT_GROUP, name=name):
        try:
            found = registered[name].load()
        except Exception as error:
            raise InputError(f"the strategy {name!r} failed to load: {error!r}") from error
    else:
        raise InputError(unknown_strategy(name))
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise InputError(f"the strategy {name!r} is not a subclass of hubcache.placement.Strategy")
    return found


def unknown_strategy(name: str, *others: str) -> str:
    known = ", ".join([*strategy_names(), *others])
    return f"unknown strategy {name!r}; choose from {known}, or name your own as file.py:Class"


def is_known(name: str) -> bool:
    return bool(strategy_file(name)) or name in _in_memory or name in strategy_names()


def name_of_class(kind: type[Strategy]) -> str:
    """A name that `strategy_type` takes: for any process, if the class has a file of its own."""
    module = sys.modules.get(kind.__module__)
    file, package = getattr(module, "__file__", None), getattr(module, "__package__", None)
    if file and not package and kind.__module__ != "__main__" and "." not in kind.__qualname__:
        return f"{file}:{kind.__name__}"
    _in_memory[name := f"{kind.__qualname__} at {id(kind):#x}"] = kind
    return name


def is_in_memory(name: str) -> bool:
    return name in _in_memory


def create_strategy(
    name: str, network: Network, options: Mapping[str, Any] | None = None
) -> Strategy:
    """Raises InputError for an unknown name, bad options or a cluster that does not suit."""
    kind = strategy_type(name)
    given, where = dict(options or {}), f"options of {name}"
    common = {k: v for k, v in given.items() if str(k).strip().lower() in Options.model_fields}
    if not issubclass(kind.options_type, Options):
        given = {key: value for key, value in given.items() if key not in common}
    strategy = kind(network, validate(kind.options_type, given, where))
    # Its own `__init__` may not have passed the options on.
    follow_keep_passing(strategy, validate(Options, common, where))
    return strategy
