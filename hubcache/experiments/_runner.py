"""Carries out a plan: skips what is saved, and saves each run as it ends."""

import hashlib
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hubcache._errors import InputError
from hubcache.evaluation.pool import Count, Failure, in_turn, side_by_side
from hubcache.evaluation.replay.sweep import Advance
from hubcache.experiments._inputs import Input, software
from hubcache.experiments._jobs import Job, Outcome
from hubcache.experiments._plan import Plan, Say
from hubcache.experiments._results import Results, gather, name_of
from hubcache.experiments._store import Store
from hubcache.placement._registry import is_in_memory


@dataclass(frozen=True)
class Runner:
    """Where and how an experiment's runs are done."""

    output: Path | None = None
    jobs: int | None = None
    """Processes on this machine. None runs everything in this one."""
    scheduler: str | None = None
    stop_at_failure: bool = False
    say: Say = lambda _: None
    advance: Advance = lambda *_: None
    ended: Say = lambda _: None
    """Hears a line for each run."""

    def run(self, plan: Plan) -> Results:
        self._check(plan)
        store = Store(self.output) if self.output else None
        inputs: dict[Path, Input] = {}

        def name_anywhere(path: Path) -> Path:
            if path not in inputs:
                inputs[path] = Input.of(path)
            return inputs[path].name

        # Reading a large trace once more for its digest is worth it only to save or to send.
        keys = [
            _key(job.moved(name_anywhere) if store or self.scheduler else job)
            for _, job in plan.rows
        ]
        first: dict[str, tuple[str, Job]] = {}
        for key, (row, job) in zip(keys, plan.rows, strict=True):
            first.setdefault(key, (name_of(row, plan.grid), job))
        found: dict[str, Outcome | Failure] = {}
        if store:
            found |= {key: saved for key in first if (saved := store.load(key))}
            self._say_what_is_saved(len(found), len(first), len(store.keys() - first.keys()))
        due, requests = [key for key in first if key not in found], 0

        def count(more: int) -> None:
            nonlocal requests
            requests += more
            self.advance(len(found), len(first), requests)

        with closing(self._perform([first[key][1] for key in due], inputs, count)) as outcomes:
            for index, outcome in outcomes:
                name, found[due[index]] = first[due[index]][0], outcome
                if isinstance(outcome, Failure):
                    if self.stop_at_failure:
                        outcome.raise_(name)
                    self.say(f"{name} failed: {outcome.message}\n{outcome.traceback}".rstrip())
                elif store:
                    store.save(due[index], name, outcome)
                self.ended(f"{len(found)} of {len(first)}: {name}")
                count(0)
        rows = [(row, key, found[key]) for key, (row, _) in zip(keys, plan.rows, strict=True)]
        notes = [*plan.notes, *_idle_axes(plan, keys)]
        return gather(plan.grid, rows, notes, _record(inputs, len(first) - len(due), len(due)))

    def _check(self, plan: Plan) -> None:
        elsewhere = self.output or self.jobs or self.scheduler
        for _, job in plan.rows:
            if is_in_memory(job.run.strategy) and (elsewhere or job.kind == "testbed"):
                raise InputError(
                    f"{job.run.label} exists only in this process, so its runs cannot be saved, "
                    "shared out or emulated; put it in a file, and name it as file.py:Class"
                )
        if not self.scheduler and any(job.kind == "testbed" for _, job in plan.rows):
            from hubcache.emulation.testbed.requirements import require

            require("testbed")

    def _say_what_is_saved(self, saved: int, total: int, others: int) -> None:
        if saved:
            self.say(f"{saved} of {total} runs are saved in {self.output}, and are not done again.")
        if others:
            self.say(f"{others} saved runs have other settings, files or code. They stay, unused.")

    def _perform(
        self, jobs: Sequence[Job], inputs: Mapping[Path, Input], count: Count
    ) -> Generator[tuple[int, Outcome | Failure]]:
        if self.scheduler and jobs:
            from hubcache.experiments._dask import on_workers

            yield from on_workers(self.scheduler, jobs, inputs, self.say)
            return
        # A testbed's figures hold only with the machine to itself, so those come last and alone.
        for alone in (False, True):
            chosen = [index for index, job in enumerate(jobs) if (job.kind == "testbed") == alone]
            tasks = [jobs[index] for index in chosen]
            shared_out = self.jobs and not alone
            outcomes = (
                side_by_side(tasks, self.jobs or 1, count) if shared_out else in_turn(tasks, count)
            )
            with closing(outcomes):
                yield from ((chosen[index], outcome) for index, outcome in outcomes)


def _key(job: Job) -> str:
    return hashlib.sha256(f"{software()['source']} {job.description()}".encode()).hexdigest()[:20]


def _idle_axes(plan: Plan, keys: Sequence[str]) -> list[str]:
    notes = []
    for axis in plan.grid:
        by_value: dict[object, set[str]] = {}
        for key, (row, _) in zip(keys, plan.rows, strict=True):
            by_value.setdefault(row[axis], set()).add(key)
        if len(by_value) > 1 and len(set(map(frozenset, by_value.values()))) == 1:
            notes.append(f"The values of {axis} all give the same runs.")
    return notes


def _record(inputs: Mapping[Path, Input], reused: int, done: int) -> dict[str, Any]:
    return {
        "written": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        "software": software(),
        "inputs": [
            {"path": str(path), "sha256": each.sha256, "size_bytes": each.size_bytes}
            for path, each in inputs.items()
        ],
        "runs_reused": reused,
        "runs_done": done,
    }
