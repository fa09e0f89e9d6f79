from typing import Annotated

import typer

from hubcache.cli import _emulation
from hubcache.cli._options import OptionFlag
from hubcache.cli._output import JsonFlag


def command(
    scenario: Annotated[
        str, typer.Argument(help="A scenario file, or a built-in one such as demo or faults.")
    ],
    strategies: _emulation.StrategiesFlag = None,
    option: OptionFlag = None,
    watch: _emulation.WatchFlag = False,
    shell: _emulation.ShellFlag = False,
    output: _emulation.OutputFlag = None,
    capture: _emulation.CaptureFlag = None,
    port: _emulation.PortFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a scenario in the Mininet testbed."""
    _emulation.emulate(scenario, strategies, option, watch, shell, output, capture, port, as_json)
