from hubcache.cli._emulation import (
    OutputFlag,
    PortFlag,
    ShellFlag,
    StrategiesFlag,
    WatchFlag,
    emulate,
)
from hubcache.cli._output import JsonFlag


def command(
    strategies: StrategiesFlag = None,
    watch: WatchFlag = False,
    shell: ShellFlag = False,
    output: OutputFlag = None,
    port: PortFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Play video through an emulated cluster, with and without caching."""
    emulate("demo", strategies, watch, shell, output, port, as_json)
