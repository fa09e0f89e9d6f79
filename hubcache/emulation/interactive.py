"""A testbed that keeps running for a person: to watch, or to explore at Mininet's prompt."""

import contextlib
import http.client
import sys
import termios
import time
from collections.abc import Callable
from typing import NoReturn

import yaml

from hubcache._errors import HubcacheError
from hubcache.emulation.agent.spec import MACHINE
from hubcache.emulation.audience import Audience
from hubcache.emulation.events import Script
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.relay import listen_on_loopback
from hubcache.emulation.testbed.testbed import Testbed
from hubcache.telemetry._monitoring import prometheus_config

API_PORT = 8470
PROMETHEUS_PORT = 9090

_VIEWS_IN_A_LAP = 200


def usual_or_free_port(usual: int) -> int:
    try:
        listener = listen_on_loopback(usual)
    except HubcacheError:
        listener = listen_on_loopback(0)
    with listener:
        return int(listener.getsockname()[1])


def with_long_laps(scenario: Scenario) -> Scenario:
    """Viewers who repeat a few views would soon have them all cached next door."""
    players = (group.model_copy(update={"views": _VIEWS_IN_A_LAP}) for group in scenario.players)
    return scenario.model_copy(update={"players": tuple(players)})


def start_prometheus(bed: Testbed, port: int) -> str:
    """Scrape the testbed from the machine's loopback until it ends. Gives Prometheus's URL."""
    home = bed.directory / "prometheus"
    home.mkdir()
    config = prometheus_config(bed.api_url, interval_s=2)
    (home / "prometheus.yml").write_text(yaml.safe_dump(config))
    options = {
        "config.file": home / "prometheus.yml",
        "storage.tsdb.path": home / "data",
        "storage.tsdb.retention.time": "1d",
        "web.listen-address": f"127.0.0.1:{port}",
    }
    argv = ["prometheus", *(f"--{name}={value}" for name, value in options.items())]
    bed.start_service("prometheus", MACHINE, argv)
    bed.wait_until(lambda: _prometheus_is_ready(port), "Prometheus to start")
    return f"http://127.0.0.1:{port}"


def _prometheus_is_ready(port: int) -> bool:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as server:
        try:
            server.request("GET", "/-/ready")
            return server.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False


def watch(bed: Testbed, say: Callable[[str], None]) -> NoReturn:
    """Play the events once and the viewers without end, until Ctrl-C."""
    audience = Audience(bed, endless=True)
    with contextlib.closing(Script(bed, audience.epoch, say)) as script:
        while True:
            bed.check()
            audience.finished()
            script.finished()
            time.sleep(1)


def prompt(bed: Testbed) -> None:
    """Hand the terminal to Mininet's prompt until the user leaves it."""
    modes = termios.tcgetattr(sys.stdin) if sys.stdin.isatty() else None
    bed.sandbox.agent.open_shell()
    try:
        while True:
            try:
                while bed.sandbox.agent.shell_is_open():
                    time.sleep(0.1)
                return
            except KeyboardInterrupt:
                # The agent has a session of its own, so the terminal does not signal it.
                bed.sandbox.agent.interrupt_shell()
    finally:
        if modes:
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, modes)
