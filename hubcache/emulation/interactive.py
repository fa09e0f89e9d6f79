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
from hubcache.emulation.metrics import ViewerMetrics
from hubcache.emulation.radios import Radios
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.relay import listen_on_loopback
from hubcache.emulation.testbed.requirements import start_timeout_s
from hubcache.emulation.testbed.testbed import Testbed
from hubcache.telemetry._monitoring import prometheus_config

API_PORT = 8470
VIEWERS_PORT = 8471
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


def start_prometheus(bed: Testbed, port: int, viewers_address: str) -> str:
    """Scrape the testbed from the machine's loopback until it ends. Gives Prometheus's URL."""
    home = bed.directory / "prometheus"
    home.mkdir()
    labels = {"cluster": bed.cluster.hub, "role": "viewers"}
    config = prometheus_config(bed.api_url, 2, [{"targets": [viewers_address], "labels": labels}])
    (home / "prometheus.yml").write_text(yaml.safe_dump(config))
    options = {
        "config.file": home / "prometheus.yml",
        "storage.tsdb.path": home / "data",
        "storage.tsdb.retention.time": "1d",
        "web.listen-address": f"127.0.0.1:{port}",
    }
    argv = ["prometheus", *(f"--{name}={value}" for name, value in options.items())]
    bed.start_service("prometheus", MACHINE, argv)
    bed.wait_until(lambda: _prometheus_is_ready(port), "Prometheus to start", start_timeout_s(0))
    return f"http://127.0.0.1:{port}"


def _prometheus_is_ready(port: int) -> bool:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as server:
        try:
            server.request("GET", "/-/ready")
            return server.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False


class Viewing:
    """Viewers without end on the scenario's radios. What they see goes to `metrics`."""

    def __init__(self, bed: Testbed, metrics: ViewerMetrics) -> None:
        self._metrics = metrics
        self._audience = Audience(bed, endless=True)
        self.epoch = self._audience.epoch
        self._radios = Radios(bed, self.epoch)

    def update(self) -> None:
        """Raises if a player or the radios have failed."""
        audience = self._audience
        self._radios.check()
        audience.finished()
        self._metrics.add([*audience.played, *audience.missed])
        for records in (audience.fetches, audience.played, audience.missed):
            records.clear()

    def close(self) -> None:
        self._radios.close()


def watch(bed: Testbed, metrics: ViewerMetrics, say: Callable[[str], None]) -> NoReturn:
    """Play the events once and the viewers without end, until Ctrl-C."""
    with (
        contextlib.closing(Viewing(bed, metrics)) as viewing,
        contextlib.closing(Script(bed, viewing.epoch, say)) as script,
    ):
        while True:
            bed.check()
            bed.check_strategy()
            viewing.update()
            script.finished()
            time.sleep(1)


def explore(bed: Testbed, metrics: ViewerMetrics | None) -> None:
    """Mininet's prompt. With `metrics` the viewers play, and without the radios stand still."""
    if metrics:
        with contextlib.closing(Viewing(bed, metrics)) as viewing:
            _prompt(bed, viewing.update)
    else:
        Radios(bed, time.monotonic()).close()
        _prompt(bed, lambda: None)
    bed.check_strategy()


def _prompt(bed: Testbed, meanwhile: Callable[[], None]) -> None:
    """Hand the terminal to Mininet's prompt until the user leaves it."""
    modes = termios.tcgetattr(sys.stdin) if sys.stdin.isatty() else None
    bed.sandbox.agent.open_shell()
    try:
        while True:
            try:
                while bed.sandbox.agent.shell_is_open():
                    meanwhile()
                    time.sleep(0.2)
                return
            except KeyboardInterrupt:
                # The agent has a session of its own, so the terminal does not signal it.
                bed.sandbox.agent.interrupt_shell()
    finally:
        if modes:
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, modes)
