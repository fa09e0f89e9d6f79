"""Assembles the commands, and turns failures into messages and exit statuses."""

import importlib
import io
import pkgutil
import sys
from typing import Annotated, NoReturn

import typer

from hubcache import HubcacheError, InputError, __version__
from hubcache.cli import _commands
from hubcache.cli._output import note, print_json

_GROUPS = {
    "plan": "Size caches with the papers' closed-form models.",
    "reproduce": "Redraw a paper's results, with its claims beside ours.",
    "topology": "Check, import, generate and draw clusters.",
    "trace": "Make request traces.",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hubcache {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Cache video across a radio cluster, and steer each fetch to the nearest replica."""


def _build() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    groups: dict[str, typer.Typer] = {}
    for module in pkgutil.iter_modules(_commands.__path__):
        command = importlib.import_module(f"{_commands.__name__}.{module.name}").command
        group, _, name = module.name.partition("_")
        if group not in _GROUPS:
            app.command(module.name.replace("_", "-"))(command)
            continue
        if group not in groups:
            groups[group] = typer.Typer(no_args_is_help=True, help=_GROUPS[group])
            app.add_typer(groups[group], name=group)
        groups[group].command(name.replace("_", "-"))(command)
    return app


def _fail(message: str, status: int) -> NoReturn:
    note(f"hubcache: {message}")
    if "--json" in sys.argv[1:]:
        print_json({"error": message})
    sys.exit(status)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    try:
        _build()(prog_name="hubcache")
    except HubcacheError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
