"""Runs the controller on an event loop: the clock, the planning thread and reloads."""

import asyncio
import logging
import queue
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from hubcache._errors import HubcacheError, InputError
from hubcache.controller.content.planning import PlanResult
from hubcache.controller.core import Controller
from hubcache.controller.openflow import messages as of
from hubcache.controller.openflow.connection import Switchboard
from hubcache.controller.openflow.notices import Notices
from hubcache.controller.openflow.sharing import Share
from hubcache.controller.server import views
from hubcache.controller.server.mininet_hint import mininet_hint
from hubcache.controller.server.origin_names import OriginNames
from hubcache.telemetry._controller_metrics import ControllerMetrics
from hubcache.topologies._files import load_cluster
from hubcache.topologies._wiring import wire

_log = logging.getLogger(__name__)

_HINT, _HINT_S = "hint", 120.0
_BATCH_S = 0.008
_MAX_TICKS_PER_PROBE = 10
_LISTENER_SETTINGS = (
    "openflow",
    "tls",
    "api",
    "api_tls",
    "socket",
    "token_file",
    "shared_switches",
)


class Service:
    """Gives the `Controller` its clock, its planning thread and its reloads."""

    def __init__(self, path: Path, strategy: str | None = None) -> None:
        self.metrics = ControllerMetrics(self.status)
        self._path = path
        self._strategy = strategy
        self.controller = self._load()
        self._listeners = self.controller.cluster.controller
        self._reload_problem: str | None = None
        self._loop = asyncio.get_running_loop()
        self._switches: set[of.SwitchChannel] = set()
        self._notices = Notices()
        self._origin_names = OriginNames()
        self._advance_due = False
        self._advanced_at = 0.0
        self._steps: queue.SimpleQueue[tuple[Controller, Callable[[], PlanResult]]] = (
            queue.SimpleQueue()
        )
        # A daemon, so that a solve which never ends cannot hold up the exit.
        threading.Thread(target=self._plan, name="planner", daemon=True).start()
        self._tick()

    def status(self) -> views.Json:
        status = views.status(self.controller)
        status["problems"] += [*self._notices.current(), *self._origin_names.problems()]
        if self._reload_problem:
            status["problems"].append(self._reload_problem)
        return status

    def switchboard(self, guest: bool) -> Switchboard:
        """A `guest` has its switches from os-ken's own listener."""
        share = Share.of(self._listeners.shared_switches)
        return Switchboard(self, share, self._notices, guest or bool(self._listeners.in_band))

    def reload(self) -> None:
        """A new controller recovers from the switches and edges, as it does after a restart."""
        try:
            controller = self._load()
        except HubcacheError as error:
            _log.error("the old configuration stays: %s", error)
            self._reload_problem = f"the reload failed, so the old configuration stays: {error}"
            self.metrics.reloads.labels("failure").inc()
            return
        settings = controller.cluster.controller
        fixed = [
            n for n in _LISTENER_SETTINGS if getattr(settings, n) != getattr(self._listeners, n)
        ]
        self._reload_problem = f"controller.{fixed[0]} changes only on a restart" if fixed else None
        old, self.controller = self.controller, controller
        for site in old.names:
            old.edges.close(site)
        self._notices.clear(_HINT)
        controller.inherit(time.monotonic(), old)
        for channel in self._switches:
            controller.fabric.connected(time.monotonic(), channel)
        self.metrics.reloads.labels("success").inc()
        _log.info("reloaded %s", self._path)

    def close(self) -> None:
        """Drop the edges, and leave every rule in place."""
        self._ticker.cancel()
        self._advance_due = True
        for site in self.controller.names:
            self.controller.edges.close(site)

    def drop_switches(self) -> None:
        while self._switches:
            self._switches.pop().close()

    def schedule_advance(self) -> None:
        """The controller advances once this turn's events are all in, and under load no more
        often than `_BATCH_S`, so that changes share their writes and barriers."""
        if not self._advance_due:
            self._advance_due = True
            self._loop.call_later(self._advanced_at + _BATCH_S - time.monotonic(), self._advance)

    def switch_connected(self, channel: of.SwitchChannel) -> None:
        self._switches.add(channel)
        self.controller.fabric.connected(time.monotonic(), channel)
        if self.controller.fabric.unknown_switches.get(channel.dpid) is channel:
            channel.send([of.DescribePorts()])

    def switch_disconnected(self, channel: of.SwitchChannel) -> None:
        if channel in self._switches:
            self._switches.remove(channel)
            self.controller.fabric.disconnected(channel)
            self._notices.clear(_HINT)
            self.schedule_advance()

    def switch_event(self, channel: of.SwitchChannel, event: of.Event) -> None:
        self.controller.fabric.handle(time.monotonic(), channel, event)
        if hint := mininet_hint(self.controller.fabric, channel.dpid, event):
            self._notices.note(_HINT, hint, _HINT_S)
        self.schedule_advance()

    def _load(self) -> Controller:
        cluster = load_cluster(self._path)
        wire(cluster, self._path)
        if self._strategy and self._strategy != cluster.controller.strategy:
            chosen = cluster.controller.model_copy(
                update={"strategy": self._strategy, "options": {}}
            )
            cluster = cluster.model_copy(update={"controller": chosen})
        try:
            return Controller(time.monotonic(), cluster, self.metrics)
        except InputError as error:
            raise InputError(f"{self._path}: controller.strategy: {error}") from None
        except Exception as error:  # a strategy may be anyone's code
            cause = f"{type(error).__name__}: {error}\n{traceback.format_exc()}"
            raise HubcacheError(f"the strategy failed: {cause}".rstrip()) from error

    def _tick(self) -> None:
        turns = min(len(self.controller.names), _MAX_TICKS_PER_PROBE)
        interval_s = self.controller.cluster.controller.probe_interval_s / turns
        self._ticker = self._loop.call_later(interval_s, self._tick)
        self._origin_names.tick(time.monotonic(), self.controller)
        self.controller.tick(time.monotonic())
        self.schedule_advance()

    def _advance(self) -> None:
        self._advance_due = False
        now = self._advanced_at = time.monotonic()
        self.controller.advance(now)
        if step := self.controller.next_step(now):
            self._steps.put((self.controller, step))
        if self.controller.steering.busy:
            self.schedule_advance()

    def _plan(self) -> None:
        while True:
            controller, step = self._steps.get()
            result = step()
            try:
                self._loop.call_soon_threadsafe(self._planned, controller, result)
            except RuntimeError:  # the loop has closed
                return

    def _planned(self, controller: Controller, result: PlanResult) -> None:
        if controller is self.controller:
            controller.planned(time.monotonic(), result)
            self.schedule_advance()
