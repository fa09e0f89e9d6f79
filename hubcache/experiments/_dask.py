"""Runs jobs on the workers of a Dask cluster, which need share no disk with this machine."""

import shutil
import tempfile
import threading
import zipfile
from collections import Counter, deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hubcache._errors import HubcacheError, InputError
from hubcache.evaluation.pool import Failure, attempt
from hubcache.experiments._inputs import Input
from hubcache.experiments._jobs import Job, Outcome
from hubcache.experiments._plan import Say

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask; install hubcache with its `dask` extra") from None

_CHUNK_BYTES = 8 * 2**20
_CONNECT_S = 10
_TICK_S = 0.5
_MOST_LOSSES = 3
"""A run that has been on so many workers as they died is taken to be what kills them."""


def on_workers(
    address: str, jobs: Sequence[Job], inputs: Mapping[Path, Input], say: Say
) -> Generator[tuple[int, Outcome | Failure]]:
    """Each job's index and outcome, as it ends."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler: {address!r} is not such as tcp://HOST:8786: {error}"
        ) from None
    except OSError as error:
        raise HubcacheError(
            f"--scheduler: no Dask scheduler answers at {address}: {error}"
        ) from None
    with client:
        try:
            yield from _Dispatch(client, jobs, inputs, say).outcomes()
        except OSError as error:
            raise HubcacheError(f"the scheduler at {address} was lost: {error}") from None


class _Dispatch:
    """Gives each worker one job at a time, since a replay holds its interpreter, and gives a
    testbed a machine to itself. Dask's own scheduling knows of neither."""

    def __init__(
        self, client: Any, jobs: Sequence[Job], inputs: Mapping[Path, Input], say: Say
    ) -> None:
        self._client = client
        self._jobs = jobs
        self._inputs = inputs
        self._say = say
        self._waiting = deque(sorted(range(len(jobs)), key=lambda i: jobs[i].kind == "testbed"))
        self._busy: dict[str, tuple[int, Any]] = {}
        """By worker, the job's index and its future."""
        self._ended = threading.Event()
        self._losses: Counter[int] = Counter()
        self._chunks: dict[Path, list[Any]] = {}

    def outcomes(self) -> Iterator[tuple[int, Outcome | Failure]]:
        had_workers = True
        while self._waiting or self._busy:
            if self._client.status != "running":
                raise OSError("its connection closed")
            workers = sorted(self._client.nthreads())
            if had_workers and not workers:
                self._say("The scheduler has no workers. Waiting for one.")
            had_workers = bool(workers)
            for worker in workers:
                if self._waiting and self._is_free(worker, self._waiting[0]):
                    self._submit(worker, self._waiting.popleft())
            self._ended.wait(_TICK_S)
            self._ended.clear()
            for worker, (index, future) in list(self._busy.items()):
                # A result that its worker took with it is one to do again, too.
                if future.done() or worker not in workers:
                    del self._busy[worker]
                    if outcome := self._collect(worker, index, future):
                        yield index, outcome

    def _is_free(self, worker: str, index: int) -> bool:
        host = distributed.comm.get_address_host
        beside = [i for other, (i, _) in self._busy.items() if host(other) == host(worker)]
        needs_all = any(self._jobs[i].kind == "testbed" for i in (index, *beside))
        return worker not in self._busy and not (beside and needs_all)

    def _submit(self, worker: str, index: int) -> None:
        files: dict[str, list[Any]] = {}

        def send(path: Path) -> Path:
            if path not in self._chunks:
                # The scheduler keeps a task's arguments, so unlike scattered data they outlive
                # the workers that hold them.
                chunks = _packed(self._inputs[path])
                self._chunks[path] = [self._client.submit(bytes, c, pure=False) for c in chunks]
            files[str(self._inputs[path].name)] = self._chunks[path]
            return self._inputs[path].name

        job = partial(_work, self._jobs[index].moved(send))
        future = self._client.submit(job, files, workers=[worker], pure=False)
        future.add_done_callback(lambda _: self._ended.set())
        self._busy[worker] = index, future

    def _collect(self, worker: str, index: int, future: Any) -> Outcome | Failure | None:
        while future.done() and worker in self._client.nthreads():
            try:
                outcome: Outcome | Failure = future.result(timeout=_CONNECT_S)
            except TimeoutError:
                continue
            except (distributed.KilledWorker, distributed.CancelledError):
                break
            except Exception as error:
                hint = "does it have the same hubcache?"
                return Failure(f"the worker {worker} could not start it ({hint}): {error!r}")
            return outcome
        future.cancel()
        self._losses[index] += 1
        if self._losses[index] == _MOST_LOSSES:
            return Failure(f"{_MOST_LOSSES} workers died under it, perhaps for lack of memory")
        self._say(f"The worker {worker} was lost, and its run will be done again.")
        self._waiting.appendleft(index)
        return None


def _packed(source: Input) -> Iterator[bytes]:
    with tempfile.TemporaryFile() as archive:
        with zipfile.ZipFile(
            archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as packing:
            for member in source.members:
                packing.write(source.path.parent / member, member)
        archive.seek(0)
        yield from iter(partial(archive.read, _CHUNK_BYTES), b"")


def _work(job: Job, files: Mapping[str, Sequence[bytes]]) -> Outcome | Failure:
    """On a worker. Inputs stay in its own folder, which Dask removes with it."""
    root = Path(distributed.get_worker().local_directory, "hubcache")
    root.mkdir(exist_ok=True)
    for name, chunks in files.items():
        if not (root / name).exists():
            with (
                tempfile.TemporaryDirectory(dir=root) as scratch,
                tempfile.TemporaryFile(dir=root) as archive,
            ):
                archive.writelines(chunks)
                with zipfile.ZipFile(archive) as packed:
                    packed.extractall(scratch)
                shutil.copytree(
                    scratch, (root / name).parent, copy_function=shutil.move, dirs_exist_ok=True
                )
    return attempt(job.moved(root.joinpath), lambda _: None)
