"""One replay as a value, and many of them side by side."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hubcache.evaluation.pool import Count, Failure, in_turn, side_by_side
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

Advance = Callable[[int, int, int], None]
"""Hears of the runs that have ended, the runs in all, and the requests replayed."""

_CHUNK = 4096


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
    label: str = ""
    """What results call the strategy."""


@dataclass(frozen=True)
class RunResult:
    run: Run
    figures: Figures
    reading: dict[str, Any] | None
    """What was found in the trace file, where there is one."""


def sweep(runs: Sequence[Run], jobs: int, advance: Advance = lambda *_: None) -> list[RunResult]:
    """The outcomes in the order of `runs`. The first failure stops all of them."""
    found: dict[int, RunResult] = {}
    replayed = 0

    def count(requests: int) -> None:
        nonlocal replayed
        replayed += requests
        advance(len(found), len(runs), replayed)

    tasks = [partial(perform, run) for run in runs]
    parallel = min(jobs, len(runs)) > 1
    with closing(side_by_side(tasks, jobs, count) if parallel else in_turn(tasks, count)) as ended:
        for index, outcome in ended:
            if isinstance(outcome, Failure):
                outcome.raise_(runs[index].label)
            found[index] = outcome
    return [found[index] for index in range(len(runs))]


def perform(run: Run, count: Count) -> RunResult:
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
    return RunResult(run, figures, reading.summary() if reading else None)


def _chunks(requests: Iterable[Request], count: Callable[[int], None]) -> Iterator[list[Request]]:
    remaining = iter(requests)
    while chunk := list(itertools.islice(remaining, _CHUNK)):
        yield chunk
        count(len(chunk))
