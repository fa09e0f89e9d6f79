"""A measured run in a thread of its own, so that its caller is free to change the network."""

import math
import threading
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hubcache._errors import HubcacheError
from hubcache.emulation.audience import Audience
from hubcache.emulation.run import play
from hubcache.emulation.testbed.sandbox import wait_until
from hubcache.emulation.testbed.testbed import Testbed
from hubcache.evaluation.report.page import emulation_notes, emulation_row

Row = dict[str, Any]


class Playback:
    """Starts at once. Ctrl-C in `wait` leaves it playing."""

    def __init__(self, bed: Testbed, output: Path | None) -> None:
        self._label = bed.scenario.choice(bed.strategy).label
        self._began = False
        self._cancelled = False
        self._outcome: tuple[dict[str, Any], Audience] | Exception | None = None
        self._thread = threading.Thread(target=self._play, args=(bed, output), daemon=True)
        self._thread.start()

    @property
    def playing(self) -> bool:
        return self._outcome is None

    def wait_until_begun(self) -> None:
        """Until the players are started, and what crosses the links is being counted."""
        while self.playing and not self._began:
            time.sleep(0.01)

    def wait(self, timeout_s: float | None) -> dict[str, Any]:
        """The run as tables of flat rows, and its `notes`. Raises what the run raised."""
        limit_s = math.inf if timeout_s is None else timeout_s
        outcome = wait_until(lambda: self._outcome, "the viewers to finish", limit_s)
        if isinstance(outcome, Exception):
            raise outcome
        run, audience = outcome
        figures = emulation_row(run) | {f"cpu_{key}": value for key, value in run["cpu"].items()}
        tables = {
            "rows": [figures | run["platform"]],
            "fetches": map(asdict, sorted(audience.fetches, key=lambda record: record.at_s)),
            "played": map(asdict, sorted(audience.played, key=lambda record: record.at_s)),
            **{key: run[key] for key in ("viewers", "links", "events")},
        }
        flat = {name: [self._flat(row) for row in rows] for name, rows in tables.items()}
        return {**flat, "notes": list(emulation_notes(run))}

    def cancel(self) -> None:
        """It ends at its next tick, or when the testbed does."""
        self._cancelled = True

    def _flat(self, row: Row) -> Row:
        plain = {key: value for key, value in row.items() if not isinstance(value, list | dict)}
        return {"strategy": self._label, **plain}

    def _advance(self, _done: int, _planned: int) -> None:
        self._began = True
        if self._cancelled:
            raise InterruptedError

    def _play(self, bed: Testbed, output: Path | None) -> None:
        try:
            self._outcome = play(bed, lambda _: None, self._advance, output)
        except Exception as error:
            stopped = HubcacheError("the testbed was stopped before its viewers had finished")
            self._outcome = stopped if self._cancelled else error
