"""Replays for every strategy, cache size and seed, side by side on all cores."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from multiprocessing.queues import SimpleQueue
from multiprocessing.synchronize import Event
from typing import Any

from hubcache._errors import HubcacheError
from hubcache.evaluation.replay.baselines import BASELINES
from hubcache.evaluation.replay.belady import belady
from hubcache.evaluation.replay.engine import Figures, replay
from hubcache.evaluation.traces.reader import Trace
from hubcache.evaluation.traces.rows import Request
from hubcache.placement import Network, create_strategy
from hubcache.topologies import Cluster

BOUND = "belady"
"""Runs like a strategy, but is a lower bound that knows the future."""
REPLAY_ONLY = (*BASELINES, BOUND)

Advance = Callable[[int, int], None]
"""Hears of the runs finished and the requests replayed, both in all."""

_CHUNK = 4096
_TICK_S = 0.2


@dataclass(frozen=True)
class Run:
    cluster: Cluster
    requests: Iterable[Request]
    """Read afresh by each run, in a process of its own, so it must pickle."""
    strategy: str
    options: Mapping[str, Any] = field(default_factory=dict)
    replan_s: float | None = None
    seed: int = 1
    cache: str | None = None
    """What the user called the cache size, where it is not the cluster's own."""
    cache_size: float | None = None
    multiple: float = 1
    """The strategy decides as if the demand were this many times as great."""


@dataclass(frozen=True)
class RunResult:
    run: Run
    figures: Figures
    reading: dict[str, Any] | None
    """What was found in the trace file, where there is one."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def sweep(runs: Sequence[Run], jobs: int, advance: Advance = lambda *_: None) -> list[RunResult]:
    """The outcomes in the order of `runs`. The first failure stops all of them."""
    if min(jobs, len(runs)) > 1:
        found = _in_parallel(runs, min(jobs, len(runs)), advance)
        return [RunResult(run, *each) for run, each in zip(runs, found, strict=True)]
    outcomes: list[RunResult] = []
    replayed = 0

    def count(requests: int) -> None:
        nonlocal replayed
        replayed += requests
        advance(len(outcomes), replayed)

    for run in runs:
        outcomes.append(RunResult(run, *_perform(run, count)))
        count(0)
    return outcomes


_Found = tuple[Figures, dict[str, Any] | None]


def _perform(run: Run, count: Callable[[int], None]) -> _Found:
    reading = run.requests.read() if isinstance(run.requests, Trace) else None
    requests = itertools.chain.from_iterable(_chunks(reading or run.requests, count))
    network = Network.of(run.cluster)
    if run.strategy == BOUND:
        figures = belady(requests, float(network.capacity.sum()))
    elif run.strategy in BASELINES:
        figures = BASELINES[run.strategy](network, requests)
    else:
        strategy = create_strategy(run.strategy, network, run.options)
        figures = replay(strategy, requests, run.replan_s, run.multiple)
    return figures, reading.summary() if reading else None


def _chunks(requests: Iterable[Request], count: Callable[[int], None]) -> Iterator[list[Request]]:
    remaining = iter(requests)
    while chunk := list(itertools.islice(remaining, _CHUNK)):
        yield chunk
        count(len(chunk))


def _in_parallel(runs: Sequence[Run], jobs: int, advance: Advance) -> list[_Found]:
    # A fork would copy the locks of the progress bar's thread in whatever state they are.
    context = multiprocessing.get_context("spawn")
    counts: SimpleQueue[int] = context.SimpleQueue()
    stop = context.Event()
    replayed = 0
    with ProcessPoolExecutor(jobs, context, _Worker.start, (counts, stop)) as pool:
        try:
            futures = [pool.submit(_Worker.perform, run) for run in runs]
            while True:
                done, waiting = wait(futures, _TICK_S, FIRST_EXCEPTION)
                while not counts.empty():
                    replayed += counts.get()
                found = [future.result() for future in futures if future in done]
                advance(len(done), replayed)
                if not waiting:
                    return found
        except BrokenProcessPool:
            raise HubcacheError(
                "a replay's process died, perhaps for lack of memory; try fewer --jobs"
            ) from None
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


class _Worker:
    """The state of a pool's process."""

    counts: "SimpleQueue[int]"
    stop: Event

    @classmethod
    def start(cls, counts: "SimpleQueue[int]", stop: Event) -> None:
        cls.counts, cls.stop = counts, stop
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers for all
        threading.Thread(target=cls._end_with_parent, daemon=True).start()

    @classmethod
    def perform(cls, run: Run) -> _Found:
        return _perform(run, cls._count)

    @classmethod
    def _count(cls, requests: int) -> None:
        if cls.stop.is_set():
            raise HubcacheError("the sweep was stopped")
        cls.counts.put(requests)

    @staticmethod
    def _end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)
