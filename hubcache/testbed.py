"""The emulated cluster, from a script or a notebook.

A `Testbed` is one scenario under one strategy: an Open vSwitch bridge and an edge cache for each
site, the controller, an origin, and a host for each viewer. It lives in private namespaces, and
nothing is left of it once it is stopped or this process ends, however that happens.

    with Testbed("demo", "lru") as bed:
        bed.start_playing()
        bed.fade_link("r0", "r1", rate_mbps=2)
        print(bed.wait().figures["qoe"])

Sites have the names that the scenario gives them, and a link is named by its two sites. The hosts
are the users `u1` onward, an edge such as `r1_edge` for each site, `origin`, and `switches`, which
is where `ovs-ofctl` reaches the bridges.
"""

import math
import os
import shlex
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from hubcache._documents import suggestion
from hubcache._errors import HubcacheError, InputError
from hubcache.emulation import run as _run
from hubcache.emulation.agent.spec import ORIGIN, SWITCHES
from hubcache.emulation.audience import check_players
from hubcache.emulation.playback import Playback
from hubcache.emulation.radios import Radios
from hubcache.emulation.scenario.scenario import load_scenario, scenario_of
from hubcache.emulation.testbed import testbed as _inner
from hubcache.emulation.testbed.capture import capture_points, capturing, require_capture
from hubcache.emulation.testbed.sandbox import TimedOutError
from hubcache.placement import Strategy
from hubcache.placement._registry import is_in_memory, name_of_class

__all__ = ["Capture", "CommandResult", "Results", "Testbed"]


@dataclass(frozen=True)
class CommandResult:
    """How a command ended, and what it had printed by then."""

    status: int
    """Its exit status, or minus the signal that ended it."""
    stdout: str
    stderr: str
    timed_out: bool
    """It was killed at its time limit."""


@dataclass(frozen=True)
class Results:
    """What the viewers met. `pandas.DataFrame` takes each table, whose rows name the `strategy`."""

    rows: list[dict[str, Any]]
    """One row, with a column for each figure of the run."""
    fetches: list[dict[str, Any]]
    """Each file that a player asked for."""
    played: list[dict[str, Any]]
    """Each segment that a viewer saw."""
    viewers: list[dict[str, Any]]
    """The figures of each user."""
    links: list[dict[str, Any]]
    """The bytes on each direction of each link."""
    events: list[dict[str, Any]]
    """The scenario's own events, each with its recovery."""
    notes: list[str]
    """What could mislead."""

    @property
    def figures(self) -> dict[str, Any]:
        """The one row of `rows`."""
        return self.rows[0]

    def __repr__(self) -> str:
        return f"<Results of {self.figures['strategy']}: {len(self.fetches)} fetches>"


