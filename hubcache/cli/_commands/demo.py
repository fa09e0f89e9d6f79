from hubcache.cli._emulation import (
    CaptureFlag,
    OutputFlag,
    PortFlag,
    ShellFlag,
    StrategiesFlag,
    WatchFlag,
    emulate,
)
from hubcache.cli._options import OptionFlag
from hubcache.cli._output import JsonFlag


def command(
    strategies: StrategiesFlag = None,
    option: OptionFlag = None,
    watch: WatchFlag = False,
    shell: ShellFlag = False,
    output: OutputFlag = None,
    capture: CaptureFlag = None,
    port: PortFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Play video through an emulated cluster, with and without caching."""
    emulate("demo", strategies, option, watch, shell, output, capture, port, as_json)
