"""Plays a scenario's timed events on a testbed, and times the recovery from each."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hubcache.emulation.scenario.scenario import Event
from hubcache.emulation.testbed.testbed import Testbed

_PATIENCE_S = 30
_POLL_S = 0.05

Status = dict[str, Any]


@dataclass(frozen=True)
class EventResult:
    """Times count from the start of playback."""

    event: Event
    began_s: float
    felt_until_s: float
    """One segment after the cluster had recovered, or the wait for that was given up."""
    recovery_s: float | None


@dataclass(frozen=True)
class _Fault:
    cause: Callable[[], None]
    undo: Callable[[], None]
    handled: Callable[[Status], bool]
    """Whether the controller has taken it in."""
    outage: bool = False
    """Nothing can recover until it is undone, so recovery is timed from then."""


def _fault(bed: Testbed, event: Event) -> _Fault:
    a, b = event.link or ("", "")
    site, user = event.site or "", event.user or ""

    def links(status: Status) -> list[Status]:
        return [link for link in status["links"] if {link["from"], link["to"]} == {a, b}]

    def down(status: Status) -> bool:
        return not any(link["up"] for link in links(status))

    def faded(status: Status) -> bool:
        rates = [
            (link["rate_mbps"], bed.faded.get((link["from"], link["to"]))) for link in links(status)
        ]
        return all(
            known and actual and math.isclose(known, actual, rel_tol=0.01)
            for known, actual in rates
        )

    def moved(status: Status) -> bool:
        return (bed.address_of(user), site) in ((u["address"], u["site"]) for u in status["users"])

    def edge_dead(status: Status) -> bool:
        return not any(entry["edge_alive"] for entry in status["sites"] if entry["name"] == site)

    def programmed(_: Status) -> bool:
        # In-band, a switch starts with rules of its own in the first table, which is not named.
        return "table=" in bed.ofctl(site, "dump-flows", "--no-stats")

    def restore() -> None:
        bed.restore_link(a, b)

    def restart_controller() -> None:
        bed.start_controller()
        bed.wait_until(bed.status, "the controller to listen", 2 * _PATIENCE_S)
        bed.report_fades()

    match event.action:
        case "fail-link":
            return _Fault(lambda: bed.fail_link(a, b), restore, down)
        case "silence-link":
            return _Fault(lambda: bed.silence_link(a, b), restore, down)
        case "fade-link":
            return _Fault(lambda: bed.fade_link(a, b, event.rate_mbps), restore, faded)
        case "handover":
            return _Fault(lambda: bed.handover(user, site), lambda: None, moved)
        case "kill-edge":
            return _Fault(lambda: bed.kill_edge(site), lambda: bed.start_edge(site), edge_dead)
        case "restart-switch":
            return _Fault(
                lambda: bed.stop_switch(site),
                lambda: bed.start_switch(site),
                programmed,
                outage=True,
            )
        case "kill-controller":
            return _Fault(
                bed.kill_controller,
                restart_controller,
                lambda _: bed.edges_connected(),
                outage=True,
            )


class Script:
    """Each event has a thread, so that waiting for one's recovery does not delay the next."""

    def __init__(self, bed: Testbed, epoch: float, say: Callable[[str], None]) -> None:
        self._bed = bed
        self._epoch = epoch
        self._say = say
        self._stopped = threading.Event()
        self._results: list[EventResult] = []
        self._errors: list[Exception] = []
        self._threads = [
            threading.Thread(target=self._play, args=(event,), daemon=True)
            for event in bed.scenario.events
        ]
        for thread in self._threads:
            thread.start()

    def finished(self) -> bool:
        """Raises what an event raised."""
        alive = any(thread.is_alive() for thread in self._threads)
        if self._errors:
            raise self._errors[0]
        return not alive

    def results(self) -> list[EventResult]:
        return sorted(self._results, key=lambda outcome: outcome.event.at_s)

    def close(self) -> None:
        self._stopped.set()

    def _now_s(self) -> float:
        return time.monotonic() - self._epoch

    def _sleep_until(self, at_s: float) -> None:
        if self._stopped.wait(max(at_s - self._now_s(), 0)):
            raise InterruptedError

    def _play(self, event: Event) -> None:
        try:
            self._sleep_until(event.at_s)
            self._wait_for_earlier(event)
            self._results.append(self._happen(event))
        except Exception as error:
            self._errors.append(error)

    def _wait_for_earlier(self, event: Event) -> None:
        """One that ends just as this one begins must be undone first, or it would undo this."""
        for other, thread in zip(self._bed.scenario.events, self._threads, strict=True):
            if other.subject == event.subject and other.at_s < event.at_s:
                thread.join()

    def _happen(self, event: Event) -> EventResult:
        fault = _fault(self._bed, event)
        undone = math.isfinite(event.ends_s)
        self._say(f"{event.at_s:g} s: {event.action} {event.target}".rstrip())
        began_s = self._now_s()
        fault.cause()
        recovery_s = None
        if fault.outage and undone:
            self._sleep_until(event.ends_s)
            since_s = self._now_s()
            fault.undo()
            recovery_s = self._recovery_s(fault, since_s, since_s + _PATIENCE_S)
        elif not fault.outage:
            until_s = event.ends_s if event.for_s is not None else began_s + _PATIENCE_S
            recovery_s = self._recovery_s(fault, began_s, until_s)
        # A viewer notices only at its next request.
        felt_until_s = self._now_s() + self._bed.scenario.catalogue.segment_s
        if undone and not fault.outage:
            self._sleep_until(event.ends_s)
            fault.undo()
        return EventResult(event, began_s, felt_until_s, recovery_s)

    def _recovery_s(self, fault: _Fault, since_s: float, until_s: float) -> float | None:
        """The time until the controller knows of the fault and the switches hold its new rules."""
        while self._now_s() < until_s:
            if status := self._bed.status():
                running = (
                    s for s in status["sites"] if s["name"] not in self._bed.stopped_switches
                )
                if all(site["rules_confirmed"] for site in running) and fault.handled(status):
                    return self._now_s() - since_s
            self._sleep_until(self._now_s() + _POLL_S)
        return None