class Capture:
    """Packets being written to `files`, until `stop`, the end of a `with` or of the testbed."""

    def __init__(self, files: list[Path], stop: Callable[[], None]) -> None:
        self.files = files
        """One pcap file, or one for each of several parallel links."""
        self._stop = stop

    def stop(self) -> None:
        """Complete the files, and warn if they lack packets."""
        self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Testbed:
    """A scenario under one strategy. Use it in a `with`, or between `start` and `stop`.

    `scenario` is a built-in name, a file, or the same keys in a dict. `strategy` is whatever
    `--strategy` takes, or a class from a file, and by default the scenario's last. `output` gets
    the logs and the players' records. `port` is that of `api_url`, by default a free one.
    Bad input raises InputError, and any other failure HubcacheError.
    """

    __test__ = False  # pytest would collect it from a user's tests, for its name

    def __init__(
        self,
        scenario: str | os.PathLike[str] | Mapping[str, Any],
        strategy: str | type[Strategy] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        output: str | os.PathLike[str] | None = None,
        port: int = 0,
    ) -> None:
        if isinstance(scenario, Mapping):
            source, given = "scenario", scenario_of(dict(scenario), "scenario")
        else:
            source, given = str(scenario), load_scenario(scenario)
        if not 0 <= port <= 65535:
            raise InputError(f"port: should be from 0 to 65535, got {port}")
        chosen = [_name_of(strategy) if strategy else given.strategy_names[-1]]
        self._scenario = _run.with_strategies(given, chosen, options or {}, source, "options")
        self._label = self._scenario.strategy_names[0]
        _run.check_runnable(self._scenario, [self._label], source)
        self._output = None if output is None else Path(output).absolute()
        self._port = port
        self._running: _inner.Testbed | None = None
        self._playback: Playback | None = None
        self._has_raised = False
        self._stack = ExitStack()
        # A cell that is run again drops its testbed without stopping it. The collector may call
        # from any thread, even one that stopping waits for.
        stopper = threading.Thread(target=self._stack.close, daemon=True)
        weakref.finalize(self, stopper.start).atexit = False

    def __repr__(self) -> str:
        state = f"running at {self.api_url}" if self._running else "not running"
        return f"<Testbed under {self._label}, {state}>"

    def start(self) -> Self:
        """Return once it is ready, with cold caches and the radios as at time 0."""
        if self._running:
            raise HubcacheError("the testbed is running already; call stop() first")
        with ExitStack() as stack:
            bed = stack.enter_context(
                _run.running(self._scenario, self._label, self._port, lambda _: None, self._output)
            )
            Radios(bed, time.monotonic()).close()
            self._stack.push(stack.pop_all())
        self._running, self._playback, self._has_raised = bed, None, False
        return self

    def stop(self) -> None:
        """End everything in it. Results that are complete stay, and it can be started anew."""
        self._running = None
        self._stack.close()

    def __enter__(self) -> Self:
        return self if self._running else self.start()

    def __exit__(self, kind: object, *_: object) -> None:
        """A strategy's failure is raised here, unless `wait` has raised already."""
        try:
            if kind is None and self._running and not self._has_raised:
                self._running.check_strategy()
        finally:
            self.stop()

    @property
    def _bed(self) -> _inner.Testbed:
        if self._running is None:
            raise HubcacheError("the testbed is not started; call start(), or use it in a `with`")
        return self._running

    @property
    def origin_url(self) -> str:
        """Where hosts find the videos, as in `{origin_url}/v0/manifest.mpd`."""
        return self._bed.origin_url

    @property
    def api_url(self) -> str:
        """The controller's API, metrics and live map, on this machine's loopback."""
        return self._bed.api_url

    def status(self) -> dict[str, Any]:
        """The controller's `GET /v1/status`."""
        return dict(self._bed.api("/v1/status"))

    def hosts(self) -> list[dict[str, Any]]:
        """A row for each host, with its `name`, `role`, `address` and present `site`."""
        bed = self._bed
        plan = bed.blueprint
        sites = {bridge: site for site, bridge in plan.bridges.items()}
        roles = dict.fromkeys(plan.users, "user") | dict.fromkeys(plan.edge_hosts, "edge")
        roles |= {ORIGIN: "origin", plan.controller_host: "controller"}
        rows: list[dict[str, Any]] = [
            {
                "name": host.name,
                "role": roles[host.name],
                "site": bed.moved_to.get(host.name, host.port and sites[host.port.node]),
                "address": host.address,
            }
            for host in plan.spec(bed.cluster).hosts
        ]
        return [*rows, {"name": "switches", "role": "switches", "site": None, "address": None}]

    def run(
        self, host: str, command: str | Sequence[object], timeout_s: float = 60
    ) -> CommandResult:
        """Run a line of shell, or a program and its arguments. Hosts share this machine's files.

        At the time limit, or at Ctrl-C, it is killed with its children.
        """
        _check_name("host", host, [row["name"] for row in self.hosts()])
        _check_positive("timeout_s", timeout_s)
        line = command if isinstance(command, str) else shlex.join(map(str, command))
        if not line.strip():
            raise InputError("the command is empty")
        script = f"cd {shlex.quote(str(Path.cwd()))} || exit\n{line}"
        process = self._bed.spawn(SWITCHES if host == "switches" else host, "sh", "-c", script)
        timed_out = False
        try:
            process.wait(timeout_s)
        except TimedOutError:
            timed_out = True
        finally:
            if process.poll() is None:
                process.kill_with_children()
        done = process.wait()
        return CommandResult(done.returncode, done.stdout, done.stderr, timed_out)

    def fail_link(self, a: str, b: str) -> None:
        """Take the link between two sites down."""
        self._bed.fail_link(a, b)

    def fade_link(self, a: str, b: str, rate_mbps: float | None = None) -> None:
        """Set its rate both ways, by default to a tenth, and tell the controller."""
        if rate_mbps is not None:
            _check_positive("rate_mbps", rate_mbps)
        self._bed.fade_link(a, b, rate_mbps and float(rate_mbps))

    def restore_link(self, a: str, b: str) -> None:
        """Undo a failure and a fade."""
        self._bed.restore_link(a, b)

    def move_user(self, user: str, site: str) -> None:
        """Hand a user over to another site. The controller finds out from the user's packets."""
        bed = self._bed
        _check_name("user", user, list(bed.blueprint.users))
        _check_name("site", site, list(bed.wiring))
        if user in self._scenario.placed_users:
            raise InputError(f"{user} has a position, which sets its cell")
        bed.handover(user, site)

    def capture(self, where: str, directory: str | os.PathLike[str] | None = None) -> Capture:
        """Start writing the packets of a link such as `r0-r1`, of `backhaul`, or of a host.

        The file is `WHERE.pcap` in `directory`, by default the testbed's `output`.
        """
        bed = self._bed
        points = capture_points(bed.blueprint, where)
        folder = self._output if directory is None else Path(directory).absolute()
        if folder is None:
            raise InputError("a capture needs a directory; give one, or give the testbed `output`")
        require_capture()
        stack = self._stack.enter_context(ExitStack())
        return Capture(stack.enter_context(capturing(bed, points, folder, _warn)), stack.close)

    def play(self) -> Results:
        """Play the scenario's viewers, events and radios to the end."""
        self.start_playing()
        return self.wait()

    def start_playing(self) -> None:
        """The same in the background, until `wait`. A second play finds the caches warm."""
        bed, scenario = self._bed, self._scenario
        if not scenario.players:
            raise InputError("players: the scenario has none to play")
        if self.playing:
            raise HubcacheError("the viewers are playing already; call wait()")
        if self._playback and (scenario.events or scenario.placed_users):
            raise HubcacheError(
                "a scenario with events or moving viewers plays once; call stop() and start()"
            )
        check_players(scenario, _warn)
        self._playback = Playback(bed, self._output)
        self._stack.callback(self._playback.cancel)
        self._playback.wait_until_begun()

    @property
    def playing(self) -> bool:
        return bool(self._running and self._playback and self._playback.playing)

    def wait(self, timeout_s: float | None = None) -> Results:
        """The latest play's results, once it ends. After Ctrl-C or a time-out it plays on.

        If the strategy raised or overfilled a cache, this raises HubcacheError with the traceback.
        """
        if self._playback is None:
            raise HubcacheError("nothing has been played; call play() or start_playing()")
        try:
            return Results(**self._playback.wait(timeout_s))
        except HubcacheError:
            self._has_raised = not self._playback.playing
            raise


def _name_of(strategy: str | type[Strategy]) -> str:
    if isinstance(strategy, str):
        return strategy
    if not (isinstance(strategy, type) and issubclass(strategy, Strategy)):
        raise InputError(f"strategy: expected a name or a subclass of Strategy, got {strategy!r}")
    if is_in_memory(name := name_of_class(strategy)):
        raise InputError(
            f"the controller is another process, and cannot load {strategy.__name__} from this "
            f"one; put it in a file of its own, and name it as file.py:{strategy.__name__}"
        )
    return f"{strategy.__name__}={name}"


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _check_name(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        hint = (
            suggestion(str(name), known) or f"; the {kind}s are {', '.join(known) or 'none':.200}"
        )
        raise InputError(f"unknown {kind} {name!r}{hint}")


def _check_positive(name: str, value: float) -> None:
    if isinstance(value, str) or not 0 < value < math.inf:
        raise InputError(f"{name}: should be a number above 0, got {value!r}")
