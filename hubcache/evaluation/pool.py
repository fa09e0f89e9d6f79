"""Runs tasks side by side in processes of their own, so that one's crash stops no other."""

import multiprocessing
import os
import signal
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.queues import SimpleQueue
from typing import NoReturn, TypeVar

from hubcache._errors import HubcacheError, InputError

_Value = TypeVar("_Value")
_TICK_S = 0.2

Count = Callable[[int], None]
"""Hears how many more requests have been replayed."""
Task = Callable[[Count], _Value]
"""It must pickle."""


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result."""

    message: str
    traceback: str = ""
    """Empty where the message says all."""
    bad_input: bool = False

    def raise_(self, name: str) -> NoReturn:
        """Bad input is no fault of the run that met it, so only other failures name that."""
        if self.bad_input:
            raise InputError(self.message)
        raise HubcacheError(f"{name} failed: {self.message}\n{self.traceback}".rstrip())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def attempt(task: Task[_Value], count: Count) -> _Value | Failure:
    try:
        return task(count)
    except HubcacheError as error:
        if isinstance(error, InputError):
            return Failure(str(error), bad_input=True)
        return Failure(str(error), traceback.format_exc() if error.__cause__ else "")
    except (Exception, SystemExit) as error:  # a strategy is anyone's code
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def in_turn(tasks: Sequence[Task[_Value]], count: Count) -> Generator[tuple[int, _Value | Failure]]:
    """Each task's index and outcome, from this process."""
    for index, task in enumerate(tasks):
        yield index, attempt(task, count)


def side_by_side(
    tasks: Sequence[Task[_Value]], jobs: int, count: Count
) -> Generator[tuple[int, _Value | Failure]]:
    """Each task's index and outcome, as it ends. Closing this stops those that are under way."""
    waiting = deque(enumerate(tasks))
    slots = [_Slot() for _ in range(min(jobs, len(tasks)))]
    busy: dict[Future[_Value | Failure], tuple[int, _Slot]] = {}
    try:
        while waiting or busy:
            for slot in [slot for slot in slots if slot.idle][: len(waiting)]:
                index, task = waiting.popleft()
                busy[slot.submit(task)] = index, slot
            done, _ = wait(busy, _TICK_S, FIRST_COMPLETED)
            count(sum(slot.take_count() for slot in slots))
            for future in done:
                index, slot = busy.pop(future)
                yield index, slot.result(future)
    finally:
        for slot in slots:
            slot.close()


class _Slot:
    """One process, which is replaced if it dies."""

    def __init__(self) -> None:
        self.idle = True
        self._start()

    def submit(self, task: Task[_Value]) -> Future[_Value | Failure]:
        self.idle = False
        return self._pool.submit(_perform, task)

    def result(self, future: Future[_Value | Failure]) -> _Value | Failure:
        self.idle = True
        try:
            return future.result()
        except BrokenProcessPool:
            self.close()
            self._start()
            return Failure("its process died, perhaps for lack of memory; try fewer --jobs")

    def take_count(self) -> int:
        total = 0
        while not self._counts.empty():
            total += self._counts.get()
        return total

    def close(self) -> None:
        self._lifeline.close()
        self._pool.shutdown(cancel_futures=True)

    def _start(self) -> None:
        # A fork would copy the locks of the progress bar's thread in whatever state they are.
        context = multiprocessing.get_context("spawn")
        self._counts: SimpleQueue[int] = context.SimpleQueue()
        far_end, self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(1, context, _start_worker, (self._counts, far_end.poll))


_counts: "SimpleQueue[int]"


def _start_worker(counts: "SimpleQueue[int]", lifeline_closed: Callable[[None], bool]) -> None:
    global _counts
    _counts = counts
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers for all

    def end_with_parent() -> None:
        lifeline_closed(None)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _perform(task: Task[_Value]) -> _Value | Failure:
    return attempt(task, _counts.put)
